// The link model: sending and receiving flows, and their reverse. See `model/flows.py`.
//
// The classes are filled in place. A copy would read their narrow fields as one wide word, which
// stalls the processor for longer than all their arithmetic takes.
#pragma once

#include "inputs.h"
#include "network.h"

namespace unsim {

// These two are `_WITHIN_JUNCTION` and `_UNLIMITED` of `model.step`.
constexpr int kWithinJunction = 2;
constexpr double kUnlimited = 0.999;

template <typename Number>
Index whole(Number lag) {
  return lag < Number(1 << 30) ? static_cast<Index>(lag) : 1 << 30;
}

// Calls `work(steps, runs)` for each distinct integer part of `lag` in the runs `among`.
template <typename Real, typename Work>
void for_each_whole(Real lag, Flag<Real> among, Work work) {
  if constexpr (kIsSingle<Real>) {
    if (among) work(whole(lag), true);
  } else {
    using Number = Scalar<Real>;
    for (int lane = 0; any(among); ++lane) {
      if (!among[lane]) continue;
      const Index steps = whole(lag[lane]);
      const Flag<Real> alike = among && lag >= Number(steps) && lag < Number(steps + 1);
      const Flag<Real> runs = alike || destinations_of<Number>(0) == lane;  // even if lag is NaN
      work(steps, runs);
      among = among && !runs;
    }
  }
}

// Newell's bound on the cumulative count at one end of a link, from the curve at the other end.
template <typename Real>
class Bound {
 public:
  using Number = Scalar<Real>;

  Real count;
  Real wave;  // the piece that sets the bound, or the number of pieces if a fan sets it

  void find(const Waves<Real>& waves, Index slot, const Real* counts, const Curve& curve,
            Index time) {
    count = along(waves, slot, counts, curve, time), wave = fan_ = Real{};
    if (waves.pieces == 1) return;
    const Bound best = tightest(count, waves, slot, counts, curve, time);
    count = best.count, wave = best.wave, fan_ = best.fan_;
  }

  // Propagates `d_count` in the runs `among`.
  void reverse(Real d_count, Flag<Real> among, const Waves<Real>& waves, Index slot,
               const Real* counts, const Curve& curve, Index time, const Waves<Real>& d_waves,
               Real* d_counts) const {
    for (Index piece = 0; piece < waves.pieces; ++piece) {
      const Index at = waves.at(piece, slot);
      const Real lag = waves.lags(time)[at];
      for_each_whole(lag, among && wave == Number(piece), [&](Index steps, Flag<Real> runs) {
        const Index before = curve.at(time - steps - 1), after = curve.at(time - steps);
        const Real d_own = only(runs, d_count), early = d_own * (lag - Number(steps));
        d_counts[before] += early;
        d_counts[after] += d_own - early;
        if (d_waves.lag) d_waves.lags(time)[at] -= d_own * (counts[after] - counts[before]);
        add(d_waves.offset, at, d_own);
      });
    }
    if (waves.pieces == 1) return;
    const Flag<Real> fanned = among && wave == Number(waves.pieces);
    if (any(fanned))
      reverse_fan(d_count, fanned, fan_, waves, slot, curve, time, d_waves, d_counts);
  }

 private:
  // The bound along the wave of the piece `at`.
  static Real along(const Waves<Real>& waves, Index at, const Real* counts, const Curve& curve,
                    Index time) {
    const Real lag = waves.lags(time)[at];
    Real found{};
    for_each_whole(lag, flag<Real>(true), [&](Index steps, Flag<Real> runs) {
      const Real before = counts[curve.at(time - steps - 1)],
                 after = counts[curve.at(time - steps)];
      found = runs ? after - (lag - Number(steps)) * (after - before) : found;
    });
    return found + waves.offset[at];
  }

