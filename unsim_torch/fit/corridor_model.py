"""A motorway corridor driven by its two end detectors and its ramps."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from unsim_torch._core.errors import some, unknown, warn
from unsim_torch._corridor.balance import SUSPECT, Gap, gaps, inferred_ramps
from unsim_torch._corridor.grid import filled, interval_of, mean, on_grid
from unsim_torch._corridor.layout import Layout, Ramp, find_layout, with_readings
from unsim_torch.diagram import Diagram
from unsim_torch.layer import TrafficLayer
from unsim_torch.nn.diagrams import link_features
from unsim_torch.observations import Detectors
from unsim_torch.routing import FixedTurns
from unsim_torch.scenario import Scenario

# An end detector is in free flow above the first share of the free-flow speed, and fully queued
# below the second.
_FREE, _QUEUED = 0.8, 0.55
_LARGEST_EXIT_SHARE = 0.95
_LARGEST_LOG_SCALE = 0.7
_LARGEST_SPEED_FACTOR = 1.25
_HIGHEST_LEVEL = 3.0  # Inferred off-ramp flows are at most this multiple of their usual values.
_CRAWL, _TRICKLE = 1.0, 1e-3  # These floors (m/s and veh/s) prevent division by zero.


class Readings(NamedTuple):
    """At a corridor's main-line detectors: (days, detectors, intervals) each.

    Attributes:
        flow: veh/s.
        speed: m/s.
    """

    flow: Tensor
    speed: Tensor


class Imbalance(NamedTuple):
    """How far the counts are from adding up between two neighbouring main-line detectors.

    Attributes:
        upstream: The id of the first detector.
        downstream: The id of the second.
        flow: veh/s, the mean flow at the second detector less the flow that the first detector and
            the counted ramps imply.
        share: The same as a share of the main line's flow.
        uncounted: The links of the ramps in between that have no detector.
        is_suspect: The share is beyond 15%, and the known ramps cannot explain it.
    """

    upstream: str
    downstream: str
    flow: float
    share: float
    uncounted: list[str]
    is_suspect: bool


class Corridor(nn.Module):
    """The main line between two detectors, simulated from them and from the ramps' counts.

    The module's parameters describe the boundaries, and the diagrams are an argument of `forward`.
    A day's own readings between the two ends are never an input to its simulation.
    `docs/diagrams.md` describes the boundary conditions.

    Args:
        scenario: A network that holds the corridor. It starts empty, so allow for a warm-up.
        data: From `read_corridor` or `read_detectors`. Each day is one entry of the batch.
        upstream: The id of the first detector. By default the main line's first.
        downstream: The id of the last one, likewise.
        exclude: Ids of faulty detectors.
        usual_days: The days whose free-flow speed the diagrams describe, and from which the flows
            of ramps without counts are inferred. By default all.

    Attributes:
        scenario: The main line alone. Diagrams are for its links.
        detectors: The main-line detectors in driving order, ends included.
        ramps: The ramps' detectors.
        imbalances: For each gap between two detectors, on the usual days.
        days: The label of each day.
        interval: Seconds that a reading covers.
        position: (detectors,), m from the corridor's start to the middle of each one's link.
        features: (links, 4 + detectors): `link_features` less their mean, and each detector's
            weight in a linear interpolation along the road.
    """

    imbalances: tuple[Imbalance, ...] = ()
    position: Tensor
    features: Tensor
    _usual_speed: Tensor
    _flow: Tensor
    _speed: Tensor
    _drive: Tensor
    _end_speed: Tensor
    _queued: Tensor
    _entering: Tensor
    _leaving: Tensor

    def __init__(
        self,
        scenario: Scenario,
        data: Detectors,
        *,
        upstream: str | int | None = None,
        downstream: str | int | None = None,
        exclude: Collection[str | int] = (),
        usual_days: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        first, last = (None if name is None else str(name) for name in (upstream, downstream))
        layout = find_layout(scenario, data, first, last, labels(exclude))
        self.days = list(data.counts.days)
        rows = self._rows(usual_days)
        known = with_readings(data.counts.select(days=[self.days[row] for row in rows]))
        if unseen := [name for name in layout.counted if name not in known]:
            warn(f"Ramp detectors {some(unseen)} count on no usual day, so they are inferred.")
            layout = find_layout(scenario, data, first, last, labels(exclude) + unseen)
        self.detectors, self.ramps = layout.detectors, layout.counted
        self.interval = interval_of(data.counts, self.detectors + self.ramps, scenario.duration)
        grid = self.interval, round(scenario.duration / self.interval)
        self._sites = [data.links[name] for name in self.detectors]
        ends = [self.detectors[0], self.detectors[-1]]

        counts = on_grid(data.counts, ends + self.ramps, *grid)
        counts[:, 2:] = _with_usual_days(counts[:, 2:], rows, self.ramps, self.days)
        drive = filled(counts, ends + self.ramps, self.days, "counts") / self.interval
        flow = on_grid(data.counts, self.detectors, *grid) / self.interval
        speed = on_grid(data.speeds, self.detectors, *grid)
        end_speed = filled(speed[:, [0, -1]], ends, self.days, "speeds")

        found = gaps(layout, flow[rows], drive[rows, 2:])
        self.imbalances = tuple(_imbalance(layout, gap) for gap in found)
        density = (flow / speed.clip(_CRAWL))[rows]
        inferred, usual_flow = inferred_ramps(layout, found, density, self.interval)
        drive = np.hstack([drive, np.broadcast_to(usual_flow, (len(drive), *usual_flow.shape))])
        ramps = [ramp for ramp in layout.ramps if ramp.detector is not None] + inferred

        self.scenario = road = _main_line(scenario, layout.links, ramps, grid[1])
        self.layer = TrafficLayer(road, FixedTurns())
        free = np.array([[road.link(data.links[name]).free_flow_speed] for name in ends])
        sides = np.zeros((2, len(layout.links), drive.shape[1]))
        for column, ramp in enumerate(ramps, 2):
            sides[int(ramp.entering), ramp.join, column] = 1
        # An inferred off-ramp flow is scaled by the day's arriving traffic over the usual traffic.
        for column, ramp in enumerate(inferred, 2 + len(self.ramps)):
            if not ramp.entering:
                arriving = drive[:, 0] + (sides[1] - sides[0])[: ramp.join].sum(0) @ drive
                level = arriving / arriving[rows].mean(0).clip(_TRICKLE)
                drive[:, column] *= level.clip(0, _HIGHEST_LEVEL)
        middle, position = layout.middles, layout.middles[layout.sites]
        weights = np.stack([np.interp(middle, position, one) for one in np.eye(len(position))], 1)
        own = link_features(road).numpy()
        for name, value in {
            "position": position,
            "features": np.hstack([own - own.mean(0), weights]),
            "_flow": flow,
            "_speed": speed,
            "_drive": drive,
            "_end_speed": end_speed,
            "_queued": ((_FREE - end_speed / free) / (_FREE - _QUEUED)).clip(0, 1),
            "_leaving": sides[0],
            "_entering": sides[1],
        }.items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float32), persistent=False)

        # These are the logarithms of `scales`, before a bound is applied.
        self.log_scale = nn.Parameter(torch.zeros(2 + len(self.ramps)))
        # This logit sets how much the entering flow is raised while the first detector is queued.
        self.pressure = nn.Parameter(torch.zeros(()))
        # This logit is the measured flow's weight in the exit's supply during a queue.
        self.trust = nn.Parameter(torch.zeros(()))
        free_speed = self._free_speed(rows).nanmean(0)
        self.register_buffer("_usual_speed", free_speed)
        # A node of the main line has the same index as the link that leaves it.
        self._origins = [road.node_index(name) for name in road.origins[1:]]

    @property
    def scales(self) -> Tensor:
        """Factors on the counts of the upstream end, the downstream end and then `ramps`."""
        return (_LARGEST_LOG_SCALE * (self.log_scale / _LARGEST_LOG_SCALE).tanh()).exp()

    def speed_factors(self, days: Sequence[str] | None = None) -> Tensor:
        """Each day's speed factor, (days,): the ends' uncongested speed over its usual value."""
        ratio = (self._free_speed(self._rows(days)) / self._usual_speed).nanmean(-1)
        return ratio.nan_to_num(1.0).clamp(1 / _LARGEST_SPEED_FACTOR, _LARGEST_SPEED_FACTOR)

    def measured(self, days: Sequence[str] | None = None) -> Readings:
        """What the detectors read, with NaN in the gaps. `days` are labels; by default all."""
        rows = self._rows(days)
        return Readings(self._flow[rows], self._speed[rows])

    def interpolated(self, days: Sequence[str] | None = None) -> Readings:
        """The baseline without a model: straight lines between the two ends' readings."""
        rows, x = self._rows(days), self.position[:, None]
        share = (x - x[0]) / (x[-1] - x[0])
        ends = self._drive[rows], self._end_speed[rows]
        return Readings(*(torch.lerp(end[:, :1], end[:, 1:2], share) for end in ends))

    def balance(self, days: Sequence[str] | None = None) -> Tensor:
        """Flow (veh/s) that the upstream end and the ramps imply: (days, detectors, intervals)."""
        sites = [self.scenario.link_index(name) for name in self._sites]
        return self._through(self._drive[self._rows(days)])[:, sites]

    def inputs(
        self, diagram: Diagram | None = None, days: Sequence[str] | None = None
    ) -> dict[str, Any]:
        """The keywords with which `layer` simulates `days`, to get the whole `Result`."""
        if diagram is None:
            names = "free_flow_speed", "capacity", "jam_density"
            diagram = Diagram.triangle(*map(self.layer.default, names))
        rows, links = self._rows(days), len(self.scenario.links)
        if diagram.flow.shape[-2:-1] != (links,):
            raise ValueError(
                f"diagram must be for the {links} links of corridor.scenario, got the shape "
                f"{tuple(diagram.flow.shape)}."
            )
        # Inferred flows come last, and have no factor.
        scales = nn.functional.pad(
            self.scales, (0, self._drive.shape[1] - len(self.scales)), value=1
        )
        flow, queued = self._drive[rows] * scales[:, None], self._queued[rows]

        # A detector in a queue measures supply, not demand, so the entering flow is raised there.
        entry = flow[:, 0] * (1 + queued[:, 0] * (self.pressure - 1.5).sigmoid())
        # With the measured flow as the exit's supply, counting errors would accumulate in the
        # queue. So the supply is the congested flow at the measured speed.
        supply = _congested_flow(
            diagram, self._end_speed[rows, 1] / self.speed_factors(days)[:, None]
        )
        supply = torch.lerp(supply, flow[:, 1], queued[:, 1] * self.trust.sigmoid())
        unlimited = flow.new_full((len(flow), links - 1, flow.shape[-1]), math.inf)
        # The first origin always has spare demand and the inflow capacity meters it, so traffic
        # that a queue turns away does not enter later.
        source = (2 * entry.detach().amax(-1, keepdim=True) + 1).expand_as(entry)
        return {
            "diagram": diagram,
            "demand": torch.cat([source[:, None], (self._entering @ flow)[:, self._origins]], 1),
            "inflow_capacity": torch.cat([entry[:, None], unlimited], 1),
            "outflow_capacity": torch.cat([unlimited, supply[:, None]], 1),
            "turning_fraction": self._fractions(flow),
        }

    def forward(
        self, diagram: Diagram | None = None, days: Sequence[str] | None = None
    ) -> Readings:
        """What the detectors would read on `days` with `diagram`, by default the scenario's."""
        result = self.layer(**self.inputs(diagram, days))
        on_sites = self.interval, self._sites
        speed = result.link_speed(*on_sites) * self.speed_factors(days)[:, None, None]
        return Readings(result.link_counts(*on_sites) / self.interval, speed)

    def _free_speed(self, rows: list[int]) -> Tensor:
        """(days, 2): each end's mean speed outside queues, or NaN if it is never outside one."""
        return torch.where(self._queued[rows] > 0, math.nan, self._end_speed[rows]).nanmean(-1)

    def _rows(self, days: Sequence[str] | None) -> list[int]:
        chosen = self.days if days is None else labels(days)
        for day in chosen:
            if day not in self.days:
                raise unknown("day", day, self.days)
        return [self.days.index(day) for day in chosen]

    def _through(self, flow: Tensor) -> Tensor:
        return flow[:, :1] + ((self._entering - self._leaving) @ flow).cumsum(1)

    def _fractions(self, flow: Tensor) -> Tensor:
        """Turning fractions, with each off-ramp's count over the flow implied upstream of it."""
        arriving = self._through(flow)[:, :-1].clamp(min=1e-3)
        share = ((self._leaving @ flow)[:, 1:] / arriving).clamp(max=_LARGEST_EXIT_SHARE)
        everybody = torch.ones_like(share[:, 0])
        share = torch.cat([share, everybody[:, None]], 1)
        rows = []
        for _, inlink, outlink in self.layer.turns:
            if inlink is None:
                rows.append(everybody * (outlink is not None))
            else:
                leave = share[:, self.scenario.link_index(inlink)]
                rows.append(leave if outlink is None else 1 - leave)
        return torch.stack(rows, 1)


