// One node in one step, up to the node model's verdict. See `model/step.py`.
//
// Within a step the nodes are independent, since no wave crosses a link in less than a step. The
// reverse reruns this code on the same numbers, so it decides every tie as the forward pass did.
#pragma once

#include <algorithm>
#include <cmath>

#include "composition.h"
#include "control.h"
#include "given.h"
#include "links.h"
#include "nodes.h"

namespace unsim {

// The inputs and tables that the steps of a block read.
template <typename Real>
struct Run {
  using Number = Scalar<Real>;

  const Network network;
  const Block block;
  const Curves curves;
  const Knots knots;
  const Inputs<Real> in;
  const Movements<Number> movements;
  Composition<Number> composition;

  explicit Run(const Operands& operands)
      : network(operands),
        block(operands, *operands.get<std::int32_t>("block")),
        curves(operands, network),
        knots(operands, curves),
        in(operands),
        movements(operands),
        composition(operands, network, block) {}
  Run(const Run&) = delete;

  // Without destinations there are no routes to update, so one call also runs all earlier blocks.
  Index first_block() const { return composition.vectors ? block.number : 0; }

  Real count(Curve curve, Index time) const { return in.counts[curve.at(time)]; }

  Curve upstream(const Sender& sender) const {
    return sender.is_origin() ? curves.demand_by_step(sender.origin)
                              : curves.cum_in(sender.receiver);
  }

  Curve downstream(Index receiver) const {
    return curves.cum_out(network.entrances[receiver].sender);
  }

  // An estimate of the number of vector operations in a step.
  Index work() const { return network.senders * (composition.vectors + 12); }

  bool looks_ahead_from(Index node) const {
    return composition.vectors * kVectorBytes >= 256 && node + 1 < network.node_count;
  }

  // The cumulative inflow curve along which a sender's front moves.
  Curve queue_of(const Sender& sender) const {
    Curve curve =
        sender.is_origin() ? curves.demand_by_edge(sender.origin) : curves.cum_in(sender.receiver);
    if (composition.queues) curve.past = &composition.queues[sender.slot].counts;
    return curve;
  }

  // The free-flow time in steps of the vehicles that reach the sender's exit as `step` ends.
  Real lag(const Sender& sender, Index step) const {
    return in.sending.lags(step + 1)[sender.slot];
  }

  // The vehicles among which a link without FIFO picks its packet.
  Real mixture(const Sender& sender, Index step) const {
    const Real entered = count(curves.cum_in(sender.receiver), step);
    if (composition.rule == Rule::kCumulative) return entered;
    return entered - count(curves.cum_out(sender.slot), step);
  }
};

// Whether the runs of a batch can share the lanes of a register. Only the link model and the node
// model support lanes, so the turning fractions must be fixed and no junction may be controlled.
inline bool can_share_lanes(const Operands& in) {
  return !in.setting("columns") && !in.length("routed") && !in.length("movement_ranges");
}

// The nodes of a corridor have this degree at most.
inline constexpr int kSmall = 2;

template <int Senders, int Receivers, typename Work>
[[gnu::flatten, gnu::noinline]] bool with_shape(const Node& given, const Work& work) {
  Node node = given;
  node.senders = Senders, node.receivers = Receivers;
  work(node);
  return true;
}

// Calls `work(node)` if runs share lanes and the node is small. `work` is then compiled for the
// node's shape, with no loops and in registers, which halves the time.
template <typename Real, typename Work>
bool if_small(const Run<Real>& run, const Node& node, const Work& work) {
  if constexpr (!kIsSingle<Real>) {
    if (run.in.node) return false;
    if (node.senders == 2 && node.receivers == 1) return with_shape<2, 1>(node, work);
    if (node.senders == 1 && node.receivers == 2) return with_shape<1, 2>(node, work);
    if (node.senders == 1 && node.receivers == 1) return with_shape<1, 1>(node, work);
    if (node.senders == 1 && node.receivers == 0) return with_shape<1, 0>(node, work);
  }
  return false;
}

// The working space for one node, of any degree or of at most `Degree`. The methods must run in the
// order in which they are declared. The methods for destinations, given routes and junctions
// support only a single run, and not lanes of runs.
template <typename Real, int Degree = 0>
class Step {
 public:
  using Number = Scalar<Real>;
  using Row = Lanes<Number>*;

  Slots<Sending<Real>, Degree> sending;
  Slots<Receiving<Real>, Degree> receiving;
  Slots<Passage<Number>, Degree> passages;
  Slots<Real, Degree> ending;  // the part of the sending flow whose destination is this node
  Claims<Real, Degree> claims;
  NodeModel<Real, Degree> model;
  Control<Real, Degree> control;
  Slots<Hold, Degree> holds;

  Step(const Run<Real>& run, Index degree)
      : sending(degree),
        receiving(degree),
        passages(degree),
        ending(degree),
        claims(degree),
        model(degree, run.in.least_claim ? *run.in.least_claim : Real{}),
        control(run.movements, run.in, run.curves, degree),
        holds(degree),
        run_(run),
        has_floors_(run.in.rare_turn || (run.in.stray && run.in.inflow)),
        rows_((degree + 1) * run.composition.vectors) {}

