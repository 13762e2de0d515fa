// The reverse of `loading.h`. Names that start with d_ are adjoints.
#pragma once

#include <algorithm>
#include <deque>
#include <memory>
#include <utility>

#include "adjoint.h"
#include "composition_reverse.h"
#include "step.h"
#include "team.h"

namespace unsim {

template <typename Real, int Degree = 0>
class NodeReverse {
 public:
  NodeReverse(const Run<Real>& run, const Inputs<Real>& d, Real* d_tally, Index degree)
      : run_(run),
        d_(d),
        d_tally_(d_tally),
        step_(run, degree),
        d_claims_(degree),
        d_entering_(degree + 1),
        d_admitted_(degree),
        d_ending_(degree) {}

  // A run with destinations needs this first.
  void follow_destinations(const Operands& operands, Adjoint<Real>* adjoint) {
    composition_ = std::make_unique<ReverseComposition<Real>>(operands, run_, step_, adjoint);
  }

  void replay(const Node& node, Index step) { composition_->replay(node, step); }

  void undo(const Node& node, Index number, Index step) {
    // Where everybody passed, the node model's verdict has no derivative.
    bool held_up = false;
    step_.find_sending(node, step);
    for (Index i = 0; i < node.senders; ++i) {
      step_.passages[i] = run_.composition.passages[step][node.sender + i];
      held_up |= step_.passages[i].admitted != 1 || step_.sending[i].limited;
      held_up |= step_.has_control() && run_.movements.holds(node.sender + i) &&
                 !step_.passages[i].is_free;
    }
    const bool by_turn = held_up || run_.curves.records_turns() || !step_.by_destination();

    d_claims_.clear(node.senders, node.receivers + step_.limits_nodes());
    collect_counts(node, number, step);
    if (step_.by_destination()) composition_->undo_moves(node, step, d_entering_.data(), by_turn);
    if (held_up) step_.admit(node, number, step);
    if (by_turn) undo_turns(node, step, held_up);
    if (held_up) {
      step_.model.reverse(step_.claims, d_admitted_.data(), d_claims_);
      undo_claims(node, number, step);
    }
    for (Index i = 0; i < node.senders; ++i) {
      Real d_target = 0;
      if (step_.by_destination()) {
        d_target = undo_packet(node, i, step, by_turn);
      } else if (step_.routes_part(node, i)) {
        d_target = undo_routes(node, i, step);
      } else {
        undo_fractions(node, i, step);
      }
      step_.sending[i].reverse(d_claims_.sending[i], d_target, run_.in, node.sender + i, step, d_,
                               d_cum_out(node, i));
    }
  }

 private:
  // The adjoint of a count at the end of the step, and so of the step's flow.
  // Other nodes add to the table at earlier times only, and the running sum is this node's alone.
  Real collect(Curve curve, Index step) {
    return d_tally_[curve.base] += d_.counts[curve.at(step + 1)];
  }

  Real& d_cum_out(const Node& node, Index i) {
    return d_tally_[run_.curves.cum_out(node.sender + i).base];
  }

  void collect_counts(const Node& node, Index number, Index step) {
    const Curves& curves = run_.curves;
    for (Index o = 0; o < node.receivers; ++o) {
      d_entering_[o] = collect(curves.cum_in(node.receiver + o), step);
    }
    d_entering_[node.receivers] = collect(curves.arrived(number), step);
    for (Index i = 0; i < node.senders; ++i) {
      const Real d_left = collect(curves.cum_out(node.sender + i), step);
      d_claims_.sending[i] = d_left * step_.passages[i].admitted;
      d_admitted_[i] = d_left * step_.sending[i].flow;
    }
  }

  // From the vehicles that made each turn, to those that wanted to and the admitted share.
  void undo_turns(const Node& node, Index step, bool held_up) {
    const bool by_destination = step_.by_destination();
    for (Index i = 0; i < node.senders; ++i) {
      const Passage<Real>& passage = step_.passages[i];
      if (by_destination) d_admitted_[i] += passage.weight * composition_->d_leaving(i);
      for (Index o = 0; o <= node.receivers; ++o) {
        // By destination, the adjoint of the outlink's count has gone with that of its inflow.
        Real d_moved = by_destination ? 0 : d_entering_[o];
        if (run_.curves.records_turns()) {
          d_moved += collect(run_.curves.turned(node.turn_slot(i, o)), step);
        }
        const bool exits = o == node.receivers;
        if (held_up)
          d_admitted_[i] += d_moved * (exits ? step_.ending[i] : step_.claims.turn(i, o));
        (exits ? d_ending_[i] : d_claims_.turn(i, o)) = d_moved * passage.admitted;
      }
    }
  }

