// The choice among a node's outlinks, and its reverse. See `model/choice.py` and `rules/`.
#pragma once

#include <cstdint>
#include <vector>

#include "network.h"
#include "paths.h"

namespace unsim {

// The forms of route choice, numbered as by `share_form` in `native/operations.py`.
enum class Shares { kShortest, kLogit, kLoopFree, kProgress };

// A thread's working space, for the outlinks of one sender or of a whole node.
template <typename Real>
class Choice {
 public:
  using Row = Lanes<Real>*;

  Choice(const Operands& in, const Graph<Real>& graph, Index degree)
      : graph_(graph),
        form_(static_cast<Shares>(in.setting("form"))),
        vectors_(in.setting("columns") / kLanes<Real>),
        links_(in.get<std::int32_t>("share_links")),
        distance_(in.timeline<Lanes<Real>>("distances")[*in.get<std::int32_t>("block")]),
        shares_(in.timeline<Lanes<Real>>("shares")[*in.get<std::int32_t>("block")]),
        bias_(in.get<Lanes<Real>>("route_bias")),
        scale_(form_ == Shares::kShortest ? 0 : *in.get<Real>("logit_scale")),
        d_shares_(in.adjoints().get<Lanes<Real>>("shares")),
        d_bias_(in.adjoints().get<Lanes<Real>>("route_bias")),
        storage_(degree) {}

  void choose(const Node& node, Index i) {
    list_options(node, i, shares_);
    for (Index v = 0; v < vectors_; ++v) {
      rank(node, v);
      if (form_ == Shares::kShortest) {
        for (Option& option : options_) option.share[v] = option.best ? all(Real(1)) : kZero;
      } else {
        logit(v);
      }
    }
  }

  // Replaces the adjoint of each share by the adjoint of the cost to the destination via its
  // outlink. Adds the outlinks' own part to `d_cost`, and returns the adjoint of the logit's scale.
  Real reverse(const Node& node, Index i, Real* d_cost) {
    list_options(node, i, d_shares_);
    Lanes<Real> d_scale{};
    for (Index v = 0; v < vectors_; ++v) {
      rank(node, v);
      Lanes<Real> mean{}, d_least{};
      for (Option& option : options_) mean += option.share[v] * option.d_share[v];
      for (Option& option : options_) {
        const Lanes<Real> d_utility = option.share[v] * (option.d_share[v] - mean);
        const Mask<Real> used = option.share[v] > 0;
        if (d_bias_) d_bias_[option.link * vectors_ + v] += d_utility;
        d_scale -= used ? d_utility * (option.total - least_) : kZero;
        option.d_share[v] = -scale_ * d_utility;
        if (form_ != Shares::kProgress) continue;
        const Lanes<Real> d_detour = used ? -d_utility / (progress(option) * option.cost) : kZero;
        option.d_share[v] += d_detour;
        d_least -= d_detour;
        option.d_cost -= used ? d_detour * (option.total - best_total_) / option.cost : kZero;
      }
      for (Option& option : options_) {
        if (form_ == Shares::kProgress) option.d_share[v] += option.best ? d_least : kZero;
        option.d_cost += option.d_share[v];
      }
    }
    for (Option& option : options_) d_cost[option.link] += sum<Real>(option.d_cost);
    return sum<Real>(d_scale);
  }

 private:
  static constexpr Lanes<Real> kZero{};
  static constexpr Real kLeastProgress = Real(sizeof(Real) == 8 ? 1e-9 : 1e-4);

  struct Option {
    Index link;
    Real cost;
    Row beyond, share, d_share;
    // These fields hold one vector of destinations at a time.
    Lanes<Real> total;  // infinite if the outlink is not usable
    Lanes<Real> utility, weight, d_cost;
    Mask<Real> best;
  };

  struct Options {
    Option *first, *last;
    Option* begin() const { return first; }
    Option* end() const { return last; }
  };

  // Lists the sender's permitted outlinks, and zeroes the rows of banned turns in `cleared`.
  void list_options(const Node& node, Index i, Row cleared) {
    options_ = {storage_.at(0), storage_.at(0)};
    for (Index o = 0; o < node.receivers; ++o) {
      const Index row = node.share_row(i, o), link = links_[row];
      if (link < 0) {
        std::fill_n(cleared + row * vectors_, vectors_, kZero);
        continue;
      }
      Option& option = *options_.last++;
      option.link = link;
      option.cost = graph_.cost[link];
      option.beyond = distance_ + graph_.head[link] * vectors_;
      option.share = shares_ + row * vectors_;
      option.d_share = d_shares_ ? d_shares_ + row * vectors_ : nullptr;
      option.d_cost = kZero;
    }
  }

  void rank(const Node& node, Index v) {
    const Mask<Real> passing = destinations_of<Real>(v) != node.destination;
    Lanes<Real> least = all(kInfinity<Real>);
    for (Option& option : options_) {
      option.total = passing ? option.cost + option.beyond[v] : all(kInfinity<Real>);
      least = lesser(least, option.total);
    }
    least_ = least;
    if (form_ == Shares::kLogit) return;
    Mask<Real> open = least < kInfinity<Real>;
    Lanes<Real> best_total = least;
    for (Option& option : options_) {
      option.best = open & (option.total <= least * kTie<Real>);
      open &= ~option.best;
      best_total = option.best ? option.total : best_total;
    }
    best_total_ = best_total;
  }

  // The fall in cost to the destination along the outlink, over its own cost.
  Lanes<Real> progress(const Option& option) const {
    return 1 - (option.total - best_total_) / option.cost;
  }

  void logit(Index v) {
    const Lanes<Real> least = least_, never = all(-kInfinity<Real>);
    Lanes<Real> highest = never;
    for (Option& option : options_) {
      Mask<Real> among = option.total < kInfinity<Real>;
      option.weight = all(Real(1));
      if (form_ != Shares::kLogit) {
        among &= option.best | (option.beyond[v] < least * (1 - 8 * kEpsilon<Real>));
      }
      if (form_ == Shares::kProgress) {
        option.weight = progress(option);
        among &= option.weight > kLeastProgress;
      }
      Lanes<Real> utility = -scale_ * (option.total - least);
      if (bias_) utility += bias_[option.link * vectors_ + v];
      option.utility = among ? utility : never;
      highest = greater(highest, option.utility);
    }
    Lanes<Real> whole{};
    for (Option& option : options_) {
      const Mask<Real> among = option.utility > never;
      const Lanes<Real> utility = bias_ ? option.utility - highest : option.utility;
      const Lanes<Real> odds = exp_of_negative<Real>(among ? utility : kZero);
      whole += option.weight = among ? option.weight * odds : kZero;
    }
    const Lanes<Real> part = whole > 0 ? 1 / whole : kZero;
    for (Option& option : options_) option.share[v] = option.weight * part;
  }

  const Graph<Real>& graph_;
  const Shares form_;
  const Index vectors_;
  const std::int32_t* links_;  // the outlink of each row of shares, or -1 for a banned turn
  const Row distance_, shares_, bias_;
  const Real scale_;
  const Row d_shares_, d_bias_;
  Scratch<Option> storage_;
  Options options_{};
  Lanes<Real> least_{}, best_total_{};
};

}  // namespace unsim
