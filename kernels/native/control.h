// What a junction lets through from a lane group, and its reverse. See `model/control.py`.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "inputs.h"
#include "network.h"

namespace unsim {

// A turn from a lane group. It has a turn slot for each lane group of its outlink.
struct Movement {
  std::int32_t slot, column, columns;  // its first slot, first outlink or -1, and slot count
  std::int32_t head, foe, foes_end;

  Index outlink(const Node& node, Index k) const {
    return column < 0 ? node.receivers : column + k;
  }
};

// The tables of `layout/junctions.py`.
template <typename Real>
struct Movements {
  struct Range {
    std::int32_t first, end;
  };
  struct Rates {
    Real lanes, saturation, gap_flow, least_gap, weight;
  };

  const Movement* rows;
  const Range* ranges;  // by sender, or null
  const Rates* rates;
  const std::int32_t* foes;
  const Real *foe_weights, *red_hold;
  Index gap_steps;

  explicit Movements(const Operands& in)
      : rows(in.get<Movement>("movements")),
        ranges(in.get<Range>("movement_ranges")),
        rates(in.get<Rates>("movement_rates")),
        foes(in.get<std::int32_t>("foes")),
        foe_weights(in.get<Real>("foe_weights")),
        red_hold(in.get<Real>("red_hold")),
        gap_steps(in.setting("gap_steps")) {}

  bool holds(Index sender) const { return ranges && ranges[sender].end > ranges[sender].first; }
};

// The constraint that sets the share of a sender's sending flow that may leave.
enum class Hold : char { kNone, kRed, kCapacity, kLight };

// Junction control of one sender in one step. `offer(o)` is its demand for outlink `o` or the exit.
template <typename Real, int Degree>
class Control {
 public:
  using Number = Scalar<Real>;

  Real needed{};  // the capacity that the sending flow needs

  Control(const Movements<Number>& tables, const Inputs<Real>& in, const Curves& curves,
          Index degree)
      : tables_(tables),
        in_(in),
        curves_(curves),
        heads_(in.green.stride / 2),
        terms_(degree + 1) {}

  // Whether a first vehicle would wait at red.
  bool is_dark(Index sender, Index step) const {
    Real weights = 0, green = 0;
    for (Index m = tables_.ranges[sender].first; m < tables_.ranges[sender].end; ++m) {
      const Light light = light_of(tables_.rows[m], step);
      weights += tables_.rates[m].weight;
      green += tables_.rates[m].weight * (light.free + light.permitted);
    }
    return weights > 0 && green <= kDark;
  }

  template <typename Offer>
  void weigh(const Node& node, Index sender, Index step, Offer offer) {
    first_ = tables_.ranges[sender].first, count_ = tables_.ranges[sender].end - first_;
    Real green = total_ = 0;
    for (Index k = 0; k < count_; ++k) {
      const Movement& move = tables_.rows[first_ + k];
      Term& term = terms_[k];
      term.light = light_of(move, step);
      term.offered = 0;
      for (Index c = 0; c < move.columns; ++c) term.offered += offer(move.outlink(node, c));
      term.offered = std::max(term.offered, Real(0));
      total_ += term.offered;
      green += term.offered * term.shown();
    }
    mean_ = total_ > kEmpty<Real> ? green / total_ : 0;
    if (mean_ <= kDark) return;

    Real whole = 0, most = 0;
    for (Index k = 0; k < count_; ++k) {
      Term& term = terms_[k];
      term.has_rate = false;
      if (!(term.offered > 0)) continue;
      find_rate(node, k, step);
      whole += term.time();
      most = std::max(most, own_time(k));
    }
    worst_ = -1, needed = whole;
    if (!(most > whole * (1 + kTie))) return;
    for (worst_ = 0; own_time(worst_) * (1 + kTie) < most;) ++worst_;
    needed = own_time(worst_);
  }

  // Lowers `most` to the share that the junction lets through. Call `weigh` first. At a tie, a
  // binding outflow limit takes precedence, then the capacity, and then the signal.
  Hold limit(Real sending, Real capacity, bool limited, Real& most) const {
    if (mean_ <= kDark) return most = 0, Hold::kRed;
    const Real passing = sending > kTrace ? 1 - *tables_.red_hold * (1 - mean_) : 1;
    const Real above = most * (limited ? 1 - kTie : 1 + kTie);
    if (capacity < needed * std::min(above, passing * (1 + kTie))) {
      return most = std::min(capacity / needed, most), Hold::kCapacity;
    }
    if (!(passing < above && sending > kTrace)) return Hold::kNone;
    return most = std::min(passing, most), Hold::kLight;
  }

