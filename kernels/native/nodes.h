// The incremental node model, and its reverse. See `model/nodes.py`. Each waiting inlink sends its
// priority times a common *level*, which rises until an outlink fills.
#pragma once

#include <algorithm>

#include "inputs.h"

namespace unsim {

// A turn with a smaller turning fraction never blocks its inlink.
template <typename Real>
inline constexpr auto kNegligible = Scalar<Real>(1e-9);

// The inlinks' demands and the outlinks' supplies at one node in vehicles, or their adjoints.
template <typename Real, int Degree = 0>
class Claims {
 public:
  Index inlinks = 0, outlinks = 0;
  Slots<Real, Degree> sending, most, priority;
  Slots<Real, with_exit(Degree)> receiving;
  Slots<Real, with_exit(Degree)> floor;  // by outlink, the largest fraction that never blocks

  // One more column serves for the node's own capacity.
  explicit Claims(Index degree)
      : sending(degree),
        most(degree),
        priority(degree),
        receiving(degree + 1),
        floor(degree + 1),
        turns_(degree * (degree + 1)) {
    std::fill(floor.begin(), floor.end(), same<Real>(kNegligible<Real>));
  }

  Real& turn(Index i, Index o) { return turns_[i * outlinks + o]; }
  Real turn(Index i, Index o) const { return turns_[i * outlinks + o]; }

  void clear(Index ins, Index outs) {
    inlinks = ins, outlinks = outs;
    for (Index i = 0; i < ins; ++i) sending[i] = most[i] = priority[i] = Real{};
    std::fill_n(receiving.begin(), outs, Real{});
    std::fill_n(turns_.begin(), ins * outs, Real{});
  }

 private:
  Slots<Real, Degree*(Degree + 1)> turns_;
};

template <typename Real, int Degree>
class NodeModel {
 public:
  using Claims = unsim::Claims<Real, Degree>;
  using Flag = unsim::Flag<Real>;
  using Number = Scalar<Real>;

  Slots<Real, Degree> admitted;  // the share of each inlink's `sending` that passes

  // A turn with a share below `least_claim` claims space as if it had that share.
  NodeModel(Index degree, Real least_claim)
      : admitted(degree),
        least_claim_(least_claim),
        has_least_claim_(any(least_claim > 0)),
        inlinks_(degree),
        outlinks_(degree + 1),
        turns_(degree * (degree + 1)) {}

  void admit(const Claims& claims) {
    fillings_ = 0;
    for (Index i = 0; i < claims.inlinks; ++i) {
      admitted[i] = claims.most[i];
      inlinks_[i].waiting = Flag{}, inlinks_[i].blocker = same<Real>(-1);
    }
    Flag waiting{};
    for (Index o = 0; o < claims.outlinks; ++o) {
      Real load{};
      for (Index i = 0; i < claims.inlinks; ++i) load += fed(claims, i, o) * claims.most[i];
      const Flag scarce = load > claims.receiving[o] + rounding_of(claims.receiving[o]);
      for (Index i = 0; i < claims.inlinks && any(scarce); ++i) {
        waiting |= inlinks_[i].waiting |= scarce && fed(claims, i, o) > 0;
      }
    }
    if (!any(waiting)) return;
    for (Index i = 0; i < claims.inlinks; ++i) {
      inlinks_[i].level = Real{}, inlinks_[i].pace = claims.priority[i] / claims.sending[i];
      for (Index o = 0; o < claims.outlinks; ++o)
        turn(claims, i, o).claimed = turn(claims, i, o).granted = Flag{};
    }
    for (Index o = 0; o < claims.outlinks; ++o) {
      outlinks_[o].full_at = outlinks_[o].filling = Real{};
    }
    filled_ = Real{};
    while (any(waiting)) waiting = settle(claims);
  }

  // Adds to `d`, and overwrites `d_admitted`. Outlinks are reversed from the last one filled, since
  // an outlink's level depends only on the outlinks that filled before it.
  void reverse(const Claims& claims, Real* d_admitted, Claims& d) const {
    for (Index filling = std::min(fillings_, claims.outlinks); filling > 0; --filling) {
      for (Index o = 0; o < claims.outlinks; ++o) {
        const Flag runs = outlinks_[o].filling == Number(filling);
        if (any(runs)) undo_filling(claims, o, runs, d_admitted, d);
      }
    }
    for (Index i = 0; i < claims.inlinks; ++i)
      d.most[i] += only(inlinks_[i].blocker < 0, d_admitted[i]);
  }

 private:
  // Outlinks whose levels are within this factor fill at once, and the first counts.
  static constexpr Number kAtOnce = 1 + 64 * kEpsilon<Real>;

  struct Inlink {
    Flag waiting;
    Real blocker;  // the outlink that stopped it, or -1
    Real level;    // the lowest level at which one of its outlinks has no more room for it
    Real pace;     // the admitted share for each unit of the level
  };

