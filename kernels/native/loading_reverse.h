// The reverse of `loading.h`. Names that start with d_ are adjoints.
#pragma once

#include <algorithm>
#include <deque>
#include <memory>
#include <utility>
#include <vector>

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

  // In a run with destinations, call this before `replay` and `undo`.
  void follow_destinations(const Operands& operands, Adjoint<Scalar<Real>>* adjoint) {
    composition_ = std::make_unique<ReverseComposition<Real>>(operands, run_, step_, adjoint);
  }

  void replay(const Node& node, Index step) { composition_->replay(node, step); }

  void undo(const Node& node, Index number, Index step) {
    step_.find_sending(node, step);
    d_claims_.clear(node.senders, node.receivers + step_.limits_nodes());
    if constexpr (kIsSingle<Real>) {
      if (step_.by_destination()) return undo_by_destination(node, number, step);
    }
    step_.admit(node, number, step);
    collect_counts(node, number, step);
    undo_turns(node, step);
    undo_verdict(node, number, step);
    for (Index i = 0; i < node.senders; ++i) undo_sending(node, i, step, undo_split(node, i, step));
  }

 private:
  void undo_by_destination(const Node& node, Index number, Index step) {
    // If no sender was held up, the admitted shares are constant and have no derivative.
    bool held_up = false;
    for (Index i = 0; i < node.senders; ++i) {
      const auto& passage = step_.passages[i] = run_.composition.passages[step][node.sender + i];
      step_.model.admitted[i] = passage.admitted;
      held_up |= passage.admitted != 1 || step_.sending[i].limited;
      held_up |= run_.movements.holds(node.sender + i) && !passage.is_free;
    }
    const bool by_turn = held_up || run_.curves.records_turns();

    const bool looks_ahead = run_.looks_ahead_from(number);
    collect_counts(node, number, step);
    if (looks_ahead) composition_->prefetch_packets(node, step);
    composition_->undo_moves(node, step, d_entering_.data(), by_turn);
    if (looks_ahead) composition_->prefetch_moves((&node)[1], step);
    if (by_turn) {
      for (Index i = 0; i < node.senders; ++i) {
        d_admitted_[i] += step_.passages[i].weight * composition_->d_leaving(i);
      }
      // `undo_moves` has already propagated the outlink counts' adjoints, so they are cleared.
      std::fill_n(d_entering_.begin(), node.receivers + 1, Real{});
      step_.admit(node, number, step);
      undo_turns(node, step);
      undo_verdict(node, number, step);
    }
    for (Index i = 0; i < node.senders; ++i) {
      const auto d_packet =
          composition_->undo_packet(node, i, step, by_turn ? &d_claims_ : nullptr, d_ending_[i]);
      const Real d_target = undo_front(node, i, step, d_packet.lag);
      undo_weight(node, i, step, d_packet.weight);
      undo_sending(node, i, step, d_target);
    }
  }

  // `d_target` is the adjoint of `Sending::target`, the count of the sending flow's last vehicle.
  void undo_sending(const Node& node, Index i, Index step, Real d_target) {
    const Sender sender(run_.network, node, i);
    step_.sending[i].reverse(d_claims_.sending[i], d_target, run_.in, sender.slot,
                             run_.upstream(sender), step, d_, d_cum_out(node, i));
  }

  // Returns the adjoint of a count at the end of the step, and so of the step's flow. Threads do
  // not race: other nodes add to the table only at earlier times, and never to this running sum.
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
      d_claims_.sending[i] = d_left * step_.model.admitted[i];
      d_admitted_[i] = d_left * step_.sending[i].flow;
    }
  }

  // Propagates the adjoints of the turn flows to the turn demands and the admitted shares.
  void undo_turns(const Node& node, Index step) {
    for (Index i = 0; i < node.senders; ++i) {
      for (Index o = 0; o <= node.receivers; ++o) {
        Real d_moved = d_entering_[o];
        if (run_.curves.records_turns()) {
          d_moved += collect(run_.curves.turned(node.turn_slot(i, o)), step);
        }
        const bool exits = o == node.receivers;
        d_admitted_[i] += d_moved * (exits ? step_.ending[i] : step_.claims.turn(i, o));
        (exits ? d_ending_[i] : d_claims_.turn(i, o)) = d_moved * step_.model.admitted[i];
      }
    }
  }

  // Propagates the adjoints of the admitted shares to the node model's inputs.
  void undo_verdict(const Node& node, Index number, Index step) {
    step_.model.reverse(step_.claims, d_admitted_.data(), d_claims_);
    for (Index o = 0; o < node.receivers; ++o) {
      if (!any(d_claims_.receiving[o] != 0)) continue;
      const Index slot = node.receiver + o;
      step_.receiving[o].reverse(d_claims_.receiving[o], run_.in, slot, run_.downstream(slot), step,
                                 d_, d_tally_[run_.curves.cum_in(slot).base]);
    }
    if (step_.limits_nodes()) add(d_.node, step, number, d_claims_.receiving[node.receivers]);
    for (Index i = 0; i < node.senders; ++i) {
      const Index slot = node.sender + i;
      add(d_.priority, slot, d_claims_.priority[i]);
      if (step_.limits_nodes()) d_claims_.sending[i] += d_claims_.turn(i, node.receivers);
      if constexpr (kIsSingle<Real>) {
        if (step_.holds[i] != Hold::kNone) {
          undo_control(node, i, step);
          continue;
        }
      }
      const Real flow = step_.sending[i].flow;
      const Flag<Real> limited = step_.sending[i].limited && flow > kEmpty<Real>;
      if (!any(limited)) continue;
      const Real d_limit = only(limited, d_claims_.most[i] / flow);
      add(d_.outflow, step, slot, d_limit);
      d_claims_.sending[i] -= only(limited, d_limit * run_.in.outflow[step][slot] / flow);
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

  // `undo_split`, `undo_routes` and `undo_front` return the adjoint of `Sending::target`.
  Real undo_split(const Node& node, Index i, Index step) {
    if constexpr (kIsSingle<Real>) {
      if (step_.routes_part(node, i)) return undo_routes(node, i, step);
    }
    for (Index o = 0; o <= node.receivers; ++o) {
      const Real d_turn = o == node.receivers ? d_ending_[i] : d_claims_.turn(i, o);
      const Index slot = node.turn_slot(i, o);
      add(d_.turns, step, slot, d_turn * step_.sending[i].flow);
      d_claims_.sending[i] += d_turn * run_.in.turns[step][slot];
    }
    return Real{};
  }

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
  std::unique_ptr<ReverseComposition<Scalar<Real>>> composition_;
  Claims<Real, Degree> d_claims_;
  Slots<Real, with_exit(Degree)> d_entering_;
  Slots<Real, Degree> d_admitted_, d_ending_;
};

template <typename Real>
class ReverseLoading {
 public:
  using Number = Scalar<Real>;
  using Kept = std::unique_ptr<Adjoint<Number>>;

  static void apply(const Operands& operands, const Team& everybody) {
    Run<Real> run(operands);
    const Team team = everybody.sized_for(run.work());
    const Inputs<Real> d(operands.adjoints());
    Real* d_tally = operands.adjoints().get<Real>("tally");
    std::deque<NodeReverse<Real>> workers;
    for (int k = 0; k < team.size(); ++k)
      workers.emplace_back(run, d, d_tally, run.network.degree());
    if (run.block.end == run.block.stop) note_seeds(operands, run);
    Kept adjoint;
    if constexpr (kIsSingle<Real>) {
      if (run.composition.vectors) adjoint = replay(operands, run, team, workers);
    }

    const auto undo = [&](Index step, Index number, NodeReverse<Real>& worker) {
      const auto quickly = [&](const auto& small) {
        NodeReverse<Real, kSmall>(run, d, d_tally, kSmall).undo(small, number, step);
      };
      const Node& node = run.network.nodes[number];
      if (!if_small(run, node, quickly)) worker.undo(node, number, step);
    };
    for (Index number = run.block.number; number >= run.first_block(); --number) {
      const Block block(operands, number);
      note_height(operands, run, block.end);
      team.run(block.end - block.first, run.network.node_count,
               [&](Index phase, Index first, Index end, int worker) {
                 for (Index n = first; n < end; ++n)
                   undo(block.end - 1 - phase, n, workers[worker]);
               });
    }
    if (run.first_block() == 0) return note_height(operands, run, 0);
    address(operands) = adjoint.release();
  }

  // Takes ownership of the adjoint. Blocks pass its address in an operand that starts as zeros.
  static Kept take_adjoint(const Operands& operands) {
    return Kept(std::exchange(address(operands), nullptr));
  }

 private:
  static Adjoint<Number>*& address(const Operands& operands) {
    return *operands.get<Adjoint<Number>*>("adjoint");
  }

  // Recomputes the block's flows by destination, and returns the storage of their adjoint.
  static Kept replay(const Operands& operands, Run<Real>& run, const Team& team,
                     std::deque<NodeReverse<Real>>& workers) {
    Kept adjoint = take_adjoint(operands);
    const Index longest = operands.setting("longest_block");
    const bool has_table = operands.adjoints().length("inflows") > 0;
    if (!adjoint) adjoint = std::make_unique<Adjoint<Number>>(run, longest, has_table);
    adjoint->lend(run.composition, longest, run.network.senders);
    for (auto& worker : workers) worker.follow_destinations(operands, adjoint.get());
    // Under FIFO the history has every inflow, so a sender replays its block independently.
    const Block& block = run.block;
    const Index phases = run.composition.rule == Rule::kFifo ? 1 : block.end - block.first;
    team.run(phases, run.network.node_count, [&](Index phase, Index first, Index end, int worker) {
      for (Index n = first; n < end; ++n)
        workers[worker].replay(run.network.nodes[n], block.first + phase);
    });
    return adjoint;
  }

  // Sets `peak[1]` to the largest total absolute adjoint that the loss puts on any one curve, as
  // `sweep._growth` does.
  static void note_seeds(const Operands& operands, const Run<Real>& run) {
    const Index width = run.curves.width;
    const Real* d_counts = operands.adjoints().get<Real>("counts");
    std::vector<Real> totals(width);
    for (Index step = 0; step <= run.curves.steps; ++step) {
      for (Index k = 0; k < width; ++k) totals[k] += magnitude(d_counts[step * width + k]);
    }
    Real& most = operands.get<Real>("peak")[1];
    for (const Real& total : totals) most = greater(most, total);
  }

  // Raises `peak[0]` to the third largest absolute adjoint of a count at `time`, as `sweep._height`
  // does.
  static void note_height(const Operands& operands, const Run<Real>& run, Index time) {
    const Real* d_tally = operands.adjoints().get<Real>("tally");
    const Real* d_row = operands.adjoints().get<Real>("counts") + time * run.curves.width;
    Real largest[3] = {};
    for (Index k = 0; k < run.curves.width; ++k) {
      Real size = magnitude(d_tally[k] + d_row[k]);
      size = size >= 0 ? size : same<Real>(kInfinity<Real>);  // a NaN counts as infinite
      for (Real& rank : largest) size = lesser(size, std::exchange(rank, greater(rank, size)));
    }
    Real& peak = *operands.get<Real>("peak");
    peak = greater(peak, largest[2]);
  }
};

}  // namespace unsim