  // Calls `d_offer(o, change)`, and adds to the adjoints of the green shares and the turn counts.
  // Call `weigh` first.
  template <typename Add>
  void reverse(const Node& node, Index step, Real d_needed, Real d_passing, const Inputs<Real>& d,
               Real* d_tally, Add d_offer) {
    Real d_mean = d_passing * *tables_.red_hold;
    for (Index k = 0; k < count_; ++k) {
      Term& term = terms_[k];
      const auto& rates = tables_.rates[first_ + k];
      if (!term.has_rate) find_rate(node, k, step);
      const Real d_time = worst_ < 0 ? d_needed : worst_ == k ? d_needed / rates.lanes : 0;
      term.d_offered = d_time / std::max(term.rate, kEmpty<Real>);
      term.d_rate = term.rate > kEmpty<Real> ? -term.d_offered * term.time() : 0;
      if (term.is_blocked) d_mean += kBlockedRate * term.d_rate;
    }
    for (Index k = 0; k < count_; ++k) {
      const Term& term = terms_[k];
      const Movement& move = tables_.rows[first_ + k];
      const auto& rates = tables_.rates[first_ + k];
      const Real d_offered = term.d_offered + d_mean * (term.shown() - mean_) / total_;
      for (Index c = 0; c < move.columns; ++c) d_offer(move.outlink(node, c), d_offered);
      if (move.head < heads_) {
        Real d_shown = d_mean * term.offered / total_;
        if (term.is_blocked) d_shown -= kBlockedRate * term.d_rate;
        add(d.green, step, move.head, d_shown + term.d_rate * rates.saturation);
        add(d.green, step, heads_ + move.head, d_shown + term.d_rate * term.gaps);
      }
      const Real d_opposing = -term.d_rate * term.light.permitted * term.gaps * rates.least_gap;
      if (d_opposing == 0) continue;
      for_foes(node, move, [&](Curve curve, Real weight) {
        d_tally[curve.base] += d_opposing * weight;
        d.counts[curve.at(step - tables_.gap_steps)] -= d_opposing * weight;
      });
    }
  }

 private:
  static constexpr Number kBlockedRate = Number(0.1), kSameLight = Number(1e-5);
  static constexpr Number kDark = Number(1e-9), kTrace = Number(1e-6), kTie = 64 * kEpsilon<Real>;

  // The protected (`free`) and the permitted share of a step.
  struct Light {
    Real free, permitted;
  };

  struct Term {
    Light light;
    Real offered, gaps, rate, d_offered, d_rate;
    bool has_rate, is_blocked;

    Real shown() const { return light.free + light.permitted; }
    Real time() const { return offered / std::max(rate, kEmpty<Real>); }
  };

  Light light_of(const Movement& move, Index step) const {
    if (move.head >= heads_) return {Real(move.head == heads_), Real(move.head > heads_)};
    return {in_.green[step][move.head], in_.green[step][heads_ + move.head]};
  }

  template <typename Visit>
  void for_foes(const Node& node, const Movement& move, Visit visit) const {
    for (Index f = move.foe; f < move.foes_end; ++f) {
      const Movement& foe = tables_.rows[tables_.foes[f]];
      for (Index c = 0; c < foe.columns; ++c) {
        visit(curves_.turned(foe.slot + c * node.turn_stride), tables_.foe_weights[f]);
      }
    }
  }

  void find_rate(const Node& node, Index k, Index step) {
    Term& term = terms_[k];
    const auto& rates = tables_.rates[first_ + k];
    Real opposing = 0;
    for_foes(node, tables_.rows[first_ + k], [&](Curve curve, Real weight) {
      const Real earlier = in_.counts[curve.at(step - tables_.gap_steps)];
      opposing += weight * (in_.counts[curve.at(step)] - earlier);
    });
    term.gaps = rates.gap_flow * (opposing == 0 ? 1 : std::exp(-rates.least_gap * opposing));
    term.rate = term.light.free * rates.saturation + term.light.permitted * term.gaps;
    const Real spare = mean_ - term.shown();
    if ((term.is_blocked = spare > kSameLight * mean_)) term.rate += kBlockedRate * spare;
    term.has_rate = true;
  }

  // The group capacity that the movement needs, given that it may use only its own lanes.
  Real own_time(Index k) const {
    const Real lanes = tables_.rates[first_ + k].lanes;
    return lanes < 1 && terms_[k].offered > 0 ? terms_[k].time() / lanes : 0;
  }

  const Movements<Number>& tables_;
  const Inputs<Real>& in_;
  const Curves& curves_;
  const Index heads_;
  Slots<Term, with_exit(Degree)> terms_;
  Index first_ = 0, count_ = 0, worst_ = -1;
  Real total_{}, mean_{};
};

}  // namespace unsim
