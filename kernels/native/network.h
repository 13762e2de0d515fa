// The network and the clock, as `layout/by_node.py` and `layout/clock.py` lay them out.
#pragma once

#include <algorithm>
#include <cstdint>

#include "operands.h"

namespace unsim {

struct Node {
  std::int32_t sender, senders;      // first sender slot and count; an origin queue is first
  std::int32_t receiver, receivers;  // first receiver slot and count
  std::int32_t origin, destination;  // positions in the origins and destinations, or -1
  std::int32_t share, has_bans;      // its first row of shares; with bans each sender has its own
  std::int32_t turn, turn_columns, turn_stride;

  Index share_row(Index i, Index o) const { return share + (has_bans ? i * receivers : 0) + o; }
  Index choices() const { return has_bans ? senders : 1; }

  // Outlink `receivers` is the exit.
  Index turn_slot(Index i, Index o) const {
    return turn + (i * turn_columns + (o < receivers ? o : turn_columns - 1)) * turn_stride;
  }
};

// A link, found by its receiver slot.
struct Entrance {
  std::int32_t sender;  // the link's sender slot at its downstream node
  std::int32_t row;     // the row that holds a step's inflow by destination
  std::int32_t share;   // the row of shares that multiplies that inflow, or -1
};

struct Network {
  const Node* nodes;
  const Entrance* entrances;
  const std::int32_t* receiver_of;  // by sender slot, the link's receiver slot, or -1
  Index node_count, senders, receivers;

  explicit Network(const Operands& in)
      : nodes(in.get<Node>("nodes")),
        entrances(in.get<Entrance>("entrances")),
        receiver_of(in.get<std::int32_t>("receiver_of")),
        node_count(in.length("nodes")),
        senders(in.length("receiver_of")),
        receivers(in.length("entrances")) {}

  // The most senders or receivers of any node.
  Index degree() const {
    std::int32_t most = 1;
    for (Index n = 0; n < node_count; ++n) {
      most = std::max({most, nodes[n].senders, nodes[n].receivers});
    }
    return most;
  }
};

// The steps `first` to `end`, which share their routes, within a run of `stop` steps.
struct Block {
  Index number, stop, first, end;

  Block(const Operands& in, Index block)
      : number(block),
        stop(in.get<std::int32_t>("window")[1] - in.get<std::int32_t>("window")[0]),
        first(in.get<std::int32_t>("blocks")[number]),
        end(in.get<std::int32_t>("blocks")[number + 1]) {}
};

// The `depth` entries of a curve before time 0, which are contiguous and end just before `last`.
struct Past {
  std::int32_t last, depth;
};

// A sender's inflow before time 0: its counts, and one past its last row in the table "queued".
struct Queue {
  Past counts;
  std::int32_t row;
};

// Where one cumulative count lies in the flat table of counts. It is constant before its start.
struct Curve {
  Index base, stride;
  const Past* past = nullptr;

  Index oldest() const { return past ? -past->depth : 0; }

  Index at(Index time) const {
    if (__builtin_expect(time >= 0, 1)) return base + time * stride;
    return past ? past->last + std::max(time, oldest()) : base;
  }
};

// The layout of the table of counts: see `layout/history.py`.
struct Curves {
  Index receivers, senders, nodes, width, steps, origins;
  const Past* pasts;  // by column, in a run from a state

  Curves(const Operands& in, const Network& network)
      : receivers(network.receivers),
        senders(network.senders),
        nodes(network.node_count),
        width(in.setting("width")),
        steps(in.length("edge") - 1),
        origins(in.setting("origins")),
        pasts(in.get<Past>("pasts")) {}

  Curve column(Index number) const { return {number, width, pasts ? pasts + number : nullptr}; }
  Curve cum_in(Index receiver) const { return column(receiver); }
  Curve cum_out(Index sender) const { return column(receivers + sender); }
  Curve arrived(Index node) const { return {receivers + senders + node, width}; }
  Curve turned(Index slot) const { return column(receivers + senders + nodes + slot); }
  bool records_turns() const { return width > receivers + senders + nodes; }

  Curve demand_by_step(Index origin) const { return {(steps + 1) * width + origin, origins}; }
  Curve demand_by_edge(Index origin) const {
    return {(steps + 1) * (width + origins) + origin, origins};
  }
};

}  // namespace unsim
