// Shortest costs to every destination, and their reverse along the trees. See `model/paths.py`.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "memory.h"
#include "operands.h"

namespace unsim {

// Costs within this factor of the least one tie with it, and the first of them wins.
template <typename Real>
inline constexpr Real kTie = 1 + 8 * kEpsilon<Real>;

// A place is a node, copied for inlinks with banned turns. An arc is a link out of a place.
template <typename Real>
struct Graph {
  struct Arc {
    std::int32_t link, head;
    Real cost;
  };

  const Real* cost;
  const std::int32_t *destination, *head;
  Index places, links;
  std::vector<Arc> arcs;
  std::vector<std::int32_t> first_arc, tails, first_tail;

  explicit Graph(const Operands& in)
      : cost(in.get<Real>("cost")),
        destination(in.get<std::int32_t>("place_destination")),
        head(in.get<std::int32_t>("link_head")),
        places(in.length("place_destination")),
        links(in.length("cost")),
        first_arc(places + 1),
        first_tail(places + 2) {
    const auto options = in.timeline<std::int32_t>("place_options");
    arcs.reserve(links);
    for (Index place = 0; place < places; ++place) {
      for (Index o = 0; o < options.stride && options[place][o] < links; ++o) {
        const std::int32_t link = options[place][o];
        arcs.push_back({link, head[link], cost[link]});
        ++first_tail[head[link] + 2];
      }
      first_arc[place + 1] = static_cast<std::int32_t>(arcs.size());
    }
    for (Index place = 0; place < places; ++place) first_tail[place + 2] += first_tail[place + 1];
    tails.resize(arcs.size());
    for (std::int32_t place = 0; place < places; ++place) {
      for (Index a = first_arc[place]; a < first_arc[place + 1]; ++a) {
        tails[first_tail[arcs[a].head + 1]++] = place;
      }
    }
  }
};

// A thread's working space, for one vector of destinations at a time.
template <typename Real>
class Paths {
 public:
  explicit Paths(const Graph<Real>& graph)
      : graph_(graph), distance_(graph.places), stale_(graph.places) {}

  // Runs Bellman-Ford sweeps in alternating order, over the places whose successors have improved.
  void search(Index v, Lanes<Real>* distances, Index stride) {
    const Index places = graph_.places;
    std::fill(stale_.begin(), stale_.end(), 0);
    for (Index place = 0; place < places; ++place) {
      const auto arrived = destinations_of<Real>(v) == graph_.destination[place];
      distance_[place] = arrived ? Lanes<Real>{} : all(kInfinity<Real>);
      if (graph_.destination[place] >= 0 && any(arrived)) tell_tails(place);
    }
    // Positive costs converge within `places` sweeps. The bound keeps invalid costs from looping.
    bool changed = true;
    for (Index sweep = 0; changed && sweep <= places; ++sweep) {
      changed = false;
      for (Index n = 0; n < places; ++n) {
        const Index place = sweep % 2 ? places - 1 - n : n;
        if (stale_[place]) changed |= relax(place);
      }
    }
    for (Index place = 0; place < places; ++place) distances[place * stride] = distance_[place];
  }

 private:
  bool relax(Index place) {
    stale_[place] = 0;
    const Lanes<Real> before = distance_[place];
    Lanes<Real> best = before;
    for (Index a = graph_.first_arc[place]; a < graph_.first_arc[place + 1]; ++a) {
      best = lesser(best, graph_.arcs[a].cost + distance_[graph_.arcs[a].head]);
    }
    if (!any(best < before)) return false;
    distance_[place] = best;
    tell_tails(place);
    return true;
  }

  void tell_tails(Index place) {
    for (Index t = graph_.first_tail[place], end = graph_.first_tail[place + 1]; t < end; ++t) {
      stale_[graph_.tails[t]] = 1;
    }
  }

  const Graph<Real>& graph_;
  Scratch<Lanes<Real>> distance_;
  std::vector<std::int16_t> stale_;  // a char could alias anything, and slow the loop
};

// The adjoint of a distance flows down its shortest path, and adds to the cost of each link on it.
template <typename Real>
class ReversePaths {
 public:
  explicit ReversePaths(const Graph<Real>& graph)
      : graph_(graph),
        d_distance_(graph.places + 1),
        distance_(graph.places),
        link_(graph.places),
        next_(graph.places),
        waiting_(graph.places + 1),
        order_(graph.places + 1) {}

  // The caller fills this adjoint after `find_trees`.
  Lanes<Real>& d_distance(Index place) { return d_distance_[place]; }

  void find_trees(Index v, const Lanes<Real>* distances, Index stride) {
    const Index places = graph_.places;
    for (Index place = 0; place < places; ++place) distance_[place] = distances[place * stride];
    std::fill_n(d_distance_.at(0), places + 1, Lanes<Real>{});
    for (Index place = 0; place < places; ++place) {
      const Lanes<Real> least = distance_[place];
      const auto moves =
          (least < kInfinity<Real>)&(destinations_of<Real>(v) != graph_.destination[place]);
      // Every path ends with a dummy link to a dummy place, each numbered one past the last.
      auto link = all(static_cast<Word<Real>>(graph_.links));
      auto next = all(static_cast<Word<Real>>(places));
      for (Index a = graph_.first_arc[place + 1] - 1; a >= graph_.first_arc[place]; --a) {
        const auto& arc = graph_.arcs[a];
        const auto tied = moves & (arc.cost + distance_[arc.head] <= least * kTie<Real>);
        link = tied ? all<Word<Real>>(arc.link) : link;
        next = tied ? all<Word<Real>>(arc.head) : next;
      }
      link_[place] = link, next_[place] = next;
    }
  }

  // Propagates the adjoints from the tree's leaves to its root, with no branch to mispredict.
  // `d_cost` needs one spare entry, for the dummy link.
  void push_down(int lane, Real* d_cost) {
    const Index places = graph_.places;
    std::fill(waiting_.begin(), waiting_.end(), 0);
    waiting_[places] = 1;
    for (Index place = 0; place < places; ++place) ++waiting_[next_[place][lane]];
    Index ready = 0;
    for (Index place = 0; place < places; ++place) {
      order_[ready] = static_cast<std::int32_t>(place);
      ready += waiting_[place] == 0;
    }
    for (Index n = 0; n < ready; ++n) {
      const Index place = order_[n], next = next_[place][lane];
      const Real flow = column<Real>(d_distance_.at(place), lane);
      d_cost[link_[place][lane]] += flow;
      column<Real>(d_distance_.at(next), lane) += flow;
      order_[ready] = static_cast<std::int32_t>(next);
      ready += --waiting_[next] == 0;
    }
  }

 private:
  const Graph<Real>& graph_;
  Scratch<Lanes<Real>> d_distance_, distance_;
  Scratch<Mask<Real>> link_, next_;
  std::vector<std::int32_t> waiting_, order_;
};

}  // namespace unsim