  struct Outlink {
    Real filling;  // 1 for the first outlink to fill, and so on, or 0 while it is open
    Real full_at;

    Flag is_full() const { return filling > 0; }
  };

  // A turn's part of its outlink when the outlink filled. If neither flag is set, that part is the
  // flow of an inlink that was already settled.
  struct Turn {
    Flag claimed;  // a claim that grew with the level
    Flag granted;  // room for the turn's whole demand
  };

  Turn& turn(const Claims& claims, Index i, Index o) { return turns_[i * claims.outlinks + o]; }
  const Turn& turn(const Claims& claims, Index i, Index o) const {
    return turns_[i * claims.outlinks + o];
  }

  // The turn's demand in the allocation, which is 0 if its fraction is at most the floor.
  static Real fed(const Claims& claims, Index i, Index o) {
    const Real turn = claims.turn(i, o), sending = claims.sending[i];
    return only(turn > claims.floor[o] * sending && sending > kEmpty<Real>, turn);
  }

  // Whether one more vehicle on the turn would take space from the others, as on an unused one.
  static Flag takes_space(const Claims& claims, Index i, Index o) {
    const Real turn = claims.turn(i, o), sending = claims.sending[i];
    return fed(claims, i, o) > 0 || turn <= kEmpty<Real> || sending <= kEmpty<Real>;
  }

  // `is_rare`, `claim` and `boost` apply only to a turn for which `fed` is positive.
  Flag is_rare(const Claims& claims, Index i, Index o) const {
    return claims.turn(i, o) < least_claim_ * claims.sending[i];
  }
  Real claim(const Claims& claims, Index i, Index o) const {
    return greater(claims.turn(i, o), least_claim_ * claims.sending[i]);
  }
  Real boost(const Claims& claims, Index i, Index o) const {
    if (!has_least_claim_) return same<Real>(1);
    return is_rare(claims, i, o) ? claim(claims, i, o) / claims.turn(i, o) : same<Real>(1);
  }

  Real sent(const Claims& claims, Index i, Index o) const {
    return turn(claims, i, o).granted ? claims.most[i] : admitted[i];
  }

  Flag asks(const Claims& claims, Index i, Index o) const {
    return inlinks_[i].waiting && fed(claims, i, o) > 0 && !turn(claims, i, o).granted;
  }

  Real level(const Claims& claims, Index i, Index o) const {
    return outlinks_[o].full_at * boost(claims, i, o);
  }

  Flag suffices(const Claims& claims, Index i, Real at) const {
    return !(at * inlinks_[i].pace * kAtOnce < claims.most[i]);
  }

  Flag binds(const Claims& claims, Index i, Index o) const {
    return level(claims, i, o) <= inlinks_[i].level * kAtOnce;
  }

  // Settles inlink `i` in `runs`, and withdraws its grants at the outlinks that are still open.
  void finish(const Claims& claims, Index i, Index blocker, Flag runs) {
    Inlink& inlink = inlinks_[i];
    inlink.waiting &= !runs;
    inlink.blocker = runs ? same<Real>(Number(blocker)) : inlink.blocker;
    if (blocker >= 0) admitted[i] = runs ? inlink.level * inlink.pace : admitted[i];
    for (Index o = 0; o < claims.outlinks && has_least_claim_; ++o) {
      turn(claims, i, o).granted &= !runs || outlinks_[o].is_full();
    }
  }

  // Finds the level at which each open outlink would fill, and returns the lowest level.
  Real find_levels(const Claims& claims) {
    const Real never = same<Real>(kInfinity<Real>);
    Real lowest = never;
    for (Index o = 0; o < claims.outlinks; ++o) {
      Outlink& outlink = outlinks_[o];
      Real taken{}, asked{}, rate{};
      for (Index i = 0; i < claims.inlinks; ++i) {
        const Flag is_asking = asks(claims, i, o);
        asked += only(is_asking, claims.turn(i, o) * claims.most[i]);
        rate += only(is_asking, claim(claims, i, o) * inlinks_[i].pace);
        taken += only(!is_asking, fed(claims, i, o) * admitted[i]);
      }
      const Real left = greater(claims.receiving[o] - taken, Real{});
      const Flag scarce = asked > left + rounding_of(claims.receiving[o]);
      outlink.full_at = outlink.is_full() ? outlink.full_at : scarce ? left / rate : never;
      lowest = outlink.is_full() ? lowest : lesser(lowest, outlink.full_at);
    }
    return lowest;
  }

