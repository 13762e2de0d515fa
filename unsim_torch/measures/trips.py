"""The trips of virtual vehicles, which take up no room."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unsim_torch._core.errors import unknown
from unsim_torch.measures._expected import expected_arrival
from unsim_torch.measures._graph import graph_of
from unsim_torch.measures._probe import Probes, Queues
from unsim_torch.measures._run import Names, Numbers, Run, broadcast, first_where
from unsim_torch.measures._search import Goals, Trips, fastest_paths, find_goals
from unsim_torch.measures.routes import require_zones

Unfinished = Literal["inf", "estimate"]

_IN_TIME = 1e-6  # steps
_STRAGGLERS = 1e-3  # An expected time is finite if the chance of outlasting the run is below this.


class Trajectory(NamedTuple):
    """A virtual vehicle's way along a path.

    Attributes:
        time: (..., points), s. `inf` at points that it has not passed when the run ends.
        distance: (points,), m from the start of the path.
    """

    time: Tensor
    distance: Tensor


class TripMeasures(Run):
    """A trip that has not ended when the run does takes `inf` seconds, and has a zero gradient.

    So `times.isfinite()` is the mask of finished trips. `unfinished="estimate"` gives such a trip
    a finite time with a gradient instead: as if, from the end of the run, everything were open and
    the vehicles ahead left at capacity.
    """

    def path_travel_time(
        self,
        links: Names | Sequence[Names],
        depart: Numbers,
        *,
        origin_wait: bool = False,
        unfinished: Unfinished = "inf",
    ) -> Tensor:
        """Time from entering the first of `links` at `depart` (s) to leaving the last, s.

        Args:
            links: One path, or a list of P paths of any lengths.
            depart: Any shape S, which for a list of paths must broadcast with (P,).
            origin_wait: Start in the queue at the first link's tail, as `od_travel_time` does.
            unfinished: "inf" or "estimate", for trips that outlast the run.

        Returns:
            The times, of shape (..., *S), in s.
        """
        probes = Probes(self)
        paths, number = self._paths(probes, links, origin_wait)
        number, start = broadcast(paths=number, depart=self._when("depart", depart))
        base, (path, time) = _repeat(probes, number, start)
        arrival = probes.arrival(base, paths[path], time)
        return self._duration(arrival, start, self._in_time(arrival), unfinished)

    def od_travel_time(
        self, origin: Names, destination: Names, depart: Numbers, *, unfinished: Unfinished = "inf"
    ) -> Tensor:
        """Time by the path that arrives first, with the wait at the origin: (..., *S), s.

        `origin`, `destination` and `depart` (s) broadcast to a shape S. Any two nodes may be
        joined, and an int is a position in `scenario.nodes`. Tolls and given routes play no part:
        for the time along a route, use `path_travel_time`. A trip from a node to itself takes 0 s,
        but a call with only such trips is refused.
        """
        source, sink, start = self._ends(origin, destination, depart)
        moving = source != sink
        return self._fastest_times(source, sink, start, moving | ~moving.any(), unfinished)

    def skim(self, depart: Numbers, *, unfinished: Unfinished = "inf") -> Tensor:
        """`od_travel_time` between all zones: (..., *S, origins, destinations), s.

        `depart` (s) has any shape S. Rows and columns are `scenario.origins` and
        `scenario.destinations`. The time is 0 from a node to itself, and `inf` where no path leads.
        """
        scenario, start = self._plan.scenario, self._when("depart", depart)[..., None, None]
        origin, destination = (
            self._positions("node", names, len(scenario.nodes), scenario.node_index)
            for names in (scenario.origins, scenario.destinations)
        )
        graph = graph_of(self._plan, origin.device)
        least = graph.towards(destination, torch.ones_like(self._length))[0]
        is_far = least[:, graph.links + origin].T.isinf() & (origin[:, None] != destination)
        source, sink, start = torch.broadcast_tensors(origin[:, None], destination, start)
        times = self._fastest_times(source, sink, start, (source != sink) & ~is_far, unfinished)
        return torch.where(is_far, torch.inf, times)

    def expected_travel_time(
        self, origin: Names, destination: Names, depart: Numbers, *, unfinished: Unfinished = "inf"
    ) -> Tensor:
        """Mean time of a vehicle that chooses its way as the simulated ones do: (..., *S), s.

        At each node it takes the route shares of that moment, so the time responds to tolls and
        to the logit's scale. Arguments are as for `od_travel_time`. The trip is unfinished if its
        chance of outlasting the run is above 0.1%.
        """
        if not self._plan.routing.has_destinations:
            raise ValueError(
                f"{self._plan.routing} has no route choice to average. Use od_travel_time."
            )
        source, sink, start = self._ends(origin, destination, depart)
        if self._shares is not None:
            require_zones(self, source, sink)
        probes, goals, trips = self._trips(source, sink, start)
        arrival, late = trips.depart, trips.depart
        if len(arrival):
            arrival, late = expected_arrival(probes.run, probes, goals, trips)
        return self._duration(arrival, start, late <= _STRAGGLERS, unfinished)

    def fastest_path(self, origin: Names, destination: Names, depart: Numbers) -> list[Any]:
        """The link names of `od_travel_time`'s path, in lists nested like its result."""
        source, sink, start = self._ends(origin, destination, depart)
        probes, goals, trips = self._trips(source, sink, start)
        paths = np.empty(len(trips.start), object)
        for trip, rows in enumerate(fastest_paths(probes, goals, trips).tolist()):
            paths[trip] = [self._plan.lanes.groups[row].link for row in rows[1:] if row >= 0]
        return paths.reshape(probes.batch + start.shape).tolist()

    def trajectory(
        self, links: Names, depart: Numbers, *, points: int = 20, origin_wait: bool = False
    ) -> Trajectory:
        """When a vehicle passes the start of a path, and `points` evenly spaced places per link.

        `links` is one path. For `depart` (s) of shape S, the times are (..., *S, places).
        """
        if not isinstance(points, int) or not 1 <= points <= 1000:
            raise ValueError(f"points must be a whole number from 1 to 1000, got {points!r}.")
        probes, start = Probes(self), self._when("depart", depart)
        paths, number = self._paths(probes, links, origin_wait)
        if number.dim():
            raise ValueError("trajectory follows one path. Pass one list of links.")
        base, (time,) = _repeat(probes, start)
        ends = probes.walk(base, paths.expand(len(time), -1), time)[0][:, int(origin_wait) :]

        # Each place acts as the exit of a FIFO queue, whose curves are the inflow and N(t, x).
        road, path = probes.road, paths[0, int(origin_wait) :]
        hop = torch.arange(len(path), device=path.device).repeat_interleave(points)
        link = path[hop]
        share = torch.arange(1, points + 1).to(time).repeat(len(path)) / points
        where = link[:, None], road.grid()[1], share[:, None]
        free_time = road.free_times[..., link, :]
        tables = (
            road.cum_in[..., link, :],
            road.unhindered(*where),
            self._narrow(road.passed(*where)),
        )
        queues = Queues(
            tables[0].flatten(0, -2),
            tables[1].flatten(0, -2),
            tables[2].flatten(0, -2),
            (free_time * share[:, None]).flatten(0, -2),
            road.capacity[..., link].flatten(),
        )
        member = base // probes.graph.rows
        slot = member[:, None] * len(link) + torch.arange(len(link), device=link.device)
        passes = queues.front(slot.flatten(), ends[:, hop].flatten()).time.view(slot.shape)
        latest = ends[:, hop + 1] - (free_time.amin(-1) * (1 - share)).flatten()[slot]
        passes = torch.where((share == 1) | (latest < passes), latest, passes)

        times = torch.cat([ends[:, :1], passes], -1).cummax(-1).values
        times = torch.where(self._in_time(times), times * self.dt, torch.inf)
        distance = torch.nn.functional.pad((probes.run._length[link] / points).cumsum(0), (1, 0))
        shape = probes.batch + start.shape + distance.shape
        return Trajectory(self._narrow(times).reshape(shape), self._narrow(distance))

    def _in_time(self, arrival: Tensor) -> Tensor:
        return arrival <= self._steps + _IN_TIME

    def _duration(self, arrival: Tensor, start: Tensor, done: Tensor, unfinished: str) -> Tensor:
        if unfinished not in ("inf", "estimate"):
            raise unknown("value of unfinished", unfinished, ["inf", "estimate"])
        shape = self.cum_in.shape[:-2] + start.shape
        seconds = self._narrow((arrival.reshape(shape) - start) * self.dt)
        if unfinished == "estimate":
            return seconds
        return torch.where(done.reshape(shape), seconds, torch.inf)

    def _paths(self, probes: Probes, links: Any, origin_wait: bool) -> tuple[Tensor, Tensor]:
        """Paths as (P, most rows) padded with -1, and their numbers: () for one, or (P,)."""
        listed = links.tolist() if hasattr(links, "tolist") else links
        listed = list(listed) if _is_sequence(listed) else [listed]
        many = bool(listed) and all(map(_is_sequence, listed))
        found = [self._links(path) for path in (listed if many else [listed])]
        if any(path.dim() != 1 or len(path) == 0 for path in found):
            raise ValueError("A path is a list of one or more links, and links is one or a list.")
        paths = torch.nn.utils.rnn.pad_sequence(found, batch_first=True, padding_value=-1)
        graph, before, after = graph_of(self._plan, paths.device), paths[:, :-1], paths[:, 1:]
        wrong = (after >= 0) & ~graph.permits(before, after)
        if wrong.any():
            first, second = (self._plan.links[first_where(wrong, x)] for x in (before, after))
            raise ValueError(
                f"No vehicle can go from link {first!r} to link {second!r}: they do not meet, the "
                "turn is banned, or the node has through=False. List the path's links in order."
            )
        if self._plan.lanes.split:
            names = ([self._plan.links[link] for link in path.tolist()] for path in found)
            found = [paths.new_tensor(self._plan.lanes.path(path)) for path in names]
            paths = torch.nn.utils.rnn.pad_sequence(found, batch_first=True, padding_value=-1)
        if origin_wait:
            graph = probes.graph
            starts = graph.before >= graph.links
            tail = graph.before[starts][graph.after[starts].argsort()]
            paths = torch.cat([tail[paths[:, :1]], paths], 1)
        number = torch.arange(len(paths), device=paths.device)
        return paths, number if many else number[0]

    def _fastest_times(
        self, source: Tensor, sink: Tensor, start: Tensor, timed: Tensor, unfinished: str
    ) -> Tensor:
        """The times of the trips that are `timed`, and 0 for the others."""
        probes, goals, trips = self._trips(source[timed], sink[timed], start[timed])
        arrival = probes.arrival(trips.base, fastest_paths(probes, goals, trips), trips.depart)
        times = self._duration(arrival, start[timed], self._in_time(arrival), unfinished)
        place = timed.flatten().cumsum(0) * timed.flatten()
        return torch.nn.functional.pad(times, (1, 0))[..., place].reshape(
            probes.batch + timed.shape
        )

    def _ends(self, origin: Names, destination: Names, depart: Numbers) -> tuple[Tensor, ...]:
        """The trips' end nodes as positions and their departures in steps, in one shape."""
        scenario = self._plan.scenario
        count = len(scenario.nodes)
        return broadcast(
            origin=self._positions("node", origin, count, scenario.node_index),
            destination=self._positions("node", destination, count, scenario.node_index),
            depart=self._when("depart", depart),
        )

    def _trips(self, source: Tensor, sink: Tensor, start: Tensor) -> tuple[Probes, Goals, Trips]:
        nodes = self._plan.scenario.nodes
        if (same := first_where(source == sink, source)) is not None:
            raise ValueError(
                f"A trip from node {nodes[same]!r} to itself uses no link. Leave it out."
            )
        probes = Probes(self)
        sinks, goal = sink.unique(return_inverse=True)
        goals, row = find_goals(probes, sinks), probes.graph.links + source
        cut_off = goals.least[goal, row].isinf()
        if cut_off.any():
            first, second = (nodes[first_where(cut_off, x)] for x in (source, sink))
            raise ValueError(
                f"No path leads from node {first!r} to node {second!r}. Check the links' "
                "directions, banned turns and nodes with through=False."
            )
        base, columns = _repeat(probes, row, goal, start)
        return probes, goals, Trips(base, *columns)


def _is_sequence(value: Any) -> bool:
    return (
        hasattr(value, "__iter__") and not isinstance(value, str) and getattr(value, "ndim", 1) > 0
    )


def _repeat(probes: Probes, *columns: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Repeat the trips for each batch member. Return each trip's first slot, and the columns."""
    base = torch.arange(probes.members, device=columns[0].device) * probes.graph.rows
    repeated = [column.flatten().repeat(probes.members) for column in columns]
    return base.repeat_interleave(columns[0].numel()), repeated