  void undo_claims(const Node& node, Index number, Index step) {
    for (Index o = 0; o < node.receivers; ++o) {
      if (d_claims_.receiving[o] == 0) continue;
      Real& d_cum_in = d_tally_[run_.curves.cum_in(node.receiver + o).base];
      step_.receiving[o].reverse(d_claims_.receiving[o], run_.in, node.receiver + o, step, d_,
                                 d_cum_in);
    }
    if (step_.limits_nodes()) add(d_.node, step, number, d_claims_.receiving[node.receivers]);
    for (Index i = 0; i < node.senders; ++i) {
      const Index slot = node.sender + i;
      const Real flow = step_.sending[i].flow;
      add(d_.priority, slot, d_claims_.priority[i]);
      if (step_.limits_nodes()) d_claims_.sending[i] += d_claims_.turn(i, node.receivers);
      if (step_.has_control() && step_.holds[i] != Hold::kNone) {
        undo_control(node, i, step);
        continue;
      }
      if (!step_.sending[i].limited || !(flow > kEmpty<Real>)) continue;
      const Real d_limit = d_claims_.most[i] / flow;
      add(d_.outflow, step, slot, d_limit);
      d_claims_.sending[i] -= d_limit * run_.in.outflow[step][slot] / flow;
    }
  }

  [[gnu::noinline]] void undo_control(const Node& node, Index i, Index step) {
    auto& control = step_.control;
    const Real d_most = d_claims_.most[i];
    if (d_most == 0 || step_.holds[i] == Hold::kRed) return;
    step_.weigh(node, i, step);
    Real d_needed = 0;
    if (step_.holds[i] == Hold::kCapacity) {
      const Index apex = run_.in.sending.apex(node.sender + i);
      add(d_.sending.flow, apex, d_most / control.needed);
      d_needed = -d_most / control.needed * run_.in.sending.flow[apex] / control.needed;
    }
    const Real d_passing = step_.holds[i] == Hold::kLight ? d_most : 0;
    control.reverse(node, step, d_needed, d_passing, d_, d_tally_, [&](Index o, Real change) {
      (o < node.receivers ? d_claims_.turn(i, o) : d_ending_[i]) += change;
    });
  }

  void undo_fractions(const Node& node, Index i, Index step) {
    for (Index o = 0; o <= node.receivers; ++o) {
      const Real d_turn = o == node.receivers ? d_ending_[i] : d_claims_.turn(i, o);
      const Index slot = node.turn_slot(i, o);
      add(d_.turns, step, slot, d_turn * step_.sending[i].flow);
      d_claims_.sending[i] += d_turn * run_.in.turns[step][slot];
    }
  }

  // This and the next two give the adjoint of the count of the last vehicle on offer.
  Real undo_routes(const Node& node, Index i, Index step) {
    const RouteMix<Real> mix = step_.route_mix(node, i, step);
    Real d_target = 0;
    for (Index o = 0; o <= node.receivers; ++o) {
      const Real d_turn = o == node.receivers ? d_ending_[i] : d_claims_.turn(i, o);
      const Index slot = node.turn_slot(i, o);
      d_target += mix.reverse(slot, d_turn, d_.routed);
      d_tally_[run_.curves.turned(slot).base] -= d_turn;
    }
    return d_target;
  }

  Real undo_packet(const Node& node, Index i, Index step, bool by_turn) {
    const Claims<Real>* d_turns = nullptr;
    if constexpr (!Degree) d_turns = by_turn ? &d_claims_ : nullptr;
    const auto d_packet = composition_->undo_packet(node, i, step, d_turns, d_ending_[i]);
    const Real d_target = undo_front(node, i, step, d_packet.lag);
    undo_weight(node, i, step, d_packet.weight);
    return d_target;
  }

  Real undo_front(const Node& node, Index i, Index step, Real d_lag) {
    if (d_lag == 0) return 0;
    const Sender sender(run_.network, node, i);
    const Front<Real> front = run_.composition.passages[step][sender.slot].front;
    if (step_.sending[i].is_searched()) {
      const Curve curve = run_.queue_of(sender);
      const Real rise = run_.count(curve, front.edge) - run_.count(curve, front.edge - 1);
      if (rise > 0) {
        d_.counts[curve.at(front.edge - 1)] += d_lag / rise * front.lag;
        d_.counts[curve.at(front.edge)] += d_lag / rise * (1 - front.lag);
        return -d_lag / rise;
      }
    }
    if (!sender.is_origin()) add(d_.sending.lags(step + 1), sender.slot, d_lag);
    return 0;
  }