  bool by_destination() const { return kIsSingle<Real> && run_.composition.vectors; }
  bool limits_nodes() const { return !Degree && run_.in.node; }
  bool has_control() const { return kIsSingle<Real> && run_.movements.ranges; }

  Row packet(Index i) { return run_.composition.row(rows_.data(), i + 1); }
  Row spare() { return rows_.data(); }

  void find_sending(const Node& node, Index step) {
    for (Index i = 0; i < node.senders; ++i) {
      const Sender sender(run_.network, node, i);
      const Real cum_out = run_.count(run_.curves.cum_out(sender.slot), step);
      sending[i].find(run_.in, sender.slot, run_.upstream(sender), cum_out, step);
    }
  }

  // Finds each sender's front and weight. The reverse reads them from the saved passages instead.
  void find_fronts(const Node& node, Index step) {
    for (Index i = 0; i < node.senders; ++i) {
      const Sender sender(run_.network, node, i);
      if (run_.composition.in_order(sender)) {
        passages[i] = {find_front(sender, sending[i], step), 0, 1, false};
        continue;
      }
      // On an empty link, the weight is 1 over the free-flow time, a first vehicle's mean stay.
      const Real total = run_.mixture(sender, step), lag = run_.lag(sender, step);
      const Real weight = total > kEmpty<Real> ? sending[i].flow / total : 1 / lag;
      passages[i] = {run_.composition.present(sender, step), 0, weight, false};
    }
  }

  void gather_packets(const Node& node, Index step) {
    for (Index i = 0; i < node.senders; ++i) {
      run_.composition.gather(Sender(run_.network, node, i), step, passages[i].front, packet(i));
    }
  }

  void admit(const Node& node, Index number, Index step) {
    const Inputs<Real>& in = run_.in;
    claims.inlinks = node.senders;
    claims.outlinks = node.receivers + limits_nodes();
    Flag<Real> passable = flag<Real>(node.destination >= 0);
    for (Index o = 0; o < node.receivers; ++o) {
      const Index slot = node.receiver + o;
      receiving[o].find(in, slot, run_.curves.cum_in(slot), run_.downstream(slot), step);
      claims.receiving[o] = receiving[o].flow;
      if (has_floors_) claims.floor[o] = floor(receiving[o], slot, step);
      passable |= receiving[o].flow > kEmpty<Real>;
    }
    if (limits_nodes()) {
      passable &= (claims.receiving[node.receivers] = in.node[step][number]) > 0;
      claims.floor[node.receivers] = same<Real>(kNegligible<Real>);
    }

    const Real all_of_it = same<Real>(1);
    for (Index i = 0; i < node.senders; ++i) {
      const Real flow = claims.sending[i] = sending[i].flow;
      claims.priority[i] = in.priority[node.sender + i];
      if (limits_nodes()) claims.turn(i, node.receivers) = flow;
      // An empty sender is shut if a first vehicle would wait, so that the gradient sees the wait.
      Flag<Real> shut = sending[i].early;
      shut |= split(node, i, step);
      if (in.inflow || limits_nodes()) shut |= !passable;
      Real most = all_of_it;
      if (in.outflow) {
        const Real limit = in.outflow[step][node.sender + i];
        if (any(sending[i].limited)) most = sending[i].limited ? lesser(limit / flow, most) : most;
        shut |= !(limit > 0);
      }
      claims.most[i] = flow > kEmpty<Real> ? most : only(!shut, all_of_it);
    }
    if constexpr (kIsSingle<Real>) {
      if (has_control()) hold_all(node, step);
    }
    model.admit(claims);
  }

  // Computes in `control` the capacity and the mean green for sender `i`'s turn demands.
  void weigh(const Node& node, Index i, Index step) {
    control.weigh(node, node.sender + i, step,
                  [&](Index o) { return o < node.receivers ? claims.turn(i, o) : ending[i]; });
  }

  // Whether given routes take several turns from the sender. If not, its fractions are fixed.
  bool routes_part(const Node& node, Index i) const {
    if (!run_.in.routed) return false;
    for (Index o = 0; o <= node.receivers; ++o) {
      if (const Real even = run_.in.turns[0][node.turn_slot(i, o)]; even > 0) return even < 1;
    }
    return false;
  }

  RouteMix<Real> route_mix(const Node& node, Index i, Index step) const {
    return {run_.in, run_.knots, node.sender + i, sending[i].target, step};
  }

 private:
  // The largest turning fraction into `outlink` that never blocks, as in `model.step._floors`.
  Real floor(const Receiving<Real>& outlink, Index slot, Index step) const {
    const Inputs<Real>& in = run_.in;
    Real least = same<Real>(kNegligible<Real>);
    if (in.stray && in.inflow) least = in.inflow[step][slot] <= 0 ? *in.stray : least;
    return in.rare_turn ? (outlink.has_room ? *in.rare_turn : least) : least;
  }

