"""A scenario as numbers: its turns, its free-flow paths and the fractions they imply."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from unsim_kernels.layout.slots import Topology
from unsim_kernels.model import diagrams
from unsim_torch._core.errors import some, warn
from unsim_torch._core.records import Turn
from unsim_torch._core.turn_graph import turn_graph
from unsim_torch.scenario import Scenario


def exits(scenario: Scenario, fixed_turns: bool) -> list[str]:
    """Nodes where traffic may leave. With fixed turns, dead ends join the destinations."""
    if not fixed_turns:
        return scenario.destinations
    onward = {turn.inlink for turn in _moves(scenario)}
    ends = {scenario.link(name).to_node for name in scenario.links if name not in onward}
    return list(dict.fromkeys([*scenario.destinations, *(n for n in scenario.nodes if n in ends)]))


def list_turns(scenario: Scenario, destinations: list[str], routes: bool = False) -> list[Turn]:
    """Every permitted movement, by node, inlink (origins first) and outlink (exit last)."""
    turns = list(_moves(scenario, routes))
    ends = set(destinations)
    links = map(scenario.link, scenario.links)
    turns += [Turn(link.to_node, link.name, None) for link in links if link.to_node in ends]
    rank = {name: number for number, name in enumerate(scenario.links)}
    return sorted(
        turns,
        key=lambda turn: (
            scenario.node_index(turn.node),
            -1 if turn.inlink is None else rank[turn.inlink],
            len(rank) if turn.outlink is None else rank[turn.outlink],
        ),
    )


def number_topology(scenario: Scenario, destinations: list[str], turns: list[Turn]) -> Topology:
    node = {name: number for number, name in enumerate(scenario.nodes)}
    link: dict[str | None, int] = {name: number for number, name in enumerate(scenario.links)}
    link[None] = -1
    column: dict[str | None, int] = {name: number for number, name in enumerate(destinations)}
    records = [scenario.link(name) for name in scenario.links]
    return Topology(
        nodes=len(node),
        tail=[node[record.from_node] for record in records],
        head=[node[record.to_node] for record in records],
        length=[record.length for record in records],
        closed=frozenset(node[name] for name in node if not scenario.node(name).through),
        banned=frozenset((link[turn.inlink], link[turn.outlink]) for turn in scenario.banned_turns),
        origins=[node[name] for name in scenario.origins],
        destinations=[node[name] for name in destinations],
        od_origin=[scenario.origin_index(origin) for origin, _ in scenario.od_pairs],
        od_destination=[column.get(destination, 0) for _, destination in scenario.od_pairs],
        turns=[(node[turn.node], link[turn.inlink], link[turn.outlink]) for turn in turns],
    )


def choice_times(scenario: Scenario, stretched: bool = False) -> np.ndarray:
    """Each link's free-flow time as route choice sees it, or `stretched` to at least a step (s)."""
    links, dt = [scenario.link(name) for name in scenario.links], scenario.dt
    length, speed = np.array([(link.length, link.free_flow_speed) for link in links]).T
    ops = diagrams.Ops(np.where, lambda value, _: value)
    saved = 0 if stretched else diagrams.stretch(ops, length, {"free_flow_speed": speed}, dt)
    return np.maximum(length / speed, dt) - saved