  void undo_weight(const Node& node, Index i, Index step, Real d_weight) {
    if (d_weight == 0) return;
    const Sender sender(run_.network, node, i);
    const Real total = run_.mixture(sender, step);
    if (!(total > kEmpty<Real>)) return;
    d_claims_.sending[i] += d_weight / total;
    const Real d_total = -d_weight / total * step_.passages[i].weight;
    d_.counts[run_.curves.cum_in(sender.receiver).at(step)] += d_total;
    if (run_.composition.rule == Rule::kMixed) d_cum_out(node, i) -= d_total;
  }

  const Run<Real>& run_;
  const Inputs<Real>& d_;
  Real* d_tally_;
  Step<Real, Degree> step_;
  std::unique_ptr<ReverseComposition<Real>> composition_;
  Claims<Real, Degree> d_claims_;
  Slots<Real, with_exit(Degree)> d_entering_;
  Slots<Real, Degree> d_admitted_, d_ending_;
};

template <typename Real>
class ReverseLoading {
 public:
  static void apply(const Operands& operands, const Team& everybody) {
    Run<Real> run(operands);
    const Block& block = run.block;
    std::unique_ptr<Adjoint<Real>> adjoint = take_adjoint(operands);
    if (run.composition.vectors) {
      const Index longest = operands.setting("longest_block");
      const bool has_table = operands.adjoints().length("inflows") > 0;
      if (!adjoint) adjoint = std::make_unique<Adjoint<Real>>(run, longest, has_table);
      adjoint->lend(run.composition, longest, run.network.senders);
    }
    const Team team = everybody.sized_for(run.work());
    const Inputs<Real> d(operands.adjoints());
    Real* d_tally = operands.adjoints().get<Real>("tally");
    std::deque<NodeReverse<Real>> workers;
    for (int k = 0; k < team.size(); ++k) {
      auto& worker = workers.emplace_back(run, d, d_tally, run.network.degree());
      if (adjoint) worker.follow_destinations(operands, adjoint.get());
    }
    const auto undo = [&](Index number, Index step, int worker) {
      const Node& node = run.network.nodes[number];
      const auto quickly = [&](const Node& small) {
        NodeReverse<Real, kSmall>(run, d, d_tally, kSmall).undo(small, number, step);
      };
      if (!if_small(run, node, quickly)) workers[worker].undo(node, number, step);
    };

    note_height(operands, run, block.end);
    // Under FIFO the history is whole, so a sender replays its block without waiting for others.
    const Index steps = block.end - block.first;
    const Index replays = run.composition.rule == Rule::kFifo ? 1 : steps;
    team.run(replays + steps, run.network.node_count,
             [&](Index phase, Index first, Index end, int worker) {
               for (Index n = first; n < end; ++n) {
                 if (phase >= replays) {
                   undo(n, block.end - 1 - (phase - replays), worker);
                 } else if (adjoint) {
                   workers[worker].replay(run.network.nodes[n], block.first + phase);
                 }
               }
             });
    if (block.first > 0) return keep_adjoint(operands, std::move(adjoint));
    note_height(operands, run, 0);
  }

  // The blocks hand the adjoint on by its address, in an operand that starts as zeros.
  static std::unique_ptr<Adjoint<Real>> take_adjoint(const Operands& operands) {
    return std::unique_ptr<Adjoint<Real>>(std::exchange(address(operands), nullptr));
  }

 private:
  static Adjoint<Real>*& address(const Operands& operands) {
    return *operands.get<Adjoint<Real>*>("adjoint");
  }

  static void keep_adjoint(const Operands& operands, std::unique_ptr<Adjoint<Real>> adjoint) {
    address(operands) = adjoint.release();
  }

  // Raises "peak" to the third largest adjoint of a count at `time`, as `sweep._height` does.
  static void note_height(const Operands& operands, const Run<Real>& run, Index time) {
    const Real* d_tally = operands.adjoints().get<Real>("tally");
    const Real* d_row = operands.adjoints().get<Real>("counts") + time * run.curves.width;
    Real largest[3] = {};
    for (Index k = 0; k < run.curves.width; ++k) {
      Real size = std::abs(d_tally[k] + d_row[k]);
      if (std::isnan(size)) size = kInfinity<Real>;
      for (Real& rank : largest) {
        if (size > rank) std::swap(size, rank);
      }
    }
    Real& peak = *operands.get<Real>("peak");
    peak = std::max(peak, largest[2]);
  }
};

}  // namespace unsim