  // Runs one round: settles every inlink whose demand fits, or else fills the tightest outlink.
  Flag settle(const Claims& claims) {
    const Real lowest = find_levels(claims);
    const auto is_tightest = [&](Index o) -> Flag {
      const Outlink& outlink = outlinks_[o];
      return !outlink.is_full() && outlink.full_at <= lowest * kAtOnce && lowest < kInfinity<Real>;
    };

    Flag eased{};
    for (Index i = 0; i < claims.inlinks; ++i) {
      Inlink& inlink = inlinks_[i];
      if (!any(inlink.waiting)) continue;
      Real least = same<Real>(kInfinity<Real>);
      Flag at_tightest{};
      for (Index o = 0; o < claims.outlinks; ++o) {
        least = asks(claims, i, o) ? lesser(least, level(claims, i, o)) : least;
        at_tightest |= asks(claims, i, o) && is_tightest(o);
      }
      inlink.level = inlink.waiting ? least : inlink.level;
      finish(claims, i, -1, inlink.waiting && suffices(claims, i, least));
      // A rare turn's boosted claim may cover its whole demand, or keep its inlink flowing after
      // the outlink has filled.
      for (Index o = 0; o < claims.outlinks && has_least_claim_; ++o) {
        const Flag is_asking = asks(claims, i, o), is_full = outlinks_[o].is_full();
        if (!any(is_asking)) continue;
        const Flag fits = is_rare(claims, i, o) && suffices(claims, i, level(claims, i, o));
        turn(claims, i, o).granted |= is_asking && !is_full && fits;
        eased |= is_asking && fits && is_tightest(o);
        finish(claims, i, o, is_asking && is_full && binds(claims, i, o));
      }
      eased |= at_tightest && !inlink.waiting;
    }
    for (Index o = 0; o < claims.outlinks; ++o) {
      const Flag fills = !eased && is_tightest(o);
      if (!any(fills)) continue;
      ++fillings_, filled_ += only(fills, same<Real>(1));
      outlinks_[o].filling = fills ? filled_ : outlinks_[o].filling;
      for (Index i = 0; i < claims.inlinks; ++i) {
        const Flag is_asking = fills && asks(claims, i, o);
        turn(claims, i, o).claimed |= is_asking;
        finish(claims, i, o, is_asking && binds(claims, i, o));
      }
    }
    Flag waiting{};
    for (Index i = 0; i < claims.inlinks; ++i) waiting |= inlinks_[i].waiting;
    return waiting;
  }

  // Reverses the filling of outlink `o` in `runs`, where all later fillings are already reversed.
  void undo_filling(const Claims& claims, Index o, Flag runs, Real* d_admitted, Claims& d) const {
    const auto d_share = [&](Index i) {
      return only(inlinks_[i].blocker == Number(o), d_admitted[i] * boost(claims, i, o));
    };
    Real left = claims.receiving[o], rate{}, d_level{};
    for (Index i = 0; i < claims.inlinks; ++i) {
      const Flag claimed = turn(claims, i, o).claimed;
      left -= only(!claimed, fed(claims, i, o) * sent(claims, i, o));
      rate += only(claimed, claim(claims, i, o) * inlinks_[i].pace);
      d_level += only(claimed, d_share(i) * inlinks_[i].pace);
    }
    runs = runs && rate > 0;
    const Real level = left / rate, d_left = only(runs, d_level / rate), d_rate = -d_left * level;
    d.receiving[o] += d_left;
    for (Index i = 0; i < claims.inlinks; ++i) {
      const Flag claimed = turn(claims, i, o).claimed, granted = turn(claims, i, o).granted;
      const Real d_sent = only(!claimed, -d_left * fed(claims, i, o));
      d.most[i] += only(granted, d_sent);
      d_admitted[i] += only(!granted, d_sent);
      d.turn(i, o) -= only(!claimed && takes_space(claims, i, o), d_left * sent(claims, i, o));

      const Flag grew = runs && claimed, rare = grew && is_rare(claims, i, o);
      if (!any(grew)) continue;
      const Real pace = inlinks_[i].pace, sending = claims.sending[i];
      const Real d_priority = (d_share(i) * level + d_rate * claim(claims, i, o)) / sending;
      d.turn(i, o) += only(grew && !rare, d_rate * pace);
      d.priority[i] += only(grew, d_priority);
      d.sending[i] -= only(grew, d_priority * pace);
      if (!any(rare)) continue;
      const Real d_log_boost = d_share(i) * level * pace;
      d.turn(i, o) -= only(rare, d_log_boost / claims.turn(i, o));
      d.sending[i] += only(rare, d_log_boost / sending + d_rate * pace * least_claim_);
    }
  }

  const Real least_claim_;
  const bool has_least_claim_;
  Slots<Inlink, Degree> inlinks_;
  Slots<Outlink, with_exit(Degree)> outlinks_;
  Slots<Turn, Degree*(Degree + 1)> turns_;
  Real filled_;         // the number of outlinks that are full
  Index fillings_ = 0;  // an upper bound on `filled_` over the runs
};

}  // namespace unsim
