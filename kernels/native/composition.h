// The sending flow by destination: the packets of `model/composition.py`, with a smaller history.
//
// A packet is the stock that the previous packet left behind, plus the inflow between the previous
// front and this one. Without FIFO the front is the present, so the packet is the link's content.
//
// The inflow of a link in a step is the flow through its first node times that link's shares. So
// the history needs only one row for each node and step, and the shares of each block.
#pragma once

#include <algorithm>
#include <cstdint>

#include "memory.h"
#include "network.h"

namespace unsim {

enum class Rule { kFifo, kMixed, kCumulative };

// A position in a sender's inflow: the fraction `lag` of a row before the end of row `edge - 1`.
template <typename Real>
struct Front {
  std::int32_t edge;
  Real lag;

  // The share of `row` that comes after the front.
  Real behind(Index row) const { return row < edge - 1 ? 0 : row == edge - 1 ? lag : 1; }
};

// The rows of inflow between two fronts, with a weight for each. A move back has negative weights.
template <typename Real>
struct Stretch {
  Front<Real> from, to;
  Index oldest;  // the sender's first row

  Index first() const { return std::max<Index>(std::min(from.edge, to.edge) - 1, oldest); }
  Index end() const { return std::max(from.edge, to.edge); }
  Real weight(Index row) const { return from.behind(row) - to.behind(row); }
};

// What a sender did in a step, which is enough to replay the flows by destination.
template <typename Real>
struct Passage {
  Front<Real> front;
  Real admitted;
  Real weight;   // the share of the packet that is offered
  bool is_free;  // the sender was not held up, and its front is where free flow puts it
};

static_assert(sizeof(Passage<float>) == 5 * sizeof(float));
static_assert(sizeof(Passage<double>) == 5 * sizeof(double));

// A link or an origin queue, as an inlink of its downstream node.
struct Sender {
  Index slot;
  Index receiver;  // a link's slot at its upstream node, or -1
  Index origin;    // an origin queue's position in the origins, or -1

  Sender(const Network& network, const Node& node, Index i)
      : slot(node.sender + i),
        receiver(network.receiver_of[slot]),
        origin(receiver < 0 ? node.origin : -1) {}

  bool is_origin() const { return receiver < 0; }
};

template <typename Real>
class Composition {
 public:
  using Row = Lanes<Real>*;

  const Rule rule;
  const Index vectors;  // the vectors in a row of destinations, or 0 without destinations
  const Timeline<Lanes<Real>> shares, volumes;
  const Timeline<Passage<Real>> passages;
  const Queue* const queues;  // by sender, in a run from a state
  Timeline<Lanes<Real>> inflows;
  Timeline<Lanes<Real>> stocks;  // the vehicles that each step of the block leaves on each sender

  Composition(const Operands& in, const Network& network, const Block& block)
      : rule(static_cast<Rule>(in.setting("composition"))),
        vectors(in.setting("columns") / kLanes<Real>),
        shares(in.timeline<Lanes<Real>>("shares")),
        volumes(in.timeline<Lanes<Real>>("volumes")),
        passages(in.timeline<Passage<Real>>("passages")),
        queues(in.get<Queue>("queues")),
        inflows(in.timeline<Lanes<Real>>("inflows")),
        network_(network),
        block_(block),
        edge_(in.get<std::int32_t>("edge")),
        block_of_(in.get<std::int32_t>("block_of")),
        edge_lag_(in.get<Real>("edge_lag")),
        first_fronts_(in.get<Real>("first_fronts")),
        queued_(in.get<Lanes<Real>>("queued")) {
    if (!vectors) return;
    const auto saved = in.timeline<Lanes<Real>>("stocks");
    first_stock_ = block.first == 0 ? in.get<Lanes<Real>>("present") : saved[block.number];
    stocks = {saved[block.number + 1], 1, 0};
    block_shares_ = shares[block.number];
  }

  // Whether the stocks at `step` are *settled*: they hold all vehicles up to `settled_front`.
  bool settles_at(Index step) const {
    return step == 0 || step == block_.stop ||
           (rule != Rule::kFifo && (step == block_.first || step == block_.end));
  }

