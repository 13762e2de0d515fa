// The reverse of `composition.h`, for one node at a time. Names that start with d_ are adjoints.
#pragma once

#include <algorithm>
#include <vector>

#include "adjoint.h"
#include "step.h"

namespace unsim {

template <typename Real>
class ReverseComposition {
 public:
  using Row = Lanes<Real>*;

  // The adjoints of a packet's front lag and weight, which flow on to the cumulative counts.
  struct Scalars {
    Real lag = 0, weight = 0;
  };

  ReverseComposition(const Operands& operands, const Run<Real>& run, Step<Real>& step,
                     Adjoint<Real>* adjoint)
      : run_(run),
        flows_(run.composition),
        vectors_(flows_.vectors),
        step_(step),
        adjoint_(adjoint),
        d_inflows_(operands.adjoints().timeline<Lanes<Real>>("inflows")),
        d_volumes_(operands.adjoints().timeline<Lanes<Real>>("volumes")),
        d_shares_(operands.adjoints().get<Lanes<Real>>("shares")),
        d_present_(operands.adjoints().get<Lanes<Real>>("present")),
        d_queued_(operands.adjoints().get<Lanes<Real>>("queued")),
        d_remaining_(operands.adjoints().get<Lanes<Real>>("remaining")),
        wants_lags_(operands.adjoints().length("sending_lag") + operands.adjoints().length("lags") >
                    0),
        d_leaving_(run.network.degree()),
        rows_((run.network.degree() + 1) * vectors_) {}

  // Recomputes the stocks of the block's steps, and prepares the node's adjoints for the reverse.
  // Under FIFO one call replays all the steps.
  void replay(const Node& node, Index step) {
    const Block& block = run_.block;
    const bool fifo = flows_.rule == Rule::kFifo;
    for (Index i = 0; i < node.senders; ++i) {
      const Sender sender(run_.network, node, i);
      for (Index time = step; time < (fifo ? block.end - 1 : step + 1); ++time) {
        const Passage<Real>& passage = flows_.passages[time][sender.slot];
        if (fifo && flows_.retained(sender, passage) == 0) continue;
        flows_.gather(sender, time, passage.front, step_.packet(i));
        flows_.retain(sender, time, step_.packet(i));
      }
    }
    if (!fifo) flows_.pass_on(node, step, step_.packet(0), step_.spare());
    if (step > block.first) return;

    if (d_shares_) {
      std::fill_n(d_share(node, 0, 0), node.choices() * node.receivers * vectors_, Lanes<Real>{});
    }
    for (Index i = 0; i < node.senders && flows_.settles_at(block.end); ++i) {
      const Sender sender(run_.network, node, i);
      const Row d_stock = adjoint_->stock(sender.slot);
      if (block.end == block.stop) {
        std::copy_n(flows_.row(d_remaining_, sender.slot), vectors_, d_stock);
      }
      scatter(sender, block.end, flows_.settled_front(sender), d_stock);
    }
  }

  // Prefetches the rows that `undo_moves` will read.
  void prefetch_moves(const Node& node, Index step) const {
    if (node.receivers && flows_.keeps_through(node))
      flows_.prefetch(flows_.entering(node, 0, step));
    for (Index o = 0; o < node.receivers; ++o) flows_.prefetch(d_inflow(node.receiver + o, step));
  }

  // Prefetches the rows that `undo_packet` will add to.
  void prefetch_packets(const Node& node, Index step) const {
    for (Index i = 0; i < node.senders; ++i) {
      const Sender sender(run_.network, node, i);
      const Index edge = flows_.passages[step][sender.slot].front.edge;
      for (Index k = edge - 2; k < edge && edge > 1 && !sender.is_origin(); ++k) {
        flows_.prefetch(d_inflow(sender.receiver, k));
      }
    }
  }

