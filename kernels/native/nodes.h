// The incremental node model, and its reverse. See `model/nodes.py`.
#pragma once

#include <algorithm>
#include <vector>

#include "inputs.h"

namespace unsim {

// A turn with a smaller share of its inlink's flow holds nobody up.
template <typename Real>
inline constexpr Real kNegligible = Real(1e-9);

// What the links of one node ask and offer, in vehicles; or the adjoint of that.
template <typename Real>
class Claims {
 public:
  Index inlinks = 0, outlinks = 0;
  std::vector<Real> sending, most, priority, receiving;
  std::vector<Real> floor;  // by outlink, the share up to which a turn holds nobody up

  // One more column serves for the node's own capacity.
  explicit Claims(Index degree)
      : sending(degree),
        most(degree),
        priority(degree),
        receiving(degree + 1),
        floor(degree + 1, kNegligible<Real>),
        turns_(degree * (degree + 1)) {}

  Real& turn(Index i, Index o) { return turns_[i * outlinks + o]; }
  Real turn(Index i, Index o) const { return turns_[i * outlinks + o]; }

  void clear(Index ins, Index outs) {
    inlinks = ins, outlinks = outs;
    for (Index i = 0; i < ins; ++i) sending[i] = most[i] = priority[i] = 0;
    std::fill_n(receiving.begin(), outs, Real(0));
    std::fill_n(turns_.begin(), ins * outs, Real(0));
  }

 private:
  std::vector<Real> turns_;
};

template <typename Real>
class NodeModel {
 public:
  std::vector<Real> admitted;  // the share of each inlink's `sending` that passes

  explicit NodeModel(Index degree) : admitted(degree), inlinks_(degree), full_at_(degree + 1) {
    blockers_.reserve(degree + 1);
  }

  void admit(const Claims<Real>& claims) {
    blockers_.clear();
    for (Index i = 0; i < claims.inlinks; ++i) {
      admitted[i] = claims.most[i];
      inlinks_[i] = {};
    }
    bool waiting = false;
    for (Index o = 0; o < claims.outlinks; ++o) {
      Real load = 0;
      for (Index i = 0; i < claims.inlinks; ++i) load += fed(claims, i, o) * claims.most[i];
      if (!(load > claims.receiving[o] + rounding_of(claims.receiving[o]))) continue;
      for (Index i = 0; i < claims.inlinks; ++i) {
        if (fed(claims, i, o) > 0) waiting = inlinks_[i].waiting = true;
      }
    }
    while (waiting) waiting = settle(claims);
  }

  // Adds to `d`, and uses up `d_admitted`. A later blocker depends only on earlier ones.
  void reverse(const Claims<Real>& claims, Real* d_admitted, Claims<Real>& d) const {
    for (auto blocker = blockers_.rbegin(); blocker != blockers_.rend(); ++blocker) {
      const Index o = *blocker;
      Real left = claims.receiving[o], rate = 0, d_level = 0;
      for (Index i = 0; i < claims.inlinks; ++i) {
        if (inlinks_[i].blocker != o) {
          left -= fed(claims, i, o) * admitted[i];
        } else {
          rate += fed(claims, i, o) * pace(claims, i);
          d_level += d_admitted[i] * pace(claims, i);
        }
      }
      const Real level = left / rate, d_left = d_level / rate, d_rate = -d_left * level;
      d.receiving[o] += d_left;
      for (Index i = 0; i < claims.inlinks; ++i) {
        if (inlinks_[i].blocker != o) {
          d_admitted[i] -= d_left * fed(claims, i, o);
          if (takes_space(claims, i, o)) d.turn(i, o) -= d_left * admitted[i];
        } else {
          const Real d_pace = d_admitted[i] * level + d_rate * fed(claims, i, o);
          d.turn(i, o) += d_rate * pace(claims, i);
          d.priority[i] += d_pace / claims.sending[i];
          d.sending[i] -= d_pace * pace(claims, i) / claims.sending[i];
        }
      }
    }
    for (Index i = 0; i < claims.inlinks; ++i) {
      if (inlinks_[i].blocker < 0) d.most[i] += d_admitted[i];
    }
  }

