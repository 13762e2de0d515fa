"""How long trips are on their routes, and how much route choice adds to that."""

from collections.abc import Sequence

import numpy as np

from unsim_torch._core.errors import warn
from unsim_torch._core.records import Route
from unsim_torch._layer.topology import FreeFlowPaths
from unsim_torch.layer import TrafficLayer
from unsim_torch.scenario import Scenario

_MUCH = 0.15  # Warn above this share of added distance. Avoiding queues adds about half as much.


def route_lengths(scenario: Scenario, routes: Sequence[Route]) -> np.ndarray:
    """Each route's length (m). A route without links takes the free-flow path, or else is NaN."""
    length = {name: scenario.link(name).length for name in scenario.links}
    ends = [*dict.fromkeys(x.destination for x in routes if x.destination and not x.links)]
    paths = FreeFlowPaths(scenario, ends) if ends else None

    def of(route: Route) -> float:
        origin, destination, links, _ = route
        if not links and paths and destination and paths.exists(origin, destination):
            links = tuple(x.outlink for x in paths.turns(origin, destination) if x.outlink)
        return sum(length[link] for link in links) if links else np.nan

    return np.array([of(route) for route in routes])


def warn_of_detours(layer: TrafficLayer, driven: float) -> None:
    """Warn if a logit sends trips much further than their fastest paths. `driven` is in m."""
    scenario, rule = layer.scenario, layer.routing
    if not any(about.option == "logit_scale" for about in rule.options().values()):
        return
    trips = scenario.demand_matrix() @ np.diff(np.minimum(scenario.demand_times, scenario.duration))
    lengths = route_lengths(scenario, [Route(*pair) for pair in scenario.od_pairs])
    direct = trips @ np.nan_to_num(lengths)
    if driven > (1 + _MUCH) * direct > 0:
        loop_free = "--loop-free, " if getattr(rule, "loop_free", None) is False else ""
        warn(
            f"Detours add {driven / direct - 1:.0%} to the distance: vehicles drive "
            f"{driven / 1000:,.1f} km, where their fastest free-flow paths have "
            f"{direct / 1000:,.1f} km. A logit spreads trips over all paths of similar time, and "
            f"over loops where links are short. Try --routing duo, {loop_free}or a larger "
            "--logit-scale."
        )