  // Fills the sender's turn demands and its `ending`. Returns whether a turn in use is closed.
  Flag<Real> split(const Node& node, Index i, Index step) {
    if constexpr (kIsSingle<Real>) {
      if (by_destination()) return split_by_shares(node, i), false;
      if (routes_part(node, i)) return split_by_routes(node, i, step);
    }
    return split_by_fractions(node, i, step);
  }

  // This is not inlined, so that a network without junctions keeps its tight loop.
  [[gnu::noinline]] void hold_all(const Node& node, Index step) {
    for (Index i = 0; i < node.senders; ++i) holds[i] = hold(node, i, step);
  }

  // Lowers the sender's `most` to what the junction lets through.
  Hold hold(const Node& node, Index i, Index step) {
    const Index slot = node.sender + i;
    if (!run_.movements.holds(slot)) return Hold::kNone;
    if (!(sending[i].flow > kEmpty<Real>)) {
      if (control.is_dark(slot, step)) claims.most[i] = 0;
      return Hold::kNone;
    }
    weigh(node, i, step);
    const Real capacity = run_.in.sending.capacity(slot);
    return control.limit(sending[i].flow, capacity, sending[i].limited, claims.most[i]);
  }

  // The first time at which the inflow reached the packet's last vehicle.
  Front<Number> find_front(const Sender& sender, const Sending<Real>& offer, Index step) const {
    Front<Real> free = run_.composition.present(sender, step + 1);
    if (!sender.is_origin()) {
      const Real lag = run_.lag(sender, step);
      free = {static_cast<std::int32_t>(step + 1 - whole(lag)), lag - Real(whole(lag))};
    }
    if (!offer.is_searched()) return free;
    const Curve curve = run_.queue_of(sender);
    const auto first = static_cast<std::int32_t>(curve.oldest() + 1);
    if (free.edge < first) return free;

    auto edge = std::clamp(run_.composition.last_front(sender, step).edge, first, free.edge);
    const Real nearly = offer.target - rounding_of(offer.target);
    while (edge > first && run_.count(curve, edge - 1) >= nearly) --edge;
    while (edge < free.edge && run_.count(curve, edge) < nearly) ++edge;
    const Real before = run_.count(curve, edge - 1), after = run_.count(curve, edge);
    return {edge, after > before ? (after - offer.target) / (after - before) : free.lag};
  }

  void split_by_shares(const Node& node, Index i) {
    const Composition<Real>& composition = run_.composition;
    const Real weight = passages[i].weight, flow = sending[i].flow;
    Real total = 0;
    for (Index o = 0; o < node.receivers; ++o) {
      const Real wanted = dot<Real>(packet(i), composition.share(node, i, o), composition.vectors);
      total += claims.turn(i, o) = weight * wanted;
    }
    ending[i] = node.destination < 0 ? 0 : weight * column<Real>(packet(i), node.destination);
    total += ending[i];
    // Rescaling the turns to the sending flow keeps rounding by destination out of the counts.
    if (!(std::abs(total - flow) < flow / 2)) return;
    const Real scale = flow / total;
    for (Index o = 0; o < node.receivers; ++o) claims.turn(i, o) *= scale;
    ending[i] *= scale;
  }

  Flag<Real> split_by_fractions(const Node& node, Index i, Index step) {
    const Real* fractions = run_.in.turns[step];
    Flag<Real> closed{};
    for (Index o = 0; o < node.receivers; ++o) {
      const Real fraction = fractions[node.turn_slot(i, o)];
      claims.turn(i, o) = fraction * sending[i].flow;
      closed |= fraction > claims.floor[o] && claims.receiving[o] <= kEmpty<Real>;
    }
    ending[i] = fractions[node.turn_slot(i, node.receivers)] * sending[i].flow;
    return closed;
  }

  bool split_by_routes(const Node& node, Index i, Index step) {
    const RouteMix<Real> mix = route_mix(node, i, step);
    const auto turn = [&](Index o) -> Real& {
      return o < node.receivers ? claims.turn(i, o) : ending[i];
    };
    Real total = 0;
    bool closed = false;
    for (Index o = 0; o <= node.receivers; ++o) {
      const Index slot = node.turn_slot(i, o);
      total += turn(o) = mix.due(slot, run_.count(run_.curves.turned(slot), step));
      closed |= o < node.receivers && claims.receiving[o] <= kEmpty<Real> &&
                mix.fraction(slot) > claims.floor[o];
    }
    for (Index o = 0; o <= node.receivers; ++o) {
      const Real share = total > 0 ? turn(o) / total : run_.in.turns[0][node.turn_slot(i, o)];
      turn(o) = share * sending[i].flow;
    }
    return closed;
  }

  const Run<Real>& run_;
  const bool has_floors_;
  Slots<Lanes<Number>, Degree> rows_;
};

}  // namespace unsim
