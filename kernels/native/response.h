// The gap and the next shares from a run's times, and their reverse. See `equilibrium/response.py`.
#pragma once

#include <algorithm>
#include <cstdint>
#include <deque>
#include <vector>

#include "foresight.h"
#include "team.h"

namespace unsim {

// The inputs that both the response and its reverse read.
template <typename Real>
struct Answer {
  struct Numbers {
    Real rate, band, damping, fading, caution, cut_off, dt;
  };

  const Experience<Real> run;
  const Numbers numbers;
  const Real shrink;
  const std::int32_t *blocks, *link, *destination;
  const Timeline<std::int32_t> sets;
  const Index intervals, rows, vectors;
  const Team team;

  Answer(const Operands& in, const Team& everybody)
      : run(in),
        numbers(*in.get<Numbers>("numbers")),
        shrink(1 / (1 + numbers.rate * numbers.band)),
        blocks(in.get<std::int32_t>("blocks")),
        link(in.get<std::int32_t>("row_link")),
        destination(in.get<std::int32_t>("set_destination")),
        sets(in.timeline<std::int32_t>("sets")),
        intervals(in.length("blocks") - 1),
        rows(in.length("row_link") - 1),
        vectors(in.setting("columns") / kLanes<Real>),
        team(everybody.sized_for(rows * vectors * run.steps / 8)) {}

  Index at(Index interval, Index row, Index v = 0) const {
    return (interval * rows + row) * vectors + v;
  }

  Index size_of(Index set) const {
    return std::find(sets[set], sets[set] + sets.stride, rows) - sets[set];
  }

  // Calls `work(interval, row, link, the interval's end)` for every turn that is allowed.
  template <typename Work>
  void for_each_turn(Work work) const {
    for (Index interval = 0; interval < intervals; ++interval) {
      for (Index row = 0; row < rows; ++row) {
        if (link[row] < run.graph.links) work(interval, row, link[row], blocks[interval + 1]);
      }
    }
  }

  // Calls `work(set, space)`, where `space` is a row of zeros for each outlink and one more.
  template <typename Work>
  void for_each_set(Work work) const {
    const Index size = (sets.stride + 1) * (vectors + 1);
    const Scratch<Lanes<Real>> spaces(team.size() * size);
    team.run(1, sets.length, [&](Index, Index first, Index end, int worker) {
      for (Index set = first; set < end; ++set) {
        std::fill_n(spaces.at(worker * size), size, Lanes<Real>{});
        work(set, spaces.at(worker * size));
      }
    });
  }

  void clear_banned(Lanes<Real>* table) const {
    for (Index row = 0; row < rows; ++row) {
      for (Index interval = 0; interval < intervals && link[row] == run.graph.links; ++interval) {
        std::fill_n(table + at(interval, row), vectors, Lanes<Real>{});
      }
    }
  }
};

template <typename Real>
class Response {
 public:
  static void apply(const Operands& in, const Team& everybody) {
    const Answer<Real> answer(in, everybody);
    Lanes<Real>* following = in.get<Lanes<Real>>("following");
    prefer_huge_pages(following, in.count<char>("following"));
    std::vector<Real> gaps(2 * answer.vectors);
    const Team team = answer.team.at_most(answer.vectors);
    std::deque<Response> workers;
    for (int k = 0; k < team.size(); ++k) workers.emplace_back(in, answer);
    team.run(1, answer.vectors, [&](Index, Index first, Index end, int worker) {
      for (Index v = first; v < end; ++v) workers[worker].price(v, following, &gaps[2 * v]);
    });
    Real* gap = in.get<Real>("gap");
    gap[0] = gap[1] = 0;
    for (Index v = 0; v < answer.vectors; ++v) gap[0] += gaps[2 * v], gap[1] += gaps[2 * v + 1];

    const Lanes<Real>* shares = in.get<Lanes<Real>>("shares");
    answer.for_each_set(
        [&](Index set, Lanes<Real>* space) { project(answer, set, shares, following, space); });
    answer.clear_banned(following);
  }

  Response(const Operands& in, const Answer<Real>& answer)
      : answer_(answer),
        run_(answer.run),
        sight_(run_),
        excess_((run_.steps + 1) * run_.graph.places),
        own_(answer.rows),
        shares_(in.get<Lanes<Real>>("shares")),
        place_rows_(in.timeline<std::int32_t>("place_rows")),
        start_(in.get<std::int32_t>("start")),
        edge_(in.get<std::int32_t>("edge")),
        edge_lag_(in.get<Real>("edge_lag")),
        waits_(in.timeline<Real>("start_waits")),
        demand_(in.timeline<Lanes<Real>>("demand")) {}

