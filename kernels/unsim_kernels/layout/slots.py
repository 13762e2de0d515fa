"""Static topology, laid out so that a reshape groups the links by node.

Nodes are grouped into a few classes of similar degree, and padded to the class's degree. Inlinks
and origin queues get *sender* slots, outlinks get *receiver* slots. In every table of link
numbers, the number of links stands for "no link".
"""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from unsim_kernels.layout.by_node import ByNode, list_by_node
from unsim_kernels.layout.choices import Choices, list_choices
from unsim_kernels.layout.classes import NodeClass, Table
from unsim_kernels.layout.junctions import Junctions, MovementSlots, place_movements

# The overhead of one more node class, in operations and compile time, as array elements per step.
_CLASS_COST = 50_000
_CLASS_COST_SHARE = 0.04


class Passages(NamedTuple):
    """Each turn that each given route takes, its start and its end included."""

    route: Table
    turn: Table  # position in the turns
    lag: Table  # steps from the departure to the turn, in free flow


class Topology(NamedTuple):
    """A network as indices. In a turn, inlink -1 is the origin queue and outlink -1 the exit."""

    nodes: int
    tail: Sequence[int]
    head: Sequence[int]
    length: Sequence[float]
    closed: frozenset[int]  # nodes that nobody may pass
    banned: frozenset[tuple[int, int]]  # (inlink, outlink)
    origins: Sequence[int]
    destinations: Sequence[int]
    od_origin: Sequence[int]  # positions in `origins`
    od_destination: Sequence[int]  # positions in `destinations`
    turns: Sequence[tuple[int, int, int]]  # (node, inlink, outlink)
    passages: Passages | None = None  # if given, `od_origin` has an entry for each route
    junctions: Junctions = Junctions()


class Graph(NamedTuple):
    """The shortest-path graph. Its *places* are nodes, copied for inlinks with banned turns."""

    options: Table  # (places, O) the links that may be taken next
    destination: Table  # (places,) position in the destinations, or -1
    head: Table  # (links + 1,) the place at the end of each link
    inlinks: Table  # (places, I) the links that end there


class Routes(NamedTuple):
    """The `Passages` with turn slots for turns, and two tables by turn slot."""

    route: Table
    turn: Table
    lag: Table
    sender: Table  # the slot from which the turn is made
    even: Table  # equal fractions over the sender's turns that some route uses


class Network(NamedTuple):
    classes: tuple[NodeClass, ...]
    graph: Graph
    by_node: ByNode
    length: Table  # (links,)
    sender_of: Table  # (links + origins,) slot of each link, then of each origin queue
    receiver_of: Table  # (links,)
    sender: Table  # (senders,) link, or links + origin, or links + origins for padding
    receiver: Table  # (receivers,) link
    exit_of: Table  # (destinations,) position among the classes' nodes
    turn_of: Table  # (turns,) position among the classes' turn slots
    tail: Table  # (links,) position among the classes' nodes
    head: Table
    tail_origin: Table  # (links,) the origin at the link's tail, or the number of origins
    head_origin: Table  # (links,)
    od_origin: Table
    od_destination: Table
    routes: Routes | None
    junctions: Junctions
    movement_slots: MovementSlots | None
    choices: Choices | None = None

    def with_choices(self) -> "Network":
        """Add the tables that only an equilibrium and a gap need."""
        graph = self.graph
        tables = self.classes, self.by_node, graph.options, graph.inlinks, self.sender_of
        return self._replace(choices=list_choices(*tables))