  // Propagates the adjoint of the outlinks' inflow to the vehicles that leave each sender.
  // `d_entering` is the adjoint of each outlink's count, and then of the exit's count.
  void undo_moves(const Node& node, Index step, const Real* d_entering, bool by_turn) {
    const bool fifo = flows_.rule == Rule::kFifo;
    const bool merges = d_shares_ && node.receivers && !flows_.keeps_through(node);
    if (by_turn || merges || !fifo) step_.gather_packets(node, step);

    for (Index i = 0; i < node.choices(); ++i) {
      Row flow = step_.spare();
      if (node.has_bans && merges) {
        const Real part = flows_.leaving(node, i, step);
        const Row packet = step_.packet(i);
        flows_.fill(flow, nullptr, nullptr, [=](Index v) { return part * packet[v]; });
      } else if (merges) {
        flows_.merge(node, step, step_.packet(0), flow);
      } else if (node.receivers) {
        flow = flows_.entering(node, 0, step);
      }
      const Row d_flow = d_through(node, i);
      if (!node.receivers) std::fill_n(d_flow, vectors_, Lanes<Real>{});
      for (Index o = 0; o < node.receivers; ++o) {
        undo_outlink(node, i, o, d_inflow(node.receiver + o, step), d_entering[o], flow);
      }
      if (node.destination >= 0) {
        column<Real>(d_flow, node.destination) += d_entering[node.receivers];
      }
    }

    for (Index i = 0; i < node.senders; ++i) {
      d_leaving_[i] = 0;
      if (fifo && step_.passages[i].is_free) continue;
      const Sender sender(run_.network, node, i);
      const Row packet = step_.packet(i), d_flow = d_through(node, i);
      const Row d_stock = adjoint_->stock(sender.slot);
      const Real drains = flows_.drains(sender);
      Lanes<Real> total{};
      for (Index v = 0; v < vectors_; ++v) total += packet[v] * (d_flow[v] - drains * d_stock[v]);
      d_leaving_[i] = sum<Real>(total);
    }
  }

  // The adjoint of the share of sender `i`'s packet that leaves.
  Real d_leaving(Index i) const { return d_leaving_[i]; }

  // Propagates the adjoints of the leaving vehicles and the turn demands to the sender's inflow.
  Scalars undo_packet(const Node& node, Index i, Index step, const Claims<Real>* d_claims,
                      Real d_ending) {
    const Sender sender(run_.network, node, i);
    const Passage<Real>& passage = step_.passages[i];
    const Row d_turns = d_claims ? undo_turns(node, i, *d_claims, d_ending) : nullptr;
    const Row d_flow = d_through(node, i), d_packet = adjoint_->stock(sender.slot);
    const Real admitted = passage.admitted, weight = passage.weight;
    const Real stays = flows_.retained(sender, passage);

    Scalars d;
    if (!flows_.in_order(sender)) {
      d.weight = admitted * d_leaving_[i];
      if (d_turns) d.weight += dot<Real>(step_.packet(i), d_turns, vectors_);
    } else if (passage.front.edge > flows_.oldest(sender) &&
               (wants_lags_ || step_.sending[i].is_searched())) {
      // Moving the front later adds vehicles to this packet and removes them from the next one.
      const auto [flow, factor] = flows_.inflow(sender, passage.front.edge - 1);
      Lanes<Real> total{};
      for (Index v = 0; v < vectors_; ++v) {
        Lanes<Real> gain = admitted * (d_flow[v] - d_packet[v]);
        if (d_turns) gain += d_turns[v];
        total += gain * (factor ? flow[v] * factor[v] : flow[v]);
      }
      d.lag = -sum<Real>(total);
    }

    // In free flow no earlier step reads this adjoint, so it goes to a scratch row in the cache.
    const Real leaving = admitted * weight;
    const Row out = is_read_earlier(sender, step) ? d_packet : d_offer();
    if (stays != 0) {
      flows_.fill(out, nullptr, nullptr,
                  [=](Index v) { return leaving * d_flow[v] + stays * d_packet[v]; });
    } else {
      flows_.fill(out, nullptr, nullptr, [=](Index v) { return leaving * d_flow[v]; });
    }
    if (d_turns) flows_.fill(out, out, nullptr, [=](Index v) { return weight * d_turns[v]; });
    scatter(sender, step, passage.front, out);
    if (step == 0 && d_present_) {
      std::copy_n(d_packet, vectors_, flows_.row(d_present_, sender.slot));
    }
    return d;
  }

 private:
  Row d_through(const Node& node, Index i) const {
    return rows_.at((node.has_bans ? i + 1 : 1) * vectors_);
  }

