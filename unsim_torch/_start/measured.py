"""A start from measurements: densities, flows or speeds, and queues at the origins."""

import math
import weakref
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unsim_torch._layer import inputs as _inputs
from unsim_torch._layer.checks import check_range, refuse
from unsim_torch._layer.plan import Plan
from unsim_torch._layer.topology import FreeFlowPaths
from unsim_torch._start.columns import Start, largest
from unsim_torch.measures._curves import divide

_ROUNDING = 1e-6


class Usual(NamedTuple):
    """The default destination shares of the vehicles in a start, and the possible destinations."""

    on_links: Tensor  # (links, destinations)
    at_origins: Tensor  # (origins, destinations)
    from_links: Tensor  # (links, destinations) whether the destination can be reached
    from_origins: Tensor  # (origins, destinations) whether that OD pair exists and has a path
    in_groups: Tensor  # (lane groups, destinations) 1 for each link's group on the fastest path


_usual: "weakref.WeakKeyDictionary[Plan, Usual]" = weakref.WeakKeyDictionary()


def usual_mix(plan: Plan) -> Usual:
    if plan not in _usual:
        with torch.inference_mode(False):
            _usual[plan] = Usual(*map(torch.from_numpy, _find_usual(plan)))
    return _usual[plan]


def _find_usual(plan: Plan) -> tuple[np.ndarray, ...]:
    origin, destination = plan.network.od_origin, plan.network.od_destination
    paths, has_path = FreeFlowPaths(plan.scenario, plan.destinations), plan.has_path.numpy()
    trips = plan.scenario.demand_matrix() @ np.diff(plan.demand_times) * has_path
    wanted, pairs = np.zeros((2, len(plan.outline.origins), len(plan.destinations)))
    wanted[origin, destination], pairs[origin, destination] = trips, has_path
    popular = np.where(wanted.any(0), wanted.sum(0), _ROUNDING)
    reachable = paths.reachable()
    on_links = _first_with_any(
        paths.load(wanted), paths.load(pairs), paths.leading() * popular, reachable * popular
    )
    return on_links, _first_with_any(wanted, pairs), reachable, pairs > 0, _in_groups(plan)


def _in_groups(plan: Plan) -> np.ndarray:
    lanes = plan.lanes
    if lanes.split is None:
        return np.ones((len(lanes.groups), 1))
    time = FreeFlowPaths(lanes.scenario, plan.destinations).beyond()
    options = np.vstack([time, np.full(time.shape[1], np.inf)])[lanes.split.members]
    best = lanes.split.members[:, :1] + options.argmin(1)
    return (best[lanes.link] == np.arange(len(time))[:, None]).astype(float)


def _first_with_any(*weights: np.ndarray) -> np.ndarray:
    """Normalise each row of the first of `weights` in which that row is not all zero."""
    shares = np.zeros(weights[0].shape)
    for weight in reversed(weights):
        total = weight.sum(1, keepdims=True)
        np.divide(weight, total, out=shares, where=total > 0)
    return shares