def build_network(topology: Topology) -> Network:
    """Lay a topology out in slots."""
    links, origins = len(topology.tail), len(topology.origins)
    origin_at = np.full(topology.nodes, origins)
    origin_at[list(topology.origins)] = np.arange(origins)
    destination_at = np.full(topology.nodes, -1)
    destination_at[list(topology.destinations)] = np.arange(len(topology.destinations))

    senders = [[links + r] if r < origins else [] for r in origin_at]
    outlinks: list[list[int]] = [[] for _ in senders]
    for link, (tail, head) in enumerate(zip(topology.tail, topology.head, strict=True)):
        outlinks[tail].append(link)
        senders[head].append(link)
    with_bans = {topology.head[inlink] for inlink, _ in topology.banned}
    shapes = [
        (node in with_bans, max(len(senders[node]), 1), max(len(outlinks[node]), 1))
        for node in range(topology.nodes)
    ]
    turn_number = {turn: number for number, turn in enumerate(topology.turns)}

    classes, slots = [], []
    for nodes in _group(shapes, len(topology.destinations)):
        sender = _pad([senders[node] for node in nodes], links + origins)
        outlink = _pad([outlinks[node] for node in nodes], links)
        allowed = (outlink < links)[:, None, :]
        if with_bans.intersection(nodes):
            allowed = allowed.repeat(sender.shape[1], axis=1)
        turn = np.full((sender.shape[1], outlink.shape[1] + 1, len(nodes)), len(turn_number))
        for n, node in enumerate(nodes):
            for i, slot in enumerate(senders[node]):
                inlink = slot if slot < links else -1
                for o, out in (*enumerate(outlinks[node]), (-1, -1)):
                    turn[i, o, n] = turn_number.get((node, inlink, out), len(turn_number))
                    if (inlink, out) in topology.banned:
                        allowed[n, i, o] = False
        origin = origin_at[nodes]
        slots.append(sender)
        classes.append(
            NodeClass(
                _ints(nodes),
                _ints(np.minimum(sender, links)),
                outlink,
                allowed,
                _ints(origin) if (origin < origins).any() else None,
                _ints(destination_at[nodes]),
                _ints(turn),
            )
        )

    sender, receiver = _flat(slots), _flat(group.outlink for group in classes)
    node_of = _positions(_flat(group.node for group in classes), topology.nodes)
    sender_of, receiver_of = _positions(sender, links + origins), _positions(receiver, links)
    turn_of = _positions(_flat(group.turn for group in classes), len(turn_number))
    movements = topology.junctions.movements
    return Network(
        classes=tuple(classes),
        graph=_graph(topology, outlinks, destination_at),
        length=np.asarray(topology.length, dtype=float),
        by_node=list_by_node(classes, sender_of, receiver_of),
        sender_of=sender_of,
        receiver_of=receiver_of,
        sender=sender,
        receiver=receiver,
        exit_of=node_of[list(topology.destinations)],
        turn_of=turn_of,
        tail=node_of[list(topology.tail)],
        head=node_of[list(topology.head)],
        tail_origin=_ints(origin_at[list(topology.tail)]),
        head_origin=_ints(origin_at[list(topology.head)]),
        od_origin=_ints(topology.od_origin),
        od_destination=_ints(topology.od_destination),
        routes=topology.passages and _routes(topology.passages, classes, turn_of),
        junctions=topology.junctions,
        movement_slots=movements and place_movements(movements, classes, sender_of, turn_of),
    )


def _routes(passages: Passages, classes: list[NodeClass], turn_of: np.ndarray) -> Routes:
    senders, first = [], 0
    for group in classes:
        slots = first + np.arange(group.inlink.size).reshape(group.inlink.shape)
        senders.append(np.broadcast_to(slots.T[:, None], group.turn.shape))
        first += slots.size
    sender, turn = _ints(_flat(senders)), turn_of[passages.turn]
    used = np.bincount(turn, minlength=len(sender)) > 0
    even = used / np.bincount(sender, used)[sender].clip(min=1)
    return Routes(passages.route, turn, passages.lag, sender, even)


def _group(shapes: list[tuple[bool, int, int]], destinations: int) -> list[list[int]]:
    """Cut the nodes, sorted by degree, into the classes that make a step cheapest."""

    def size(node: int) -> tuple[bool, int, tuple[bool, int, int]]:
        return shapes[node][0], max(shapes[node][1:]), shapes[node]

    runs = [list(run) for _, run in groupby(sorted(range(len(shapes)), key=size), key=size)]

    def work(chosen: list[list[int]]) -> float:
        bans, ins, outs = np.max([shapes[run[0]] for run in chosen], axis=0)
        per_node = (ins + outs + ins * outs * (1 if bans else 0.25)) * (destinations + 8)
        return float(per_node * sum(map(len, chosen)))

    overhead = max(_CLASS_COST, _CLASS_COST_SHARE * sum(work([run]) for run in runs))
    best: list[tuple[float, list[list[int]]]] = [(0.0, [])]
    for end in range(1, len(runs) + 1):
        costs = [best[cut][0] + work(runs[cut:end]) + overhead for cut in range(end)]
        cut = int(np.argmin(costs))
        best.append((costs[cut], [*best[cut][1], sorted(n for run in runs[cut:end] for n in run)]))
    return best[-1][1]


def _graph(topology: Topology, outlinks: list[list[int]], destination_at: np.ndarray) -> Graph:
    places: dict[tuple[int, tuple[int, ...]], int] = {}
    head: list[int] = []
    for link, node in enumerate(topology.head):
        onward = [] if node in topology.closed else outlinks[node]
        options = tuple(out for out in onward if (link, out) not in topology.banned)
        head.append(places.setdefault((node, options), len(places)))
    inlinks: list[list[int]] = [[] for _ in places]
    for link, place in enumerate(head):
        inlinks[place].append(link)
    return Graph(
        _pad([options for _, options in places], len(head)),
        _ints([destination_at[node] for node, _ in places]),
        _ints([*head, 0]),
        _pad(inlinks, len(head)),
    )


def _pad(rows: Sequence[Sequence[int]], fill: int) -> np.ndarray:
    table = np.full((len(rows), max(1, *map(len, rows))), fill, dtype=np.int32)
    for number, row in enumerate(rows):
        table[number, : len(row)] = row
    return table


def _positions(slots: np.ndarray, count: int) -> np.ndarray:
    """Where each of 0 .. count - 1 stands in `slots`."""
    return _ints(np.argsort(slots, kind="stable")[:count])


def _flat(tables: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([table.ravel() for table in tables])


def _ints(values: Any) -> np.ndarray:
    return np.asarray(values, dtype=np.int32)