  Row d_offer() const { return step_.spare(); }

  // Whether the previous step needs the adjoint of the stock that it left behind.
  bool is_read_earlier(const Sender& sender, Index step) const {
    if (wants_lags_ || flows_.rule != Rule::kFifo || step == 0) return true;
    return !flows_.passages[step - 1][sender.slot].is_free;
  }

  Row d_share(const Node& node, Index i, Index o) const {
    return flows_.row(d_shares_, node.share_row(i, o));
  }

  Row d_inflow(Index receiver, Index k) const {
    return d_inflows_ ? flows_.row(d_inflows_[k], receiver) : adjoint_->inflow(receiver, k);
  }

  // The adjoint of row `k` of a sender's inflow, or null if it is not needed.
  Row d_row_of(const Sender& sender, Index k) const {
    if (k < 0)
      return d_queued_ ? flows_.row(d_queued_, flows_.queues[sender.slot].row + k) : nullptr;
    if (!sender.is_origin()) return d_inflow(sender.receiver, k);
    return d_volumes_ ? flows_.row(d_volumes_[k], sender.origin) : nullptr;
  }

  void undo_outlink(const Node& node, Index i, Index o, Row d_row, Real d_count, Row flow) {
    const Row d_flow = d_through(node, i);
    const Row d_part = d_shares_ ? d_share(node, i, o) : nullptr;
    flows_.fill(d_flow, o ? d_flow : nullptr, flows_.share(node, i, o), [=](Index v) {
      const Lanes<Real> d_entered = d_row[v] + d_count;
      if (d_part) d_part[v] += flow[v] * d_entered;
      return d_entered;
    });
  }

  // The adjoint of the offered packet through its turn demands, or null if that adjoint is zero.
  Row undo_turns(const Node& node, Index i, const Claims<Real>& d_claims, Real d_ending) {
    const Row out = rows_.at(0), packet = step_.packet(i);
    Row found = nullptr;
    for (Index o = 0; o < node.receivers; ++o) {
      const Real d_turn = d_claims.turn(i, o), d_wanted = d_turn * step_.passages[i].weight;
      if (d_turn == 0) continue;
      const Row share = flows_.share(node, i, o);
      flows_.fill(out, found, nullptr, [=](Index v) { return d_turn * share[v]; });
      found = out;
      if (!d_shares_) continue;
      flows_.fill(d_share(node, i, o), d_share(node, i, o), nullptr,
                  [=](Index v) { return d_wanted * packet[v]; });
    }
    if (node.destination < 0 || d_ending == 0) return found;
    if (!found) std::fill_n(out, vectors_, Lanes<Real>{});
    column<Real>(out, node.destination) += d_ending;
    return out;
  }

  // The reverse of `Composition::gather`, except for the stock.
  void scatter(const Sender& sender, Index step, Front<Real> front, Row d_packet) {
    if (sender.is_origin() && !d_volumes_ && !d_queued_) return;
    const Stretch<Real> stretch = flows_.stretch(sender, step, front);
    const bool in_ring = !sender.is_origin() && !d_inflows_;
    for (Index k = stretch.end() - 1, first = stretch.first(); k >= first; --k) {
      const Real weight = stretch.weight(k);
      const bool stale = in_ring && k < adjoint_->oldest(sender.receiver);
      if (stale) adjoint_->oldest(sender.receiver) = static_cast<std::int32_t>(k);
      if (weight == 0 && !stale) continue;
      const Row d_row = d_row_of(sender, k);
      if (!d_row) continue;
      flows_.fill(d_row, stale ? nullptr : d_row, nullptr,
                  [=](Index v) { return weight * d_packet[v]; });
    }
  }

  const Run<Real>& run_;
  const Composition<Real>& flows_;
  const Index vectors_;
  Step<Real>& step_;
  Adjoint<Real>* adjoint_;
  const Timeline<Lanes<Real>> d_inflows_, d_volumes_;
  const Row d_shares_, d_present_, d_queued_, d_remaining_;
  const bool wants_lags_;
  std::vector<Real> d_leaving_;
  Scratch<Lanes<Real>> rows_;
};

}  // namespace unsim
