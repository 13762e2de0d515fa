// The link model: sending and receiving flows, and their reverse. See `model/flows.py`.
#pragma once

#include <algorithm>
#include <cmath>

#include "inputs.h"
#include "network.h"

namespace unsim {

template <typename Real>
Index whole(Real lag) {
  return lag < Real(1 << 30) ? static_cast<Index>(lag) : 1 << 30;
}

// The classes below are filled in place. A copy would read their narrow fields as one wide word,
// which stalls the processor for longer than all their arithmetic takes.

// The highest count at this end of a link that the curve at its far end allows.
template <typename Real>
class Bound {
 public:
  Real count;
  Index wave;  // the piece that sets it, or their number for a fan

  void find(const Waves<Real>& waves, Index slot, const Real* counts, const Curve& curve,
            Index time) {
    if (waves.pieces == 1) return along(waves, 0, slot, counts, curve, time);
    const Tightest best = tightest(waves, slot, counts, curve.base, curve.stride, curve.past, time);
    if (best.wave < waves.pieces) return along(waves, best.wave, slot, counts, curve, time);
    wave = best.wave, lag_ = Real(best.lag);
    before_ = after_ = curve.at(time - best.lag);
    count = counts[after_] + fan_offset(waves, slot, time, lag_);
  }

  void reverse(Real d_count, const Waves<Real>& waves, Index slot, Index time, const Real* counts,
               const Waves<Real>& d_waves, Real* d_counts) const {
    if (wave == waves.pieces) {
      d_counts[after_] += d_count;
      return reverse_fan(d_count, waves, slot, time, lag_, d_waves);
    }
    const Real early = d_count * lag_;
    d_counts[before_] += early;
    d_counts[after_] += d_count - early;
    const Index at = waves.at(wave, slot);
    if (d_waves.lag) d_waves.lags(time)[at] -= d_count * (counts[after_] - counts[before_]);
    add(d_waves.offset, at, d_count);
  }

 private:
  struct Tightest {
    Index wave, lag;
  };

  void along(const Waves<Real>& waves, Index piece, Index slot, const Real* counts,
             const Curve& curve, Index time) {
    const Index at = waves.at(piece, slot), steps = whole(waves.lags(time)[at]);
    wave = piece, lag_ = waves.lags(time)[at] - Real(steps);
    before_ = curve.at(time - steps - 1), after_ = curve.at(time - steps);
    count = counts[after_] - lag_ * (counts[after_] - counts[before_]) + waves.offset[at];
  }

  // What serves concave diagrams is not inlined, so that a triangle's bound stays in registers.
  [[gnu::noinline]] static Tightest tightest(const Waves<Real>& waves, Index slot,
                                             const Real* counts, Index base, Index stride,
                                             const Past* past, Index time) {
    const Curve curve{base, stride, past};
    Tightest best{0, 0};
    Real least = kInfinity<Real>;
    const auto consider = [&](Real other, Index piece, Index lag) {
      if (other + rounding_of(other) < least) least = other, best = {piece, lag};
    };
    for (Index piece = 0; piece < waves.pieces; ++piece) {
      Bound other;
      other.along(waves, piece, slot, counts, curve, time);
      consider(other.count, piece, 0);
    }
    const Index first = whole(std::ceil(waves.lags(time)[slot]));
    const Index last = std::min(whole(waves.lags(time)[waves.apex(slot)]), time - curve.oldest());
    for (Index lag = first; lag <= std::max(first, last); ++lag) {
      const Real passing = fan_offset(waves, slot, time, Real(lag));
      consider(counts[curve.at(time - lag)] + passing, waves.pieces, lag);
    }
    return best;
  }

  [[gnu::noinline]] static void reverse_fan(Real d_count, const Waves<Real>& waves, Index slot,
                                            Index time, Real lag, const Waves<Real>& d_waves) {
    // Pieces that tie share the derivative, as they do in JAX.
    const Real highest = fan_offset(waves, slot, time, lag);
    Real ties = 0;
    for (Index piece = 0; piece < waves.pieces; ++piece) {
      ties += line(waves, waves.at(piece, slot), time, lag) == highest;
    }
    for (Index piece = 0; piece < waves.pieces; ++piece) {
      const Index at = waves.at(piece, slot);
      if (line(waves, at, time, lag) != highest) continue;
      add(d_waves.offset, at, d_count / ties);
      add(d_waves.flow, at, d_count / ties * (lag - waves.lags(time)[at]));
      if (d_waves.lag) d_waves.lags(time)[at] -= d_count / ties * waves.flow[at];
    }
  }

