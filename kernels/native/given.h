// The turns of a sender whose vehicles keep to given routes. See `model/given.py`.
#pragma once

#include <algorithm>

#include "inputs.h"
#include "network.h"

namespace unsim {

// The layout of the table `routed`: for each knot, T by turn slot and then N by sender.
struct Knots {
  Index turns, width, last, steps, first_step;

  Knots(const Operands& in, const Curves& curves)
      : turns(curves.width - curves.turned(0).base),
        width(turns + curves.senders),
        last(in.length("routed") / width - 1),
        steps(in.setting("knot_steps")),
        first_step(in.get<std::int32_t>("window")[0]) {}

  Curve turned(Index slot) const { return {slot, width}; }
  Curve total(Index sender) const { return {turns + sender, width}; }
};

// The interval between two knots that holds the last vehicle of the sending flow.
template <typename Real>
class RouteMix {
 public:
  RouteMix(const Inputs<Real>& in, const Knots& knots, Index sender, Real target, Index step)
      : in_(in), knots_(knots), total_(knots.total(sender)) {
    const Index now = (knots.first_step + step) / knots.steps + 1;
    const Real rounding = rounding_of(target);
    const auto reached = [&](Index knot) {
      const Real total = in.routed[total_.at(knot)];
      return knot < now ? total > target + rounding : total >= target - rounding;
    };
    // Most traffic is only slightly delayed, so an exponential search runs back from the present.
    Index before = now, after = knots.last;
    for (Index leap = 1; before > 0 && reached(before); leap *= 2) {
      after = before, before = std::max<Index>(before - leap, 0);
    }
    while (after - before > 1) {
      const Index middle = (before + after + 1) / 2;
      (reached(middle) ? after : before) = middle;
    }
    knot_ = after;
    const Real high = in.routed[total_.at(knot_)];
    rise_ = high - in.routed[total_.at(knot_ - 1)];
    rises_ = rise_ > rounding_of(high);
    beyond_ = high - target;
  }

  // The share of the interval's vehicles that take the turn.
  Real fraction(Index slot) const {
    if (!rises_) return in_.turns[0][slot];
    const Curve curve = knots_.turned(slot);
    return (in_.routed[curve.at(knot_)] - in_.routed[curve.at(knot_ - 1)]) / rise_;
  }

  // The turn's demand: T at the sending flow's last vehicle, minus the count that has `turned`.
  Real due(Index slot, Real turned) const {
    const Real planned = in_.routed[knots_.turned(slot).at(knot_)];
    const Real count = planned - fraction(slot) * beyond_ - turned;
    return count > rounding_of(planned) ? count : 0;
  }

  // Adds to the adjoint of the table, and returns the adjoint of the target.
  Real reverse(Index slot, Real d_due, Real* d_routed) const {
    const Curve curve = knots_.turned(slot);
    const Real share = fraction(slot), d_gain = rises_ ? -d_due * beyond_ / rise_ : 0;
    add(d_routed, curve.at(knot_), d_due + d_gain);
    add(d_routed, curve.at(knot_ - 1), -d_gain);
    add(d_routed, total_.at(knot_), -(d_due + d_gain) * share);
    add(d_routed, total_.at(knot_ - 1), d_gain * share);
    return d_due * share;
  }

 private:
  const Inputs<Real>& in_;
  const Knots& knots_;
  Curve total_;
  Index knot_;
  Real rise_, beyond_;  // the vehicles in the interval, and those of them behind the target
  bool rises_;
};

}  // namespace unsim
