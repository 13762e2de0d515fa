// The inputs of network loading. The same layout holds the values and their adjoints.
#pragma once

#include <string>

#include "operands.h"

namespace unsim {

// Fewer vehicles than this count as none.
template <typename Real>
inline constexpr auto kEmpty = Scalar<Real>(1e-12);

// The rounding error to allow in `count`. Two counts that are closer than this tie.
template <typename Real>
Real rounding_of(Real count) {
  return 4 * kEpsilon<Real> * magnitude(count);
}

// Adds to an adjoint, unless the adjoint is null because it is not needed.
template <typename Real>
void add(Real* adjoint, Index index, Real change) {
  if (adjoint) adjoint[index] += change;
}

template <typename Real>
void add(const Timeline<Real>& adjoint, Index time, Index index, Real change) {
  if (adjoint) adjoint[time][index] += change;
}

// The straight pieces of one side of the diagrams: (pieces, slots), in steps and vehicles.
template <typename Real>
struct Waves {
  Real *lag, *offset, *flow;
  Index pieces, slots;
  Index lag_stride = 0;  // the stride of `lag` in time, or 0 unless a speed has changed

  Waves(const Operands& in, const std::string& side)
      : lag(in.get<Real>(side + "_lag")),
        offset(in.get<Real>(side + "_offset")),
        flow(in.get<Real>(side + "_flow")),
        pieces(in.length(side + "_lag")),
        slots(pieces ? in.count<Real>(side + "_lag") / pieces : 0) {}

  // The lags of the waves that arrive at `time`.
  Real* lags(Index time) const { return lag + time * lag_stride; }

  Index at(Index piece, Index slot) const { return piece * slots + slot; }
  Index apex(Index slot) const { return at(pieces - 1, slot); }
  Real capacity(Index slot) const { return flow[apex(slot)]; }
};

template <typename Real>
struct Inputs {
  Waves<Real> sending, receiving;
  Real* priority;                        // by sender
  Real* spillback;                       // by receiver, or null
  Timeline<Real> outflow, inflow, node;  // limits by step and slot, if given
  Timeline<Real> turns;                  // fixed fractions by step and turn slot, if given
  Timeline<Real> green;  // protected and then permitted shares by step and head, if given
  Real* routed;  // the table of given routes, or null. With it, `turns` is one row of even shares.
  Real* rare_turn;    // the fraction up to which a turn can wait inside its junction, or null
  Real* least_claim;  // the least fraction for which a turn claims space, or null
  Real* stray;        // the fraction up to which a turn passes into a closed link, or null
  Real* counts;

  explicit Inputs(const Operands& in)
      : sending(in, "sending"),
        receiving(in, "receiving"),
        priority(in.get<Real>("priority")),
        spillback(in.get<Real>("spillback")),
        outflow(in.timeline<Real>("outflow")),
        inflow(in.timeline<Real>("inflow")),
        node(in.timeline<Real>("node")),
        turns(in.timeline<Real>("turns")),
        green(in.timeline<Real>("green")),
        routed(in.get<Real>("routed")),
        rare_turn(in.get<Real>("rare_turn")),
        least_claim(in.get<Real>("least_claim")),
        stray(in.get<Real>("stray")),
        counts(in.get<Real>("counts")) {
    if (const auto lags = in.timeline<Real>("lags")) {
      sending.lag = lags.data, sending.lag_stride = lags.stride;
    }
  }
};

}  // namespace unsim