 private:
  // Writes the cost to the destination via each turn to `totals`, and the gap's two sums to `gap`.
  void price(Index v, Lanes<Real>* totals, Real* gap) {
    const Index places = run_.graph.places;
    std::fill_n(excess_.at(run_.steps * places), places, Lanes<Real>{});
    Index interval = answer_.intervals;
    Lanes<Real> mean{}, whole{};
    sight_.look_ahead(
        v,
        [&](Index now, Index place, Index o, const Moment<Real>& then, Lanes<Real> total) {
          while (interval == answer_.intervals || (interval && now <= answer_.blocks[interval])) {
            --interval;
            for (Index row = 0; row < answer_.rows; ++row) {
              own_[row] = shares_[answer_.at(interval, row, v)];
            }
          }
          const Lanes<Real> share = own_[place_rows_[place][o]];
          mean += share * (total + then.in(excess_));
          whole += share;
        },
        [&](Index now, Index place, Lanes<Real> least) {
          excess_[now * places + place] = mean - whole * least;
          mean = whole = Lanes<Real>{};
        });
    answer_.for_each_turn([&](Index k, Index row, Index link, Index now) {
      const Moment<Real> then = sight_.beyond(link, now);
      const Lanes<Real> astray = greater(then.in(excess_) - answer_.numbers.band, Lanes<Real>{});
      totals[answer_.at(k, row, v)] =
          sight_.onward(link, now, then) + answer_.numbers.caution * astray;
    });
    add_trips(v, gap);
  }

  void add_trips(Index v, Real* gap) const {
    const auto started = [&](Index now, Index origin) {
      const Index at = origin * answer_.vectors + v;
      const Lanes<Real> before = demand_[edge_[now] - 1][at], after = demand_[edge_[now]][at];
      return after - edge_lag_[now] * (after - before);
    };
    for (Index now = 1; now <= run_.steps; ++now) {
      Lanes<Real> lost{}, least{};
      for (Index origin = 0; origin < waits_.stride; ++origin) {
        Lanes<Real> trips = started(now, origin) - started(now - 1, origin);
        if (!any(trips != 0)) continue;
        const Real wait = waits_[now][origin];
        const Moment<Real> then(run_, start_[origin], now, wait);
        const Lanes<Real> best = then.in(sight_.least) + wait * answer_.numbers.dt;
        trips = best < answer_.numbers.cut_off ? trips : Lanes<Real>{};
        lost += trips * then.in(excess_);
        least += trips * best;
      }
      gap[0] += sum<Real>(lost), gap[1] += sum<Real>(least);
    }
  }

  // Replaces the choice set's costs in `table` by its next shares, one interval after another.
  static void project(const Answer<Real>& answer, Index set, const Lanes<Real>* shares,
                      Lanes<Real>* table, Lanes<Real>* space) {
    const Index size = answer.size_of(set), vectors = answer.vectors;
    const std::int32_t* rows = answer.sets[set];
    const Lanes<Real> zero{}, one = all(Real(1)), never = all(-kInfinity<Real>);
    Lanes<Real>*wish = space, *changes = space + size;
    for (Index k = 0; k < answer.intervals; ++k) {
      for (Index v = 0; v < vectors; ++v) {
        const Mask<Real> passing = destinations_of<Real>(v) != answer.destination[set];
        Lanes<Real>* change = changes + v * size;
        Lanes<Real> lowest = all(kFar<Real>);
        for (Index o = 0; o < size; ++o) lowest = lesser(lowest, table[answer.at(k, rows[o], v)]);
        for (Index o = 0; o < size; ++o) {
          const Index at = answer.at(k, rows[o], v);
          const Lanes<Real> moved = shares[at] - answer.numbers.rate * (table[at] - lowest) -
                                    answer.numbers.damping * change[o];
          wish[o] = passing & (table[at] < kFar<Real> / 2) ? moved * answer.shrink : never;
        }
        // Michelot's simplex projection raises the level as the outlinks below it drop out.
        Lanes<Real> level = never;
        for (Lanes<Real> before = all(Real(size + 1));;) {
          Lanes<Real> total{}, count{};
          for (Index o = 0; o < size; ++o) {
            const Mask<Real> used = wish[o] > level;
            total += used ? wish[o] : zero;
            wish[o] = used ? wish[o] : never;
            count += used ? one : zero;
          }
          level = (total - 1) / greater(count, one);
          if (!any((count < before) & (count > 1))) break;
          before = count;
        }
        for (Index o = 0; o < size; ++o) {
          const Index at = answer.at(k, rows[o], v);
          table[at] = greater(zero, wish[o] - level);
          change[o] = answer.numbers.fading * change[o] + table[at] - shares[at];
        }
      }
    }
  }