 private:
  // Outlinks whose levels are within this factor fill at once, and the first counts.
  static constexpr Real kAtOnce = 1 + 64 * kEpsilon<Real>;

  struct Inlink {
    bool waiting = false;
    Index blocker = -1;  // the outlink that stopped it
    Real level = 0;      // at which the first outlink that it feeds is full
  };

  // The turn as the allocation sees it.
  static Real fed(const Claims<Real>& claims, Index i, Index o) {
    const Real turn = claims.turn(i, o), sending = claims.sending[i];
    return turn > claims.floor[o] * sending && sending > kEmpty<Real> ? turn : 0;
  }

  // Whether one more vehicle on the turn would take space from the others. On an unused one it
  // does.
  static bool takes_space(const Claims<Real>& claims, Index i, Index o) {
    const Real turn = claims.turn(i, o), sending = claims.sending[i];
    return fed(claims, i, o) > 0 || turn <= kEmpty<Real> || sending <= kEmpty<Real>;
  }

  // The admitted share for each unit of the level.
  static Real pace(const Claims<Real>& claims, Index i) {
    return claims.priority[i] / claims.sending[i];
  }

  // One round: settles every inlink that fits, or else those at the tightest outlink.
  bool settle(const Claims<Real>& claims) {
    for (Index o = 0; o < claims.outlinks; ++o) {
      Real taken = 0, asked = 0, rate = 0;
      for (Index i = 0; i < claims.inlinks; ++i) {
        const Real turn = fed(claims, i, o);
        if (inlinks_[i].waiting) {
          asked += turn * claims.most[i];
          rate += turn * pace(claims, i);
        } else {
          taken += turn * admitted[i];
        }
      }
      const Real left = std::max(claims.receiving[o] - taken, Real(0));
      const bool scarce = asked > left + rounding_of(claims.receiving[o]);
      full_at_[o] = scarce ? left / rate : kInfinity<Real>;
    }

    Real lowest = kInfinity<Real>;
    for (Index i = 0; i < claims.inlinks; ++i) {
      if (!inlinks_[i].waiting) continue;
      Real& level = inlinks_[i].level = kInfinity<Real>;
      for (Index o = 0; o < claims.outlinks; ++o) {
        if (fed(claims, i, o) > 0) level = std::min(level, full_at_[o]);
      }
      lowest = std::min(lowest, level);
    }

    bool tightest_fits = false;
    for (Index i = 0; i < claims.inlinks; ++i) {
      Inlink& inlink = inlinks_[i];
      if (!inlink.waiting || inlink.level * pace(claims, i) * kAtOnce < claims.most[i]) continue;
      inlink.waiting = false;
      tightest_fits |= inlink.level <= lowest * kAtOnce;
    }
    for (Index o = 0; o < claims.outlinks && !tightest_fits; ++o) {
      if (!(full_at_[o] <= lowest * kAtOnce)) continue;
      for (Index i = 0; i < claims.inlinks; ++i) {
        if (!inlinks_[i].waiting || !(fed(claims, i, o) > 0)) continue;
        inlinks_[i].waiting = false;
        inlinks_[i].blocker = o;
        admitted[i] = inlinks_[i].level * pace(claims, i);
        if (blockers_.empty() || blockers_.back() != o) blockers_.push_back(o);
      }
    }
    return std::any_of(inlinks_.begin(), inlinks_.begin() + claims.inlinks,
                       [](const Inlink& inlink) { return inlink.waiting; });
  }

  std::vector<Inlink> inlinks_;
  std::vector<Real> full_at_;
  std::vector<Index> blockers_;  // in the order in which they filled
};

}  // namespace unsim
