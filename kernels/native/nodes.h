// The incremental node model, and its reverse. See `model/nodes.py`.
#pragma once

#include <algorithm>
#include <cstdint>

#include "inputs.h"

namespace unsim {

// A turn with a smaller share of its inlink's flow holds nobody up.
template <typename Real>
inline constexpr Real kNegligible = Real(1e-9);

// What the links of one node ask and offer, in vehicles; or the adjoint of that.
template <typename Real, int Degree = 0>
class Claims {
 public:
  Index inlinks = 0, outlinks = 0;
  Slots<Real, Degree> sending, most, priority;
  Slots<Real, with_exit(Degree)> receiving;
  Slots<Real, with_exit(Degree)> floor;  // by outlink, the share up to which a turn holds nobody up

  // One more column serves for the node's own capacity.
  explicit Claims(Index degree)
      : sending(degree),
        most(degree),
        priority(degree),
        receiving(degree + 1),
        floor(degree + 1),
        turns_(degree * (degree + 1)) {
    std::fill(floor.begin(), floor.end(), kNegligible<Real>);
  }

  Real& turn(Index i, Index o) { return turns_[i * outlinks + o]; }
  Real turn(Index i, Index o) const { return turns_[i * outlinks + o]; }

  void clear(Index ins, Index outs) {
    inlinks = ins, outlinks = outs;
    for (Index i = 0; i < ins; ++i) sending[i] = most[i] = priority[i] = 0;
    std::fill_n(receiving.begin(), outs, Real(0));
    std::fill_n(turns_.begin(), ins * outs, Real(0));
  }

 private:
  Slots<Real, Degree*(Degree + 1)> turns_;
};

template <typename Real, int Degree>
class NodeModel {
 public:
  using Claims = unsim::Claims<Real, Degree>;

  Slots<Real, Degree> admitted;  // the share of each inlink's `sending` that passes

  // A turn with a share below `least_claim` claims space as if it had that share.
  NodeModel(Index degree, Real least_claim)
      : admitted(degree),
        least_claim_(least_claim),
        inlinks_(degree),
        outlinks_(degree + 1),
        parts_(degree * (degree + 1)),
        filled_(degree + 1) {}

  void admit(const Claims& claims) {
    fillings_ = 0;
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
    if (!waiting) return;
    std::fill_n(outlinks_.begin(), claims.outlinks, Outlink{});
    std::fill_n(parts_.begin(), claims.inlinks * claims.outlinks, Part::kUsed);
    while (waiting) waiting = settle(claims);
  }

  // Adds to `d`, and uses up `d_admitted`. An outlink's level depends only on earlier ones.
  void reverse(const Claims& claims, Real* d_admitted, Claims& d) const {
    for (Index number = fillings_ - 1; number >= 0; --number) {
      // Where there is one outlink, the compiler can see that it is this one.
      const Index o = claims.outlinks == 1 ? 0 : filled_[number];
      Real left = claims.receiving[o], rate = 0, d_level = 0;
      for (Index i = 0; i < claims.inlinks; ++i) {
        if (part(claims, i, o) != Part::kClaimed) {
          left -= fed(claims, i, o) * sent(claims, i, o);
          continue;
        }
        rate += claim(claims, i, o) * pace(claims, i);
        if (inlinks_[i].blocker == o) {
          d_level += d_admitted[i] * pace(claims, i) * boost(claims, i, o);
        }
      }
      if (!(rate > 0)) continue;
      const Real level = left / rate, d_left = d_level / rate, d_rate = -d_left * level;
      d.receiving[o] += d_left;
      for (Index i = 0; i < claims.inlinks; ++i) {
        if (part(claims, i, o) != Part::kClaimed) {
          Real& d_sent = part(claims, i, o) == Part::kGranted ? d.most[i] : d_admitted[i];
          d_sent -= d_left * fed(claims, i, o);
          if (takes_space(claims, i, o)) d.turn(i, o) -= d_left * sent(claims, i, o);
          continue;
        }
        const Real d_share = inlinks_[i].blocker == o ? d_admitted[i] * boost(claims, i, o) : 0;
        const Real d_pace = d_share * level + d_rate * claim(claims, i, o);
        if (is_rare(claims, i, o)) {
          const Real d_log_boost = d_share * level * pace(claims, i);
          d.turn(i, o) -= d_log_boost / claims.turn(i, o);
          d.sending[i] += d_log_boost / claims.sending[i] + d_rate * pace(claims, i) * least_claim_;
        } else {
          d.turn(i, o) += d_rate * pace(claims, i);
        }
        d.priority[i] += d_pace / claims.sending[i];
        d.sending[i] -= d_pace * pace(claims, i) / claims.sending[i];
      }
    }
    for (Index i = 0; i < claims.inlinks; ++i) {
      if (inlinks_[i].blocker < 0) d.most[i] += d_admitted[i];
    }
  }

