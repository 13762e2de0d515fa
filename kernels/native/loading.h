// Network loading: the steps of one block, which share their routes.
#pragma once

#include <algorithm>
#include <deque>

#include "step.h"
#include "team.h"

namespace unsim {

// What loading writes besides the history.
template <typename Real>
struct Ends {
  Real* rounding;
  Scalar<Real>* fronts;
  Lanes<Scalar<Real>>* remaining;
};

template <typename Real, int Degree = 0>
class NodeLoading {
 public:
  NodeLoading(const Run<Real>& run, const Ends<Real>& ends, Index degree)
      : run_(run), ends_(ends), step_(run, degree) {}

  void advance(const Node& node, Index number, Index step) {
    step_.find_sending(node, step);
    if constexpr (kIsSingle<Real>) {
      if (step_.by_destination()) return advance_by_destination(node, number, step);
    }
    step_.admit(node, number, step);
    count(node, number, step);
  }

  // Gathers each sender's vehicles into its stock, for the next block or as the run's result.
  void settle(Index number) {
    const Node& node = run_.network.nodes[number];
    const Composition<Real>& composition = run_.composition;
    const Index end = run_.block.end;
    const auto table = end == run_.block.stop ? ends_.remaining : composition.stocks[end - 1];
    for (Index i = 0; i < node.senders; ++i) {
      const Sender sender(run_.network, node, i);
      const auto row = composition.row(table, sender.slot);
      const Front<Real> front = composition.settled_front(sender);
      composition.gather(sender, end, front, row);
      if (!ends_.fronts) continue;
      ends_.fronts[2 * sender.slot] = Real(front.edge - composition.present(sender, end).edge);
      ends_.fronts[2 * sender.slot + 1] = front.lag;
    }
  }

 private:
  void advance_by_destination(const Node& node, Index number, Index step) {
    const Composition<Real>& composition = run_.composition;
    step_.find_fronts(node, step);
    step_.gather_packets(node, step);
    if (run_.looks_ahead_from(number)) composition.prefetch_packets((&node)[1], step);
    step_.admit(node, number, step);
    count(node, number, step);
    for (Index i = 0; i < node.senders; ++i) {
      const Sending<Real>& offer = step_.sending[i];
      const Real admitted = step_.model.admitted[i];
      const bool is_limited = offer.limited || step_.holds[i] != Hold::kNone;
      const bool is_free = admitted == 1 && !is_limited && !offer.is_searched();
      composition.passages[step][node.sender + i] = {step_.passages[i].front, admitted,
                                                     step_.passages[i].weight, is_free};
      composition.retain(Sender(run_.network, node, i), step, step_.packet(i));
    }
    composition.pass_on(node, step, step_.packet(0), step_.spare());
  }

  // Writes the node's counts at the end of the step.
  void count(const Node& node, Index number, Index step) {
    const Curves& curves = run_.curves;
    const auto& admitted = step_.model.admitted;
    for (Index o = 0; o <= node.receivers; ++o) {
      const bool exits = o == node.receivers;
      Real total{};
      for (Index i = 0; i < node.senders; ++i) {
        const Real moved = admitted[i] * (exits ? step_.ending[i] : step_.claims.turn(i, o));
        total += moved;
        if (curves.records_turns()) raise(curves.turned(node.turn_slot(i, o)), step, moved);
      }
      raise(exits ? curves.arrived(number) : curves.cum_in(node.receiver + o), step, total);
    }
    for (Index i = 0; i < node.senders; ++i) {
      const Sending<Real>& offer = step_.sending[i];
      const Curve cum_out = curves.cum_out(node.sender + i);
      raise(cum_out, step, admitted[i] * offer.flow);
      // When a link drains, its outflow count is set exactly to the count that reached its exit.
      const Flag<Real> drains = admitted[i] == 1 && offer.drains;
      Real &left = run_.in.counts[cum_out.at(step + 1)], &rounding = ends_.rounding[cum_out.base];
      left = drains ? offer.reached.count : left;
      rounding = only(!drains, rounding);
    }
  }

  // Adds by Kahan summation. A bottleneck adds the same flow at each step, so errors would grow.
  void raise(Curve curve, Index step, Real gain) {
    const Real before = run_.count(curve, step);
    const Real owed = greater(gain, Real{}) + ends_.rounding[curve.base];
    const Real after = before + greater(owed, Real{});
    run_.in.counts[curve.at(step + 1)] = after;
    ends_.rounding[curve.base] = owed - (after - before);
  }

  const Run<Real>& run_;
  const Ends<Real>& ends_;
  Step<Real, Degree> step_;
};

template <typename Real>
struct Loading {
  static void apply(const Operands& operands, const Team& everybody) {
    using Number = Scalar<Real>;
    const Run<Real> run(operands);
    const Ends<Real> ends{operands.get<Real>("rounding"), operands.get<Number>("fronts"),
                          operands.get<Lanes<Number>>("remaining")};
    const Team team = everybody.sized_for(run.work());
    std::deque<NodeLoading<Real>> workers;
    for (int k = 0; k < team.size(); ++k) workers.emplace_back(run, ends, run.network.degree());

    const Index begin = Block(operands, run.first_block()).first, steps = run.block.end - begin;
    const auto work = [&](Index phase, Index number, NodeLoading<Real>& worker) {
      if constexpr (kIsSingle<Real>) {
        if (phase == steps) return worker.settle(number);
      }
      const auto quickly = [&](const auto& small) {
        NodeLoading<Real, kSmall>(run, ends, kSmall).advance(small, number, begin + phase);
      };
      const Node& node = run.network.nodes[number];
      if (!if_small(run, node, quickly)) worker.advance(node, number, begin + phase);
    };
    const bool settles = run.composition.vectors && run.composition.settles_at(run.block.end);
    team.run(steps + settles, run.network.node_count,
             [&](Index phase, Index first, Index end, int worker) {
               for (Index number = first; number < end; ++number)
                 work(phase, number, workers[worker]);
             });
  }
};

}  // namespace unsim