  // The code for concave diagrams is not inlined, so that a triangle's bound stays in registers.
  [[gnu::noinline]] static Bound tightest(Real first, const Waves<Real>& waves, Index slot,
                                          const Real* counts, Curve curve, Index time) {
    Bound best;
    best.count = first, best.wave = best.fan_ = Real{};
    const auto consider = [&](Flag<Real> among, Real other, Index piece, Index lag) {
      const Flag<Real> lower = among && other + rounding_of(other) < best.count;
      best.count = lower ? other : best.count;
      best.wave = lower ? same<Real>(Number(piece)) : best.wave;
      best.fan_ = lower ? same<Real>(Number(lag)) : best.fan_;
    };
    for (Index piece = 1; piece < waves.pieces; ++piece) {
      consider(flag<Real>(true), along(waves, waves.at(piece, slot), counts, curve, time), piece,
               0);
    }
    // A fan covers the integer lags from the fastest wave to the slowest, and at least one lag.
    const Real fastest = waves.lags(time)[slot];
    const Real slowest =
        lesser(waves.lags(time)[waves.apex(slot)], same<Real>(Number(time - curve.oldest())));
    for_each_whole(fastest, flag<Real>(true), [&](Index steps, Flag<Real> runs) {
      for (Index lag = steps;; ++lag) {
        const bool is_near = lag <= steps + 1;
        const Flag<Real> is_first = flag<Real>(is_near) && Number(lag - 1) < fastest;
        const Flag<Real> in_fan =
            runs && Number(lag) >= fastest && (is_first || Number(lag) <= slowest);
        if (!any(in_fan) && lag > steps) return;
        const Real passing = fan_offset(waves, slot, time, same<Real>(Number(lag)));
        consider(in_fan, counts[curve.at(time - lag)] + passing, waves.pieces, lag);
      }
    });
    return best;
  }

  [[gnu::noinline]] static void reverse_fan(Real d_count, Flag<Real> among, Real lag,
                                            const Waves<Real>& waves, Index slot, Curve curve,
                                            Index time, const Waves<Real>& d_waves,
                                            Real* d_counts) {
    for_each_whole(lag, among, [&](Index steps, Flag<Real> runs) {
      d_counts[curve.at(time - steps)] += only(runs, d_count);
    });
    // Pieces that tie share the derivative, as they do in JAX.
    const Real highest = fan_offset(waves, slot, time, lag);
    Real ties{};
    for (Index piece = 0; piece < waves.pieces; ++piece) {
      ties += only(line(waves, waves.at(piece, slot), time, lag) == highest, same<Real>(1));
    }
    for (Index piece = 0; piece < waves.pieces; ++piece) {
      const Index at = waves.at(piece, slot);
      const Real d_line = only(among && line(waves, at, time, lag) == highest, d_count / ties);
      add(d_waves.offset, at, d_line);
      add(d_waves.flow, at, d_line * (lag - waves.lags(time)[at]));
      if (d_waves.lag) d_waves.lags(time)[at] -= d_line * waves.flow[at];
    }
  }

  static Real line(const Waves<Real>& waves, Index at, Index time, Real lag) {
    return waves.offset[at] + waves.flow[at] * (lag - waves.lags(time)[at]);
  }

  static Real fan_offset(const Waves<Real>& waves, Index slot, Index time, Real lag) {
    Real highest = line(waves, slot, time, lag);
    for (Index piece = 1; piece < waves.pieces; ++piece) {
      highest = greater(highest, line(waves, waves.at(piece, slot), time, lag));
    }
    return highest;
  }

  Real fan_;  // the lag at which a fan sets the bound
};

// The sending flow of a link or an origin queue in a step.
template <typename Real>
class Sending {
 public:
  Bound<Real> reached;  // the count that has reached the exit by the end of the step
  Flag<Real> queued;    // more vehicles wait at the exit than can leave in a step
  Flag<Real> drains;    // the sending flow takes every vehicle that has reached the exit
  Flag<Real> limited;   // the outflow capacity binds
  Flag<Real> early;     // more vehicles have left than reached the exit, as after a speed drop
  Real flow;
  Real target;  // the cumulative count of the sending flow's last vehicle