 private:
  // Outlinks whose levels are within this factor fill at once, and the first counts.
  static constexpr Real kAtOnce = 1 + 64 * kEpsilon<Real>;

  // What a turn had of its outlink when that filled: what its stopped inlink sends, a share that
  // grew with the level, or room for all of its vehicles.
  enum class Part : std::int16_t { kUsed, kClaimed, kGranted };

  struct Inlink {
    bool waiting = false;
    Index blocker = -1;  // the outlink that stopped it
    Real level = 0;      // at which the first outlink that it feeds has no more room for it
  };

  struct Outlink {
    bool is_full = false;
    Real full_at = kInfinity<Real>;
  };

  Part part(const Claims& claims, Index i, Index o) const {
    return parts_[i * claims.outlinks + o];
  }
  void set(const Claims& claims, Index i, Index o, Part value) {
    parts_[i * claims.outlinks + o] = value;
  }

  // The turn as the allocation sees it.
  static Real fed(const Claims& claims, Index i, Index o) {
    const Real turn = claims.turn(i, o), sending = claims.sending[i];
    return turn > claims.floor[o] * sending && sending > kEmpty<Real> ? turn : 0;
  }

  // Whether one more vehicle on the turn would take space from the others. On an unused one it
  // does.
  static bool takes_space(const Claims& claims, Index i, Index o) {
    const Real turn = claims.turn(i, o), sending = claims.sending[i];
    return fed(claims, i, o) > 0 || turn <= kEmpty<Real> || sending <= kEmpty<Real>;
  }

  // The admitted share for each unit of the level.
  static Real pace(const Claims& claims, Index i) { return claims.priority[i] / claims.sending[i]; }

  // These three are for a turn that is fed.
  bool is_rare(const Claims& claims, Index i, Index o) const {
    return claims.turn(i, o) < least_claim_ * claims.sending[i];
  }
  Real claim(const Claims& claims, Index i, Index o) const {
    return std::max(claims.turn(i, o), least_claim_ * claims.sending[i]);
  }
  Real boost(const Claims& claims, Index i, Index o) const {
    return is_rare(claims, i, o) ? claim(claims, i, o) / claims.turn(i, o) : 1;
  }

  Real sent(const Claims& claims, Index i, Index o) const {
    return part(claims, i, o) == Part::kGranted ? claims.most[i] : admitted[i];
  }

  bool asks(const Claims& claims, Index i, Index o) const {
    return inlinks_[i].waiting && fed(claims, i, o) > 0 && part(claims, i, o) != Part::kGranted;
  }

  Real level(const Claims& claims, Index i, Index o) const {
    return outlinks_[o].full_at * boost(claims, i, o);
  }

  bool suffices(const Claims& claims, Index i, Real at) const {
    return !(at * pace(claims, i) * kAtOnce < claims.most[i]);
  }

  bool binds(const Claims& claims, Index i, Index o) const {
    return level(claims, i, o) <= inlinks_[i].level * kAtOnce;
  }