  const Answer<Real>& answer_;
  const Experience<Real>& run_;
  Foresight<Real> sight_;
  const Scratch<Lanes<Real>> excess_;  // by time and place, the mean cost less the least
  const Scratch<Lanes<Real>> own_;     // the shares of one interval
  const Lanes<Real>* shares_;
  const Timeline<std::int32_t> place_rows_;
  const std::int32_t *start_, *edge_;
  const Real* edge_lag_;
  const Timeline<Real> waits_;
  const Timeline<Lanes<Real>> demand_;
};

template <typename Real>
class ReverseResponse {
 public:
  static void apply(const Operands& in, const Team& everybody) {
    const Answer<Real> answer(in, everybody);
    const Operands d = in.adjoints();
    const Lanes<Real>* following = in.get<Lanes<Real>>("following");
    Lanes<Real>*d_table = d.get<Lanes<Real>>("following"), *d_shares = d.get<Lanes<Real>>("shares");
    answer.for_each_set([&](Index set, Lanes<Real>* space) {
      undo_projection(answer, set, following, d_table, d_shares, space);
    });
    answer.clear_banned(d_shares);

    // The vectors are summed in fixed groups, so the result does not depend on the thread count.
    const Index groups = std::min(answer.vectors, kGroups);
    const Index entries = d.count<Real>("times"), size = 2 * entries + 1;
    const Scratch<Real> parts(groups * size);
    const Team team = answer.team.at_most(groups);
    std::deque<ReverseForesight<Real>> workers;
    for (int k = 0; k < team.size(); ++k) workers.emplace_back(answer.run);
    team.run(1, groups, [&](Index, Index first, Index end, int worker) {
      ReverseForesight<Real>& mine = workers[worker];
      for (Index group = first; group < end; ++group) {
        std::fill_n(parts.at(group * size), size, Real(0));
        for (Index v = group; v < answer.vectors; v += groups) {
          mine.begin(v, parts.at(group * size), parts.at(group * size + entries));
          answer.for_each_turn([&](Index k, Index row, Index link, Index now) {
            const Lanes<Real> d_total = d_table[answer.at(k, row, v)];
            if (any(d_total != 0)) mine.undo_onward(link, now, mine.beyond(link, now), d_total);
          });
          mine.finish();
        }
      }
    });
    Real *d_times = d.get<Real>("times"), *d_costs = d.get<Real>("costs");
    for (Index n = 0; n < entries; ++n) {
      d_times[n] = d_costs[n] = 0;
      for (Index group = 0; group < groups; ++group) {
        d_times[n] += parts[group * size + n], d_costs[n] += parts[group * size + entries + n];
      }
    }
  }

 private:
  static constexpr Index kGroups = 8;

  // Replaces the adjoint of the next shares in `d_table` by the adjoint of the set's costs.
  static void undo_projection(const Answer<Real>& answer, Index set, const Lanes<Real>* following,
                              Lanes<Real>* d_table, Lanes<Real>* d_shares, Lanes<Real>* d_changes) {
    const Index size = answer.size_of(set);
    const std::int32_t* rows = answer.sets[set];
    const Lanes<Real> zero{}, one = all(Real(1));
    for (Index k = answer.intervals - 1; k >= 0; --k) {
      for (Index v = 0; v < answer.vectors; ++v) {
        Lanes<Real>* d_change = d_changes + v * size;
        Lanes<Real> total{}, count{};
        for (Index o = 0; o < size; ++o) {
          const Index at = answer.at(k, rows[o], v);
          total += following[at] > 0 ? d_table[at] + d_change[o] : zero;
          count += following[at] > 0 ? one : zero;
        }
        const Lanes<Real> mean = total / greater(count, one);
        for (Index o = 0; o < size; ++o) {
          const Index at = answer.at(k, rows[o], v);
          const Lanes<Real> d_wish =
              following[at] > 0 ? (d_table[at] + d_change[o] - mean) * answer.shrink : zero;
          d_shares[at] = d_wish - d_change[o];
          d_table[at] = -answer.numbers.rate * d_wish;
          d_change[o] = answer.numbers.fading * d_change[o] - answer.numbers.damping * d_wish;
        }
      }
    }
  }
};

}  // namespace unsim