  static Real line(const Waves<Real>& waves, Index at, Index time, Real lag) {
    return waves.offset[at] + waves.flow[at] * (lag - waves.lags(time)[at]);
  }

  static Real fan_offset(const Waves<Real>& waves, Index slot, Index time, Real lag) {
    Real highest = line(waves, slot, time, lag);
    for (Index piece = 1; piece < waves.pieces; ++piece) {
      highest = std::max(highest, line(waves, waves.at(piece, slot), time, lag));
    }
    return highest;
  }

  Real lag_;              // behind `after_`, or for a fan behind the present
  Index before_, after_;  // where the far end's counts lie
};

// What a link or an origin queue offers in a step.
template <typename Real>
class Sending {
 public:
  Bound<Real> reached;  // all who have reached the exit by the end of the step
  bool queued;          // more of them than can leave in a step
  bool drains;          // all of them are on offer
  bool limited;         // the outflow capacity binds
  bool early;           // more have left than reached it, as after a cut to a lower speed
  Real flow;
  Real target;  // the count of the last vehicle on offer

  void find(const Inputs<Real>& in, Index sender, const Curve& upstream, Real cum_out, Index step) {
    reached.find(in.sending, sender, in.counts, upstream, step + 1);
    const Real capacity = in.sending.capacity(sender);
    const Real most = cum_out + capacity, rounding = rounding_of(reached.count);
    queued = reached.count > most + rounding;
    target = queued ? most : reached.count;
    flow = reached.count <= most ? std::max(reached.count - cum_out, Real(0)) : capacity;
    drains = reached.count <= most && flow > 0;
    early = reached.count < cum_out - rounding_of(cum_out);
    limited = in.outflow && flow >= in.outflow[step][sender] - rounding_of(target);
  }

  // Whether the packet's front is found from the counts, and not from the free-flow time.
  bool is_searched() const { return queued || reached.wave > 0; }

  void reverse(Real d_flow, Real d_target, const Inputs<Real>& in, Index sender, Index step,
               const Inputs<Real>& d, Real& d_cum_out) const {
    if (queued) {
      add(d.sending.flow, in.sending.apex(sender), d_flow + d_target);
      d_cum_out += d_target;
    } else {
      reached.reverse(d_flow + d_target, in.sending, sender, step + 1, in.counts, d.sending,
                      d.counts);
      d_cum_out -= d_flow;
    }
  }
};

// What a link accepts in a step.
template <typename Real>
class Receiving {
 public:
  Real flow;
  bool has_room;  // within the junction, for a rare turn: see `model.step._floors`

  void find(const Inputs<Real>& in, Index receiver, const Curve& upstream, const Curve& downstream,
            Index step) {
    room_.find(in.receiving, receiver, in.counts, downstream, step + 1);
    const Real cum_in = in.counts[upstream.at(step)], space = room_.count - cum_in;
    const Real capacity = in.receiving.capacity(receiver);
    const Real most = in.inflow ? in.inflow[step][receiver] : capacity;
    const Real overflow = in.spillback ? (1 - in.spillback[receiver]) * capacity : 0;
    const Real least = std::min(overflow, most);
    // `model.flows.receiving_flow` says why both ties are decided with a margin.
    const Real rounding = rounding_of(cum_in);
    const bool stalled = cum_in - in.counts[upstream.at(step - 1)] <= rounding;
    const bool is_short = space < most - rounding;
    const bool full = space < least + (stalled ? rounding : -rounding);
    flow = std::max(is_short ? space : most, least);
    has_room = space > -2 && !(most < capacity * Real(0.999));
    term_ = !is_short ? kMost : !full ? kSpace : most < overflow ? kMost : kOverflow;
  }

  void reverse(Real d_flow, const Inputs<Real>& in, Index receiver, Index step,
               const Inputs<Real>& d, Real& d_cum_in) const {
    const Index apex = in.receiving.apex(receiver);
    if (term_ == kSpace) {
      room_.reverse(d_flow, in.receiving, receiver, step + 1, in.counts, d.receiving, d.counts);
      d_cum_in -= d_flow;
    } else if (term_ == kMost && in.inflow) {
      add(d.inflow, step, receiver, d_flow);
    } else if (term_ == kMost) {
      add(d.receiving.flow, apex, d_flow);
    } else if (in.spillback) {
      add(d.receiving.flow, apex, d_flow * (1 - in.spillback[receiver]));
      add(d.spillback, receiver, -d_flow * in.receiving.flow[apex]);
    }
  }

 private:
  Bound<Real> room_;
  enum { kMost, kSpace, kOverflow } term_;
};

}  // namespace unsim
