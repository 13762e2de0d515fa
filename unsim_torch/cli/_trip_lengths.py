"""How long trips are on their routes, and how much route choice adds to that."""

from collections.abc import Sequence

import numpy as np

from unsim_torch._core.errors import warn
from unsim_torch._core.records import Route
from unsim_torch._layer.topology import FreeFlowPaths, choice_times
from unsim_torch.layer import TrafficLayer
from unsim_torch.scenario import Scenario

# Detours that add more than this share to the distance or the time draw a warning. It is about
# twice the distance that drivers add by avoiding queues.
_MUCH = 0.15


def route_lengths(scenario: Scenario, routes: Sequence[Route]) -> np.ndarray:
    """Each route's length (m). A route without links takes the free-flow path, or else is NaN."""
    length = {name: scenario.link(name).length for name in scenario.links}
    ends = [*dict.fromkeys(x.destination for x in routes if x.destination and not x.links)]
    paths = FreeFlowPaths(scenario, ends) if ends else None

    def of(route: Route) -> float:
        origin, destination, links, _ = route
        if not links and paths and destination and paths.exists(origin, destination):
            links = paths.links(origin, destination)
        return sum(length[link] for link in links) if links else np.nan

    return np.array([of(route) for route in routes])


def warn_of_detours(layer: TrafficLayer, driven: np.ndarray) -> None:
    """Warn if a logit sends trips far beyond their fastest paths. `driven` is (links,), veh m."""
    scenario, rule = layer.scenario, layer.routing
    if not any(about.option == "logit_scale" for about in rule.options().values()):
        return
    length = np.array([scenario.link(name).length for name in scenario.links])
    direct = _on_fastest_paths(layer) * length
    if not direct.any():
        return
    # A link takes at least a step, so loops over short links add more time than distance.
    pace = choice_times(scenario, stretched=True) / np.where(length > 0, length, np.inf)
    further, longer = driven.sum() / direct.sum() - 1, (driven @ pace) / (direct @ pace) - 1
    if max(further, longer) > _MUCH:
        loop_free = "--loop-free, " if getattr(rule, "loop_free", None) is False else ""
        warn(
            f"Detours add {further:.0%} to the distance and {longer:.0%} to the free-flow time: "
            f"vehicles drive {driven.sum() / 1000:,.1f} km, where their fastest free-flow paths "
            f"have {direct.sum() / 1000:,.1f} km. A logit spreads trips over all paths of similar "
            f"time, and over loops where links are short. Try --routing duo, {loop_free}or a "
            "larger --logit-scale."
        )


def _on_fastest_paths(layer: TrafficLayer) -> np.ndarray:
    """The vehicles on each link if every trip took its free-flow path: (links,)."""
    plan, scenario = layer._plan, layer.scenario
    periods = np.diff(np.minimum(scenario.demand_times, scenario.duration))
    trips = np.zeros((len(scenario.origins), len(plan.destinations)))
    trips[plan.network.od_origin, plan.network.od_destination] = scenario.demand_matrix() @ periods
    return FreeFlowPaths(scenario, plan.destinations).load(trips).sum(-1)