  // The inlink's grants lapse at the outlinks that are still open.
  void finish(const Claims& claims, Index i, Index blocker) {
    inlinks_[i].waiting = false;
    inlinks_[i].blocker = blocker;
    if (blocker >= 0) admitted[i] = inlinks_[i].level * pace(claims, i);
    for (Index o = 0; o < claims.outlinks; ++o) {
      if (!outlinks_[o].is_full) set(claims, i, o, Part::kUsed);
    }
  }

  // The level at which each open outlink would fill, and the lowest of those.
  Real find_levels(const Claims& claims) {
    Real lowest = kInfinity<Real>;
    for (Index o = 0; o < claims.outlinks; ++o) {
      if (outlinks_[o].is_full) continue;
      Real taken = 0, asked = 0, rate = 0;
      for (Index i = 0; i < claims.inlinks; ++i) {
        if (asks(claims, i, o)) {
          asked += claims.turn(i, o) * claims.most[i];
          rate += claim(claims, i, o) * pace(claims, i);
        } else {
          taken += fed(claims, i, o) * admitted[i];
        }
      }
      const Real left = std::max(claims.receiving[o] - taken, Real(0));
      const bool scarce = asked > left + rounding_of(claims.receiving[o]);
      outlinks_[o].full_at = scarce ? left / rate : kInfinity<Real>;
      lowest = std::min(lowest, outlinks_[o].full_at);
    }
    return lowest;
  }

  // One round: settles every inlink that fits, or else fills the tightest outlink.
  bool settle(const Claims& claims) {
    const Real lowest = find_levels(claims);
    const auto is_tightest = [&](Index o) {
      const Outlink& outlink = outlinks_[o];
      return !outlink.is_full && outlink.full_at <= lowest * kAtOnce && lowest < kInfinity<Real>;
    };

    bool eased = false;
    for (Index i = 0; i < claims.inlinks; ++i) {
      Inlink& inlink = inlinks_[i];
      if (!inlink.waiting) continue;
      inlink.level = kInfinity<Real>;
      bool at_tightest = false;
      for (Index o = 0; o < claims.outlinks; ++o) {
        if (!asks(claims, i, o)) continue;
        inlink.level = std::min(inlink.level, level(claims, i, o));
        at_tightest |= is_tightest(o);
      }
      if (suffices(claims, i, inlink.level)) finish(claims, i, -1);
      // A rare turn may have room for all its vehicles, or let its inlink go on past a full link.
      for (Index o = 0; o < claims.outlinks && least_claim_ > 0; ++o) {
        if (!asks(claims, i, o)) continue;
        if (outlinks_[o].is_full) {
          if (binds(claims, i, o)) finish(claims, i, o);
        } else if (is_rare(claims, i, o) && suffices(claims, i, level(claims, i, o))) {
          set(claims, i, o, Part::kGranted);
          eased |= is_tightest(o);
        }
      }
      eased |= at_tightest && !inlink.waiting;
    }
    for (Index o = 0; o < claims.outlinks && !eased; ++o) {
      if (!is_tightest(o)) continue;
      outlinks_[o].is_full = true;
      filled_[fillings_++] = o;
      for (Index i = 0; i < claims.inlinks; ++i) {
        if (!asks(claims, i, o)) continue;
        set(claims, i, o, Part::kClaimed);
        if (binds(claims, i, o)) finish(claims, i, o);
      }
    }
    bool waiting = false;
    for (Index i = 0; i < claims.inlinks; ++i) waiting |= inlinks_[i].waiting;
    return waiting;
  }

  const Real least_claim_;
  Slots<Inlink, Degree> inlinks_;
  Slots<Outlink, with_exit(Degree)> outlinks_;
  Slots<Part, Degree*(Degree + 1)> parts_;
  Slots<Index, with_exit(Degree)> filled_;  // the outlinks, in the order in which they filled
  Index fillings_ = 0;
};

}  // namespace unsim