  void find(const Inputs<Real>& in, Index sender, const Curve& upstream, Real cum_out, Index step) {
    reached.find(in.sending, sender, in.counts, upstream, step + 1);
    const Real capacity = in.sending.capacity(sender);
    const Real most = cum_out + capacity, rounding = rounding_of(reached.count);
    queued = reached.count > most + rounding;
    target = queued ? most : reached.count;
    flow = reached.count <= most ? greater(reached.count - cum_out, Real{}) : capacity;
    drains = reached.count <= most && flow > 0;
    early = reached.count < cum_out - rounding_of(cum_out);
    limited = flag<Real>(false);
    if (in.outflow) limited = flow >= in.outflow[step][sender] - rounding_of(target);
  }

  // Whether the packet's front is found from the counts, and not from the free-flow time.
  Flag<Real> is_searched() const { return queued || reached.wave > 0; }

  void reverse(Real d_flow, Real d_target, const Inputs<Real>& in, Index sender,
               const Curve& upstream, Index step, const Inputs<Real>& d, Real& d_cum_out) const {
    if (any(queued)) add(d.sending.flow, in.sending.apex(sender), only(queued, d_flow + d_target));
    reached.reverse(d_flow + d_target, !queued, in.sending, sender, in.counts, upstream, step + 1,
                    d.sending, d.counts);
    d_cum_out += queued ? d_target : -d_flow;
  }
};

// The receiving flow of a link in a step.
template <typename Real>
class Receiving {
 public:
  Real flow;
  Flag<Real> has_room;  // a rare turn can wait inside the junction: see `model.step._floors`

  void find(const Inputs<Real>& in, Index receiver, const Curve& upstream, const Curve& downstream,
            Index step) {
    room_.find(in.receiving, receiver, in.counts, downstream, step + 1);
    const Real cum_in = in.counts[upstream.at(step)], space = room_.count - cum_in;
    const Real capacity = in.receiving.capacity(receiver);
    const Real most = in.inflow ? in.inflow[step][receiver] : capacity;
    const Real overflow = in.spillback ? (1 - in.spillback[receiver]) * capacity : Real{};
    const Real least = lesser(overflow, most);
    // `model.flows.receiving_flow` says why both ties are decided with a margin.
    const Real rounding = rounding_of(cum_in);
    const Flag<Real> stalled = cum_in - in.counts[upstream.at(step - 1)] <= rounding;
    const Flag<Real> is_short = space < most - rounding;
    const Flag<Real> full = space < least + (stalled ? rounding : -rounding);
    flow = greater(is_short ? space : most, least);
    has_room = space > -kWithinJunction && !(most < capacity * Scalar<Real>(kUnlimited));
    by_space_ = is_short && !full;
    by_most_ = !is_short || (full && most < overflow);
  }

  void reverse(Real d_flow, const Inputs<Real>& in, Index receiver, const Curve& downstream,
               Index step, const Inputs<Real>& d, Real& d_cum_in) const {
    const Index apex = in.receiving.apex(receiver);
    room_.reverse(d_flow, by_space_, in.receiving, receiver, in.counts, downstream, step + 1,
                  d.receiving, d.counts);
    d_cum_in -= only(by_space_, d_flow);
    const Real d_most = only(by_most_, d_flow);
    in.inflow ? add(d.inflow, step, receiver, d_most) : add(d.receiving.flow, apex, d_most);
    if (!in.spillback) return;
    const Real d_overflow = only(!by_space_ && !by_most_, d_flow);
    add(d.receiving.flow, apex, d_overflow * (1 - in.spillback[receiver]));
    add(d.spillback, receiver, -d_overflow * in.receiving.flow[apex]);
  }

 private:
  Bound<Real> room_;
  Flag<Real> by_space_, by_most_;  // which term sets the flow. If neither, the spillback term does.
};

}  // namespace unsim
