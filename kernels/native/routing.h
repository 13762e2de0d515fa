// A route update from link costs to every node's shares, and its reverse. See `model/routing.py`.
#pragma once

#include <algorithm>
#include <deque>
#include <numeric>
#include <vector>

#include "choice.h"
#include "inputs.h"
#include "paths.h"
#include "team.h"

namespace unsim {

template <typename Real>
struct RouteUpdate {
  const Network network;
  const Graph<Real> graph;
  const Index vectors, rows;
  Lanes<Real>* const distance;
  const Team team;
  std::deque<Choice<Real>> choices;

  RouteUpdate(const Operands& in, const Team& everybody)
      : network(in),
        graph(in),
        vectors(in.setting("columns") / kLanes<Real>),
        rows(in.length("share_links")),
        distance(in.timeline<Lanes<Real>>("distances")[*in.get<std::int32_t>("block")]),
        team(everybody.sized_for(rows * vectors * 2)) {
    for (int k = 0; k < team.size(); ++k) choices.emplace_back(in, graph, network.degree());
  }

  // Calls `work(choice, node, its number, i)` for each set of outlinks to choose among.
  template <typename Work>
  void for_each_choice(Work work) {
    team.run(1, network.node_count, [&](Index, Index first, Index end, int worker) {
      for (Index n = first; n < end; ++n) {
        const Node& node = network.nodes[n];
        for (Index i = 0; i < node.choices(); ++i) work(choices[worker], node, n, i);
      }
    });
  }

  // Calls `work(space, v)` for each vector of destinations, with the thread's own `Space`.
  template <typename Space, typename Work>
  void for_each_vector(Work work) {
    std::deque<Space> spaces;
    for (int k = 0; k < team.size(); ++k) spaces.emplace_back(graph);
    team.run(1, vectors, [&](Index, Index first, Index end, int worker) {
      for (Index v = first; v < end; ++v) work(spaces[worker], v);
    });
  }
};

template <typename Real>
struct Routing {
  static void apply(const Operands& in, const Team& team) {
    RouteUpdate<Real> update(in, team);
    update.template for_each_vector<Paths<Real>>(
        [&](Paths<Real>& paths, Index v) { paths.search(v, update.distance + v, update.vectors); });
    update.for_each_choice(
        [](Choice<Real>& choice, const Node& node, Index, Index i) { choice.choose(node, i); });
  }
};

template <typename Real>
struct ReverseRouting {
  // Every sum has its terms in a fixed order, so the result does not depend on the thread count.
  static void apply(const Operands& in, const Team& team) {
    RouteUpdate<Real> update(in, team);
    const Operands d = in.adjoints();
    const Index links = update.graph.links, vectors = update.vectors;
    Real* d_cost = d.get<Real>("cost");
    std::fill_n(d_cost, links, Real(0));

    std::vector<Real> d_scale(update.network.node_count);
    update.for_each_choice([&](Choice<Real>& choice, const Node& node, Index n, Index i) {
      d_scale[n] += choice.reverse(node, i, d_cost);
    });
    add(d.get<Real>("logit_scale"), 0, std::accumulate(d_scale.begin(), d_scale.end(), Real(0)));

    const Lanes<Real>* d_totals = d.get<Lanes<Real>>("shares");
    const auto* share_links = in.get<std::int32_t>("share_links");
    const Scratch<Real> d_costs(vectors * (links + 1));
    update.template for_each_vector<ReversePaths<Real>>([&](ReversePaths<Real>& paths, Index v) {
      paths.find_trees(v, update.distance + v, vectors);
      for (Index row = 0; row < update.rows; ++row) {
        if (share_links[row] < 0) continue;
        paths.d_distance(update.graph.head[share_links[row]]) += d_totals[row * vectors + v];
      }
      Real* d_part = d_costs.at(v * (links + 1));
      std::fill_n(d_part, links + 1, Real(0));
      for (int lane = 0; lane < kLanes<Real>; ++lane) paths.push_down(lane, d_part);
    });
    for (Index v = 0; v < vectors; ++v) {
      for (Index link = 0; link < links; ++link) d_cost[link] += d_costs[v * (links + 1) + link];
    }
  }
};

}  // namespace unsim
