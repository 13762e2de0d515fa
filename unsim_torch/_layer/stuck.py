"""The warning about vehicles that still wait at a closure when a run ends."""

import torch
from torch import Tensor

from unsim_torch._core.errors import some, warn
from unsim_torch._layer.plan import Plan

_LIMITS = ("inflow_capacity", "outflow_capacity", "node_capacity")
_LONG = 120.0  # s. A shorter closure may be a red light.
_FEW = 0.5  # vehicles


def warn_of_stuck(plan: Plan, inputs: dict[str, Tensor], curves: dict[str, Tensor]) -> bool:
    """Warn of vehicles that stand at a closure when the run ends, and say whether any do.

    `inputs` are those that were passed, and `curves` the kernels' outputs for a whole run.
    """
    given = {name: inputs.get(name, plan.defaults.get(f"given_{name}")) for name in _LIMITS}
    shut = {name: _long_shut(plan, x).cpu() for name, x in given.items() if x is not None}
    if not any(x.any() for x in shut.values()):
        return False
    scenario, steps = plan.scenario, min(round(_LONG / plan.settings.dt), plan.settings.steps)
    groups = [scenario.link(group.link) for group in plan.lanes.groups]
    heads = [scenario.node_index(link.to_node) for link in groups]
    heads += map(scenario.node_index, scenario.origins)
    left = torch.cat([curves["cum_out"], curves["departed"]], -2)[..., [-1 - max(steps, 1), -1]]
    waiting = (
        curves["cum_in"][..., -1] - curves["cum_out"][..., -1],
        curves["origin_queue"][..., -1],
    )
    standing = (torch.cat(waiting, -1) * (left.diff()[..., 0] < _FEW)).cpu()
    standing = standing.reshape(-1, len(heads)).amax(0)
    at_node = (
        torch.zeros(len(scenario.nodes)).to(standing).index_add(0, torch.tensor(heads), standing)
    )
    on_link = plan.lanes.by_link(standing[: len(groups), None])[:, 0]

    # If an outlink of a node is at a standstill, that jam may be what holds the node's vehicles.
    jammed = {
        link.from_node for link, x in zip(groups, standing.tolist(), strict=False) if x > _FEW
    }

    found: dict[str, tuple[int, str | None, Tensor]] = {}  # the node, the link and the vehicles
    for name, closed in shut.items():
        for row in closed.nonzero()[:, 0].tolist():
            if name == "node_capacity":
                found[f"node {scenario.nodes[row]!r}"] = row, None, at_node[row]
                continue
            link = scenario.link(plan.links[row])
            node = scenario.node_index(
                link.from_node if name == "inflow_capacity" else link.to_node
            )
            count = at_node[node] if name == "inflow_capacity" else on_link[row]
            if name != "inflow_capacity" or link.from_node not in jammed or not plan.routing.reacts:
                found[f"link {link.name!r}"] = node, link.name, count
    found = {place: x for place, x in found.items() if x[2] > _FEW}
    if found:
        # Several closures at one node may hold the same vehicles, which count only once.
        nodes, _, counts = zip(*found.values(), strict=True)
        held = torch.zeros_like(at_node).index_add(0, torch.tensor(nodes), torch.stack(counts))
        _say(plan, found, float(held.minimum(at_node).sum()))
    return bool(found)


def _long_shut(plan: Plan, limit: Tensor) -> Tensor:
    """Whether each row of `limit` is 0 for the last `_LONG` seconds, in any run of the batch."""
    periods = -int(-_LONG * limit.shape[-1] // plan.settings.duration)
    return (limit[..., -periods:] <= 0).all(-1).reshape(-1, limit.shape[-2]).any(0)


def _say(plan: Plan, found: dict[str, tuple[int, str | None, Tensor]], count: float) -> None:
    places, links = list(found), {link for _, link, _ in found.values()}
    where = ", ".join(places[:5]) + f" and {len(places) - 5:,} more" * (len(places) > 5)
    routes = plan.routes.routes if plan.routes else ()
    pairs = dict.fromkeys(route[:2] for route in routes if links.intersection(route.links))
    who = f" The routes of the OD pairs {some(pairs)} lead there." if pairs else ""
    cure = (
        "Drivers avoid a link whose inflow_capacity is 0, if they have another way."
        if plan.routing.reacts
        else f"{type(plan.routing).__name__} knows no detour. Use SmoothDUO() or Equilibrium()."
    )
    warn(
        f"{count:,.0f} vehicles are stuck at the closed {where} when the run ends, and others may "
        f"queue behind them.{who} {cure}"
    )