  bool in_order(const Sender& sender) const { return rule == Rule::kFifo || sender.is_origin(); }

  Front<Real> present(const Sender& sender, Index step) const {
    if (sender.is_origin()) return {edge_[step], edge_lag_[step]};
    return {static_cast<std::int32_t>(step), 0};
  }

  // A state keeps the last step's front. Moving back to that front from the present would leave
  // rounding residue in the packet, and a trace of one destination can block a whole link.
  Front<Real> settled_front(const Sender& sender) const {
    const Index end = block_.end;
    const bool stays = queues && end == block_.stop && in_order(sender);
    return stays ? passages[end - 1][sender.slot].front : present(sender, end);
  }

  Stretch<Real> stretch(const Sender& sender, Index step, Front<Real> front) const {
    return {last_front(sender, step), front, oldest(sender)};
  }

  Index oldest(const Sender& sender) const {
    return queues ? -queues[sender.slot].counts.depth : 0;
  }

  Front<Real> last_front(const Sender& sender, Index step) const {
    if (step == 0 && first_fronts_) {
      const Real* front = first_fronts_ + 2 * sender.slot;
      return {static_cast<std::int32_t>(front[0]), front[1]};
    }
    return step == block_.first && settles_at(step) ? present(sender, step)
                                                    : passages[step - 1][sender.slot].front;
  }

  // Whether outflow reduces the stock. Under the paper's rule, a link's stock is its whole inflow.
  bool drains(const Sender& sender) const {
    return rule != Rule::kCumulative || sender.is_origin();
  }

  // The share of a packet that stays.
  Real retained(const Sender& sender, const Passage<Real>& passage) const {
    return drains(sender) ? 1 - passage.admitted * passage.weight : 1;
  }

  // The stock that the steps before `step` left on the sender, or null if it is empty.
  Row stock(const Sender& sender, Index step) const {
    const bool first = step == block_.first;
    if (first && settles_at(step)) return first_stock_ ? row(first_stock_, sender.slot) : nullptr;
    if (retained(sender, passages[step - 1][sender.slot]) == 0) return nullptr;
    return row(first ? first_stock_ : stocks[step - 1], sender.slot);
  }

  Row row(Row table, Index number) const { return table + number * vectors; }
  Row share(const Node& node, Index i, Index o) const {
    return row(block_shares_, node.share_row(i, o));
  }

  // Row `k` of a sender's inflow is `flow`, times `factor` unless that is null.
  struct Inflow {
    Row flow, factor;
  };

  Inflow inflow(const Sender& sender, Index k) const {
    if (k < 0) return {row(queued_, queues[sender.slot].row + k), nullptr};
    if (sender.is_origin()) return {row(volumes[k], sender.origin), nullptr};
    const Entrance& entrance = network_.entrances[sender.receiver];
    const Row factor = entrance.share < 0 ? nullptr : row(shares[block_of_[k]], entrance.share);
    return {row(inflows[k], entrance.row), factor};
  }

  // Writes the sender's packet in `step`, which holds the vehicles up to `front`.
  void gather(const Sender& sender, Index step, Front<Real> front, Row packet) const {
    const Stretch<Real> stretch = this->stretch(sender, step, front);
    Row base = stock(sender, step);
    for (Index k = stretch.first(), end = stretch.end(); k < end; ++k) {
      const Real weight = stretch.weight(k);
      if (weight == 0) continue;
      const Inflow early = inflow(sender, k);
      // In free flow a packet spans two rows, so two rows are added in one pass.
      const Inflow late = k + 1 < end ? inflow(sender, k + 1) : early;
      if (k + 1 < end && late.factor == early.factor) {
        const Real next = stretch.weight(++k);
        fill(packet, base, early.factor,
             [=](Index v) { return weight * early.flow[v] + next * late.flow[v]; });
      } else {
        fill(packet, base, early.factor, [=](Index v) { return weight * early.flow[v]; });
      }
      base = packet;
    }
    if (!base) std::fill_n(packet, vectors, Lanes<Real>{});
    if (base && base != packet) std::copy_n(base, vectors, packet);
  }

