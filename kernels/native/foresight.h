// The least costs of a finished run by time and place, and their reverse.
// See `equilibrium/response.py`.
#pragma once

#include <algorithm>
#include <cstdint>

#include "links.h"
#include "paths.h"

namespace unsim {

// The cost where no path leads. Interpolation would turn an infinite one into NaN.
template <typename Real>
inline constexpr Real kFar = Real(1e30);

// The experienced times and costs by time and link, and the graph with the last step's costs.
template <typename Real>
struct Experience {
  const Graph<Real> graph;
  const Timeline<Real> times, costs;
  const Index steps;

  explicit Experience(const Operands& in)
      : graph(in),
        times(in.timeline<Real>("times")),
        costs(in.timeline<Real>("costs")),
        steps(times.length - 1) {}
};

// A time between two rows of a table by time and place.
template <typename Real>
struct Moment {
  Index early, late;
  Real part;

  Moment(const Experience<Real>& run, Index place, Index now, Real lag) {
    const Index steps = whole(lag), places = run.graph.places;
    early = std::min(now + steps, run.steps) * places + place;
    late = std::min(now + steps + 1, run.steps) * places + place;
    part = lag - Real(steps);
  }

  Lanes<Real> in(const Scratch<Lanes<Real>>& table) const {
    return table[early] + part * (table[late] - table[early]);
  }
};

// A thread's working space, for one vector of destinations at a time.
template <typename Real>
class Foresight {
 public:
  const Scratch<Lanes<Real>> least;  // by time and place

  explicit Foresight(const Experience<Real>& run)
      : least((run.steps + 1) * run.graph.places), run_(run), paths_(run.graph) {}

  Moment<Real> beyond(Index link, Index now) const {
    return {run_, run_.graph.head[link], now, run_.times[now][link]};
  }

  // Q: the cost of entering the link at `now`, plus the least cost from the link's end.
  Lanes<Real> onward(Index link, Index now, const Moment<Real>& then) const {
    return run_.costs[now][link] + then.in(least);
  }

  // Fills `least` backwards in time. For each place it calls `see(now, place, o, then, total)` for
  // each outlink, and then `done(now, place, least)`.
  template <typename See, typename Done>
  void look_ahead(Index v, See see, Done done) {
    const Graph<Real>& graph = run_.graph;
    const Lanes<Real> far = all(kFar<Real>);
    const Mask<Real> goals = destinations_of<Real>(v);
    Lanes<Real>* last = least.at(run_.steps * graph.places);
    paths_.search(v, last, 1);
    for (Index place = 0; place < graph.places; ++place) last[place] = lesser(last[place], far);
    for (Index now = run_.steps - 1; now >= 0; --now) {
      const Real *time = run_.times[now], *cost = run_.costs[now];
      for (Index place = 0; place < graph.places; ++place) {
        Lanes<Real> best = far;
        for (Index first = graph.first_arc[place], a = first; a < graph.first_arc[place + 1]; ++a) {
          const auto& arc = graph.arcs[a];
          const Moment<Real> then(run_, arc.head, now, time[arc.link]);
          const Lanes<Real> total = cost[arc.link] + then.in(least);
          see(now, place, a - first, then, total);
          best = lesser(best, total);
        }
        best = goals == graph.destination[place] ? Lanes<Real>{} : best;
        least[now * graph.places + place] = best;
        done(now, place, best);
      }
    }
  }

 private:
  const Experience<Real>& run_;
  Paths<Real> paths_;
};

// The adjoint of a least cost flows forward in time, along the least-cost path.
template <typename Real>
class ReverseForesight {
 public:
  explicit ReverseForesight(const Experience<Real>& run)
      : run_(run), sight_(run), paths_(run.graph), d_least_((run.steps + 1) * run.graph.places) {}

  // Starts on vector `v` of destinations, whose adjoints add to the tables by time and link.
  void begin(Index v, Real* d_times, Real* d_costs) {
    v_ = v, d_times_ = d_times, d_costs_ = d_costs;
    sight_.look_ahead(v, [](auto&&...) {}, [](auto&&...) {});
    std::fill_n(d_least_.at(0), (run_.steps + 1) * run_.graph.places, Lanes<Real>{});
  }

  // The reverse of `Foresight::onward`.
  void undo_onward(Index link, Index now, const Moment<Real>& then, Lanes<Real> d_total) {
    const Index at = now * run_.graph.links + link;
    d_costs_[at] += sum<Real>(d_total);
    d_times_[at] += sum<Real>(d_total * (sight_.least[then.late] - sight_.least[then.early]));
    d_least_[then.early] += (1 - then.part) * d_total;
    d_least_[then.late] += then.part * d_total;
  }

  Moment<Real> beyond(Index link, Index now) const { return sight_.beyond(link, now); }

  void finish() {
    const Graph<Real>& graph = run_.graph;
    for (Index now = 0; now < run_.steps; ++now) {
      for (Index place = 0; place < graph.places; ++place) undo_place(now, place);
    }
    const Index last = run_.steps * graph.places;
    for (Index place = 0; place < graph.places; ++place) {
      Lanes<Real>& least = sight_.least[last + place];
      least = least < kFar<Real> ? least : all(kInfinity<Real>);
    }
    paths_.find_trees(v_, sight_.least.at(last), 1);
    std::copy_n(d_least_.at(last), graph.places, &paths_.d_distance(0));
    for (int lane = 0; lane < kLanes<Real>; ++lane) {
      paths_.push_down(lane, d_costs_ + run_.steps * graph.links);
    }
  }

 private:
  void undo_place(Index now, Index place) {
    const Graph<Real>& graph = run_.graph;
    const Lanes<Real> least = sight_.least[now * graph.places + place];
    const Lanes<Real> d_least = d_least_[now * graph.places + place];
    Mask<Real> open = (d_least != 0) & (destinations_of<Real>(v_) != graph.destination[place]);
    for (Index a = graph.first_arc[place]; a < graph.first_arc[place + 1] && any(open); ++a) {
      const Index link = graph.arcs[a].link;
      const Moment<Real> then = beyond(link, now);
      const Mask<Real> best = open & (sight_.onward(link, now, then) <= least * kTie<Real>);
      undo_onward(link, now, then, best ? d_least : Lanes<Real>{});
      open &= ~best;
    }
  }

  const Experience<Real>& run_;
  Foresight<Real> sight_;
  ReversePaths<Real> paths_;
  const Scratch<Lanes<Real>> d_least_;
  Index v_ = 0;
  Real *d_times_ = nullptr, *d_costs_ = nullptr;
};

}  // namespace unsim