class FreeFlowPaths:
    """Fastest paths on the empty network, by `choice_times`."""

    def __init__(
        self, scenario: Scenario, destinations: list[str], stretched: bool = False
    ) -> None:
        self._links, dt = [scenario.link(name) for name in scenario.links], scenario.dt
        self._start = {name: row for row, name in enumerate(scenario.origins, len(self._links))}
        self._column = {name: number for number, name in enumerate(destinations)}
        time = choice_times(scenario, stretched)
        nodes = [scenario.node_index(name) for name in destinations]
        self._time, self._next = turn_graph(scenario, scenario.origins).towards(nodes, time, dt)

    def exists(self, origin: str, destination: str) -> bool:
        return bool(self._next[self._column[destination], self._start[origin]] >= 0)

    def time(self, origin: str, destination: str) -> float:
        """The free-flow time of the fastest path in seconds, or inf if there is no path."""
        return float(self._time[self._column[destination], self._start[origin]])

    def most_links(self) -> int:
        """The largest number of links on a fastest path from an origin to a destination."""
        here, count = self._next[:, len(self._links) :], 0
        while (here >= 0).any():
            here, count = (
                np.where(here >= 0, np.take_along_axis(self._next, here, 1), -1),
                count + 1,
            )
        return count

    def beyond(self) -> np.ndarray:
        """The time from the end of each link to each destination: (links, destinations), s."""
        return self._time[:, : len(self._links)].T

    def reachable(self) -> np.ndarray:
        """Whether a vehicle on each link can get to each destination: (links, destinations)."""
        return np.isfinite(self.beyond())

    def leading(self) -> np.ndarray:
        """Whether each link is on a fastest path from somewhere: (links, destinations)."""
        used = np.zeros((len(self._links) + 1, len(self._next)), bool)
        used[self._next, np.arange(len(self._next))[:, None]] = True
        return used[:-1]

    def load(self, trips: np.ndarray) -> np.ndarray:
        """Assign `trips`, (origins, destinations), all or nothing: (links, destinations)."""
        load, (origin, column) = np.zeros((len(self._links), trips.shape[1])), trips.nonzero()
        here, weight = origin + len(self._links), trips[origin, column]
        while len(here):
            here = self._next[column, here]
            here, column, weight = (x[here >= 0] for x in (here, column, weight))
            np.add.at(load, (here, column), weight)
        return load

    def links(self, origin: str, destination: str | None) -> tuple[str, ...]:
        """The links of the fastest path, or none if there is no path."""
        return tuple(x.outlink for x in self.turns(origin, str(destination)) if x.outlink)

    def turns(self, origin: str, destination: str) -> Iterator[Turn]:
        onward, here, inlink = self._next[self._column[destination]], self._start[origin], None
        while (here := onward[here]) >= 0:
            link = self._links[here]
            yield Turn(link.from_node, inlink, link.name)
            inlink = link.name
        if inlink is not None:
            yield Turn(destination, inlink, None)


def default_fractions(scenario: Scenario, turns: list[Turn], paths: FreeFlowPaths) -> np.ndarray:
    """Turning fractions as set. Others follow the demand's free-flow paths, or else are equal."""
    load: dict[Turn, float] = defaultdict(float)
    volumes = scenario.demand_matrix() @ np.diff(scenario.demand_times)
    for (origin, destination), volume in zip(scenario.od_pairs, volumes, strict=True):
        for turn in () if destination is None else paths.turns(origin, destination):
            load[turn] += volume
    given = scenario.turning_fractions
    rows: dict[tuple[str, str | None], list[Turn]] = defaultdict(list)
    for turn in turns:
        rows[turn.node, turn.inlink].append(turn)
    unused = [turn for turn in given if turn.inlink is None and (turn.node, None) not in rows]
    if unused:
        warn(f"No trips start at {some(t.node for t in unused)}, so their fractions are not used.")
    fractions = dict(given)
    for row in rows.values():
        unset = [turn for turn in row if turn not in given]
        rest = max(1 - sum(given.get(turn, 0) for turn in row), 0)
        total = sum(load[turn] for turn in unset)
        fractions |= {t: rest * (load[t] / total if total else 1 / len(unset)) for t in unset}
    return np.array([fractions[turn] for turn in turns]).reshape(-1, 1)


def _moves(scenario: Scenario, routes: bool = False) -> Iterator[Turn]:
    """Permitted movements onto a link."""
    graph = turn_graph(scenario, scenario.origins, routes)
    nodes, links = scenario.nodes, scenario.links
    for row, outlink in zip(graph.before.tolist(), graph.after.tolist(), strict=True):
        inlink = links[row] if row < graph.links else None
        yield Turn(nodes[graph.head[row]], inlink, links[outlink])
