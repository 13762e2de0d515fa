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

// The highest count at this end of a link that the curve at its far end allows.
template <typename Real>
class Bound {
 public:
  Real count;
  Index wave = 0;  // the piece that sets it, or their number for a fan

  Bound() = default;

  Bound(const Waves<Real>& waves, Index slot, const Real* counts, Curve curve, Index time)
      : slot_(slot), time_(time), curve_(curve) {
    count = along(waves, 0, counts);
    if (waves.pieces == 1) return;
    for (Index piece = 1; piece < waves.pieces; ++piece) {
      const Real other = along(waves, piece, counts);
      if (other + rounding_of(other) < count) count = other, wave = piece;
    }
    const Index first = whole(std::ceil(waves.lag[slot]));
    const Index last = std::min(whole(waves.lag[waves.apex(slot)]), time - curve.oldest());
    for (Index lag = first; lag <= std::max(first, last); ++lag) {
      const Real other = counts[curve.at(time - lag)] + fan_offset(waves, lag);
      if (other + rounding_of(other) < count) count = other, wave = waves.pieces, fan_ = lag;
    }
  }

  void reverse(Real d_count, const Waves<Real>& waves, const Real* counts,
               const Waves<Real>& d_waves, Real* d_counts) const {
    if (wave < waves.pieces) {
      const Index at = waves.at(wave, slot_), steps = whole(waves.lag[at]);
      const Index before = curve_.at(time_ - steps - 1), after = curve_.at(time_ - steps);
      const Real early = d_count * (waves.lag[at] - Real(steps));
      d_counts[before] += early;
      d_counts[after] += d_count - early;
      if (d_waves.lag) d_waves.lag[at] -= d_count * (counts[after] - counts[before]);
      add(d_waves.offset, at, d_count);
      return;
    }
    d_counts[curve_.at(time_ - fan_)] += d_count;
    // Pieces that tie share the derivative, as they do in JAX.
    const Real highest = fan_offset(waves, fan_);
    Real ties = 0;
    for (Index piece = 0; piece < waves.pieces; ++piece)
      ties += line(waves, piece, fan_) == highest;
    for (Index piece = 0; piece < waves.pieces; ++piece) {
      if (line(waves, piece, fan_) != highest) continue;
      const Index at = waves.at(piece, slot_);
      add(d_waves.offset, at, d_count / ties);
      add(d_waves.flow, at, d_count / ties * (Real(fan_) - waves.lag[at]));
      add(d_waves.lag, at, -d_count / ties * waves.flow[at]);
    }
  }

 private:
  Real along(const Waves<Real>& waves, Index piece, const Real* counts) const {
    const Index at = waves.at(piece, slot_), steps = whole(waves.lag[at]);
    const Real before = counts[curve_.at(time_ - steps - 1)];
    const Real after = counts[curve_.at(time_ - steps)];
    return after - (waves.lag[at] - Real(steps)) * (after - before) + waves.offset[at];
  }

  Real line(const Waves<Real>& waves, Index piece, Index lag) const {
    const Index at = waves.at(piece, slot_);
    return waves.offset[at] + waves.flow[at] * (Real(lag) - waves.lag[at]);
  }

  Real fan_offset(const Waves<Real>& waves, Index lag) const {
    Real highest = line(waves, 0, lag);
    for (Index piece = 1; piece < waves.pieces; ++piece) {
      highest = std::max(highest, line(waves, piece, lag));
    }
    return highest;
  }

  Index slot_, time_, fan_ = 0;
  Curve curve_;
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

  Sending() = default;

  Sending(const Inputs<Real>& in, Index sender, Curve upstream, Real cum_out, Index step)
      : reached(in.sending.arriving(step + 1), sender, in.counts, upstream, step + 1),
        sender_(sender),
        step_(step) {
    const Real capacity = in.sending.capacity(sender);
    const Real most = cum_out + capacity, rounding = rounding_of(reached.count);
    queued = reached.count > most + rounding;
    target = queued ? most : reached.count;
    flow = reached.count <= most ? std::max(reached.count - cum_out, Real(0)) : capacity;
    drains = reached.count <= most && flow > 0;
    early = reached.count < cum_out - rounding_of(cum_out);
    limited = in.outflow && flow >= in.outflow[step][sender] - rounding_of(target);
  }

  void reverse(Real d_flow, Real d_target, const Inputs<Real>& in, const Inputs<Real>& d,
               Real& d_cum_out) const {
    if (queued) {
      add(d.sending.flow, in.sending.apex(sender_), d_flow + d_target);
      d_cum_out += d_target;
    } else {
      reached.reverse(d_flow + d_target, in.sending.arriving(step_ + 1), in.counts,
                      d.sending.arriving(step_ + 1), d.counts);
      d_cum_out -= d_flow;
    }
  }

 private:
  Index sender_, step_;
};

// What a link accepts in a step.
template <typename Real>
class Receiving {
 public:
  Real flow;
  bool has_room;  // within the junction, for a rare turn: see `model.step._floors`

  Receiving() = default;

  Receiving(const Inputs<Real>& in, Index receiver, Curve upstream, Curve downstream, Index step)
      : room_(in.receiving, receiver, in.counts, downstream, step + 1),
        receiver_(receiver),
        step_(step) {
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

  void reverse(Real d_flow, const Inputs<Real>& in, const Inputs<Real>& d, Real& d_cum_in) const {
    const Index apex = in.receiving.apex(receiver_);
    if (term_ == kSpace) {
      room_.reverse(d_flow, in.receiving, in.counts, d.receiving, d.counts);
      d_cum_in -= d_flow;
    } else if (term_ == kMost && in.inflow) {
      add(d.inflow, step_, receiver_, d_flow);
    } else if (term_ == kMost) {
      add(d.receiving.flow, apex, d_flow);
    } else if (in.spillback) {
      add(d.receiving.flow, apex, d_flow * (1 - in.spillback[receiver_]));
      add(d.spillback, receiver_, -d_flow * in.receiving.flow[apex]);
    }
  }

 private:
  Bound<Real> room_;
  Index receiver_, step_;
  enum { kMost, kSpace, kOverflow } term_;
};

}  // namespace unsim