  // On a large network the rows come from main memory, so the next node's rows are prefetched.
  void prefetch(const Lanes<Real>* row) const {
    if (!row) return;
    const char* bytes = reinterpret_cast<const char*>(row);
    for (Index at = 0; at < vectors * kVectorBytes; at += 64) __builtin_prefetch(bytes + at, 0, 2);
  }

  // Prefetches the row that each of the node's packets will probably reach in `step`.
  void prefetch_packets(const Node& node, Index step) const {
    for (Index i = 0; i < node.senders && step > 0; ++i) {
      const Sender sender(network_, node, i);
      const Index next = passages[step - 1][sender.slot].front.edge;
      if (sender.is_origin() || next < 0 || next >= step) continue;
      const Inflow rows = inflow(sender, next);
      prefetch(rows.flow), prefetch(rows.factor);
    }
  }

  // Stores the part of a packet that did not leave, as the stock for the next step.
  void retain(const Sender& sender, Index step, const Lanes<Real>* packet) const {
    const Real stays = retained(sender, passages[step][sender.slot]);
    if (stays == 0) return;
    fill(row(stocks[step], sender.slot), nullptr, nullptr,
         [=](Index v) { return stays * packet[v]; });
  }

  // Writes the flow by destination through a node without bans.
  void merge(const Node& node, Index step, Row packets, Row through) const {
    if (!node.senders) std::fill_n(through, vectors, Lanes<Real>{});
    for (Index i = 0; i < node.senders; ++i) {
      const Real part = leaving(node, i, step);
      const Row packet = row(packets, i);
      fill(through, i ? through : nullptr, nullptr, [=](Index v) { return part * packet[v]; });
    }
  }

  // Whether the history holds the flow through the node, in place of each outlink's inflow.
  bool keeps_through(const Node& node) const {
    return network_.entrances[node.receiver].share >= 0;
  }

  Row entering(const Node& node, Index o, Index step) const {
    return row(inflows[step], network_.entrances[node.receiver + o].row);
  }

  // Writes the step's inflow of the node's outlinks. `spare` is one row to work in.
  void pass_on(const Node& node, Index step, Row packets, Row spare) const {
    if (!node.receivers) return;
    if (keeps_through(node)) return merge(node, step, packets, entering(node, 0, step));
    if (!node.has_bans) merge(node, step, packets, spare);
    for (Index o = 0; o < node.receivers; ++o) {
      const Row out = entering(node, o, step);
      for (Index i = 0; i < node.choices(); ++i) {
        const Real part = node.has_bans ? leaving(node, i, step) : 1;
        const Row flow = node.has_bans ? row(packets, i) : spare;
        fill(out, i ? out : nullptr, share(node, i, o), [=](Index v) { return part * flow[v]; });
      }
    }
  }

  Real leaving(const Node& node, Index i, Index step) const {
    const Passage<Real>& passage = passages[step][node.sender + i];
    return passage.admitted * passage.weight;
  }

  // out = base + factor * term(v), where a null base is 0 and a null factor is 1.
  template <typename Term>
  void fill(Row out, const Lanes<Real>* base, const Lanes<Real>* factor, Term term) const {
    const Index count = vectors;
    if (base && factor) {
      for (Index v = 0; v < count; ++v) out[v] = base[v] + factor[v] * term(v);
    } else if (base) {
      for (Index v = 0; v < count; ++v) out[v] = base[v] + term(v);
    } else if (factor) {
      for (Index v = 0; v < count; ++v) out[v] = factor[v] * term(v);
    } else {
      for (Index v = 0; v < count; ++v) out[v] = term(v);
    }
  }

 private:
  const Network& network_;
  const Block& block_;
  const std::int32_t *edge_, *block_of_;
  const Real *edge_lag_, *first_fronts_;
  const Row queued_;
  Row first_stock_ = nullptr, block_shares_ = nullptr;
};

}  // namespace unsim