def measured(
    plan: Plan, given: dict[str, Any], usual: Usual | None, jam_density: Tensor, like: Tensor
) -> Start:
    """Build a start from the arguments of `TrafficLayer.state_from` that are not `None`."""
    if isinstance(mix := given.pop("destinations", None), tuple) and len(mix) == 2:
        given["destinations"], given["destinations[1]"] = mix
    elif mix is not None:
        given["destinations"] = mix
    if mix is not None and usual is None:
        raise ValueError(f"{plan.routing} carries no destinations. Leave destinations out.")
    given = {name: _inputs.as_tensor(name, x, like) for name, x in given.items() if x is not None}
    for name, value in given.items():
        _inputs.check_shape(plan, name, value)
    jam_density = _inputs.as_tensor("jam_density", jam_density, like)
    _inputs.check_shape(plan, "jam_density", jam_density)
    batch, dtype = _inputs.batch_shape(given), _inputs.working_dtype([like, *given.values()])
    given = {name: value.to(dtype) for name, value in given.items()}
    checked = all(x.numel() and largest(x) is not None for x in (*given.values(), jam_density))
    for name, value in given.items() if checked else ():
        check_range(plan, name, value.detach())

    length = plan.length.to(like.device, dtype)
    density, flow = _density_and_flow(plan, given, length, checked)
    if checked:
        jammed = density > jam_density * (1 + _ROUNDING)
        cure = "which is above the link's jam density. Lower it, and check that it is in veh/m"
        refuse(plan, "density", density.detach(), jammed, cure)
    vehicles = (density * length)[..., None]
    queue = given.get("origin_queue", length.new_zeros(len(plan.outline.origins)))
    start = {
        "entered": vehicles,
        "left": torch.zeros_like(vehicles),
        "known": length.new_zeros(1, 1),
        "flow": flow[..., None].clone(),
        "waiting": queue[..., None].clone(),
    }
    if usual is not None:
        links = "destinations", "density", density, usual.on_links, usual.from_links
        origins = "destinations[1]", "origin_queue", queue, usual.at_origins, usual.from_origins
        start["mix"], queued = (_shares(plan, given, checked, *rows) for rows in (links, origins))
        start["order"] = start["mix"] * vehicles
        pairs = plan.outline.pair_origin, plan.outline.pair_destination
        start["waiting"] = (queued * queue[..., None])[..., list(pairs[0]), list(pairs[1]), None]
    elif checked:
        shut = ~torch.from_numpy(np.bincount(plan.network.od_origin, plan.has_path.numpy()) > 0)
        cure = "but no path leads from there. Set it to 0"
        refuse(plan, "origin_queue", queue.detach(), (queue > 0) & shut.to(queue.device), cure)
    if plan.lanes.split:
        start |= _by_group(plan, start, usual)
    return {name: value.expand(*batch, -1, -1) for name, value in start.items()}


def _by_group(plan: Plan, start: Start, usual: Usual | None) -> Start:
    """Put vehicles in their destination's lane group, or without destinations split by lanes."""
    like = start["entered"]
    link = torch.from_numpy(plan.lanes.link).to(like.device)
    share, found = torch.from_numpy(plan.lanes.share).to(like)[:, None], {}
    if usual is not None:
        chosen = usual.in_groups.to(like)
        mix, found["order"] = (start[name][..., link, :] * chosen for name in ("mix", "order"))
        share = mix.sum(-1, keepdim=True)
        found["mix"] = divide(mix, share, share > 0)
    entered, flow = like[..., link, :] * share, start["flow"][..., link, :]
    flow = torch.where(flow.isinf(), flow, flow.nan_to_num(posinf=0) * share)
    return found | {"entered": entered, "left": torch.zeros_like(entered), "flow": flow}


def _density_and_flow(
    plan: Plan, given: dict[str, Tensor], length: Tensor, checked: bool
) -> tuple[Tensor, Tensor]:
    density, flow, speed = (given.get(name) for name in ("density", "flow", "speed"))
    if density is not None and speed is not None and flow is None:
        return density, density * speed
    if density is None and speed is not None and flow is not None:
        if checked:
            cure = "so flow over speed gives no density. Pass density and flow instead"
            refuse(plan, "speed", speed.detach(), speed == 0, cure)
        return flow / speed, flow
    if speed is None and (density is not None or flow is None):
        density = torch.zeros_like(length) if density is None else density
        return density, torch.full_like(length, math.inf) if flow is None else flow
    raise ValueError(
        "Pass density alone, or any two of density, flow and speed: flow is density times speed."
    )


def _shares(
    plan: Plan,
    given: dict[str, Tensor],
    checked: bool,
    name: str,
    amount_name: str,
    amount: Tensor,
    usual: Tensor,
    reachable: Tensor,
) -> Tensor:
    """Normalise the weights `given[name]` to destination shares. `amount` is each row's traffic."""
    usual, reachable = usual.to(amount), reachable.to(amount.device)
    if checked:
        cure = "but no path leads from there to a destination. Set it to 0"
        refuse(plan, amount_name, amount.detach(), (amount > 0) & ~reachable.any(-1), cure)
    if name not in given:
        return usual
    weight = given[name]
    total = (weight * reachable).sum(-1, keepdim=True)
    if checked:
        used = amount[..., None] > 0
        cure = "but no path or no OD pair leads there. Set it to 0, as layer.usual_mix() has it"
        refuse(plan, name, weight.detach(), used & (weight > 0) & ~reachable, cure)
        cure = "but all its weights in destinations are 0. Give these vehicles a destination"
        refuse(plan, amount_name, amount.detach(), (used & (total == 0))[..., 0], cure)
    return divide(weight * reachable, total, total > 0, usual)