def labels(names: Any) -> list[str]:
    """One name or several, as a list of text."""
    return [str(name) for name in ([names] if isinstance(names, str | int) else names)]


def _imbalance(layout: Layout, gap: Gap) -> Imbalance:
    ends = layout.detectors[gap.upstream], layout.detectors[gap.downstream]
    uncounted = [ramp.link for ramp in gap.uncounted]
    is_suspect = abs(gap.share) > SUSPECT and bool(layout.ramps) and not gap.is_explained
    return Imbalance(*ends, float(mean(gap.surplus)), gap.share, uncounted, is_suspect)


def _with_usual_days(
    counts: np.ndarray, usual_rows: list[int], ramps: list[str], days: list[str]
) -> np.ndarray:
    """The ramps' counts. A day without any counts gets the mean of the usual days."""
    silent = np.isnan(counts).all(-1, keepdims=True)
    for ramp in np.flatnonzero(silent.any((0, 2))):
        missed = some(day for day, lacks in zip(days, silent[:, ramp, 0], strict=True) if lacks)
        warn(f"Ramp detector {ramps[ramp]!r} has no counts on {missed}, so they are inferred.")
    return np.where(silent, mean(counts[usual_rows], 0), counts)


def _main_line(scenario: Scenario, names: list[str], ramps: list[Ramp], periods: int) -> Scenario:
    """A scenario of the main line alone, in which on-ramps are origins and off-ramps are exits."""
    links = [scenario.link(name) for name in names]
    road = Scenario(scenario.duration, scenario._dt)
    for node in map(scenario.node, [links[0].from_node, *(link.to_node for link in links)]):
        road.add_node(node.name, node.x, node.y)
    for link in links:
        road.add_link(*link[:7], lanes=link.lanes)
    for join in [0, *(ramp.join for ramp in ramps if ramp.entering)]:
        road.add_demand(links[join].from_node, None, 0, scenario.duration, flow=0)
    for ramp in ramps:
        if not ramp.entering:
            road.set_turning_fraction(links[ramp.join - 1].name, None, 0)
    road.set_turning_fraction(links[-1].name, None, 1)
    road.demand_times = np.linspace(0, scenario.duration, periods + 1).tolist()
    return road


def _congested_flow(diagram: Diagram, speed: Tensor) -> Tensor:
    """The flow at which a queue on the last link moves at `speed` (days, intervals)."""
    density, flow, slope = (
        x[..., -1, None, diagram.apex + 1 :]
        for x in (diagram.density, diagram.flow, diagram.slopes)
    )
    speed = speed[..., None]
    return (speed * (flow - slope * density) / (speed - slope)).amin(-1)
