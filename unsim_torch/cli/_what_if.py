"""The run with a table of changes, and how it differs from the base case."""

import itertools
from typing import NamedTuple

import numpy as np
import torch

from unsim_torch.io.changes import Change, changed_inputs
from unsim_torch.io.skims import zones_of
from unsim_torch.layer import TrafficLayer
from unsim_torch.plot._axes import array
from unsim_torch.result import Result

_DEPARTURES = 6  # Trips are timed at the middles of this many equal parts of the demand's span.


class ZoneChanges(NamedTuple):
    """Trips and their mean times, by the zone where they start."""

    zones: list[str]
    trips: np.ndarray  # (zones,) veh
    times: np.ndarray  # (2, zones) the mean trip time in the base and the changed case, s


def check_changes(layer: TrafficLayer, changes: list[Change]) -> dict[str, np.ndarray]:
    """Check that the layer's rule can take the changes, and return their `changed_inputs`."""
    scenario, rule = layer.scenario, layer.routing
    for x in changes:
        if x.kind == "toll" and "toll" not in rule.inputs:
            raise ValueError(
                f"{x.where}: a toll has no effect under --routing {rule.name}. Use --routing "
                "smooth or equilibrium."
            )
        if x.kind == "speed" and rule.is_iterated and x.end - x.first < scenario.steps:
            raise ValueError(
                f"{x.where}: under --routing {rule.name} a speed holds for the whole run. Leave "
                "its start and end empty, or use --routing smooth."
            )
    return changed_inputs(scenario, changes)


def run_changed(layer: TrafficLayer, changed: dict[str, np.ndarray]) -> Result:
    """Simulate the changed case. At each change of speed, the run resumes from its state."""
    like = layer.default("demand")
    inputs = {name: torch.from_numpy(value).to(like) for name, value in changed.items()}
    if (speeds := inputs.pop("free_flow_speed", None)) is None:
        return layer(**inputs)
    scenario, periods, state = layer.scenario, speeds.shape[1], None
    for period in speeds.diff().any(0).nonzero()[:, 0].tolist():
        until = (period + 1) * (scenario.steps // periods) * scenario.dt
        state = layer(**inputs, free_flow_speed=speeds[:, period], state=state, until=until).state
    return layer(**inputs, free_flow_speed=speeds[:, -1], state=state)


def zone_changes(layer: TrafficLayer, base: Result, changed: Result) -> ZoneChanges:
    """Trips are timed on their given routes, or else on the fastest ones."""
    scenario, given = layer.scenario, layer.routing.has_routes
    routes = layer.routes if given else []
    rows = routes or scenario.od_pairs
    edges = np.array(scenario.demand_times).clip(max=scenario.steps * scenario.dt)
    cuts = np.linspace(edges[0], edges[-1], _DEPARTURES + 1)
    overlap = np.array([np.diff(edges.clip(*span)) for span in itertools.pairwise(cuts)])
    trips = array(layer.default("route_demand" if given else "demand")) @ overlap.T
    row, part = np.nonzero(trips * np.array([x[1] is not None for x in rows])[:, None])
    origins, depart = [rows[k][0] for k in row], (cuts[part] + cuts[part + 1]) / 2
    zones, zone = zones_of(scenario, origins)
    if not zones:
        return ZoneChanges([], np.zeros(0), np.zeros((2, 0)))

    def total(run: Result) -> np.ndarray:
        if given:
            paths = [routes[k].links for k in row]
            times = run.path_travel_time(paths, depart, origin_wait=True, unfinished="estimate")
        else:
            ends = [str(rows[k][1]) for k in row]
            times = run.od_travel_time(origins, ends, depart, unfinished="estimate")
        return np.bincount(zone, trips[row, part] * array(times))

    count = np.bincount(zone, trips[row, part])
    return ZoneChanges(zones, count, np.array([total(base), total(changed)]) / count)
