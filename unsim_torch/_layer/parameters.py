"""Learned inputs that stay physical, whatever an optimizer does to them."""

import torch
from torch import Tensor, nn

from unsim_torch._layer import inputs
from unsim_torch._layer.input_table import INPUTS
from unsim_torch._layer.plan import Plan

_LOG_RANGE = 10.0  # A positive value stays within a factor exp(_LOG_RANGE) of its start.
_LEAST_SLACK = 1e-4  # the least speed * jam_density / capacity - 1, which float32 still resolves
_FARTHEST = 1e9  # This bound on a parameter keeps every count far from float32's overflow.
_DEMANDS = ("demand", "route_demand")


def new_parameters(plan: Plan, names: list[str]) -> nn.ParameterDict:
    """One parameter per input. Zero stands for the scenario's value."""
    for name in names:
        inputs.check_name(plan, name)
    inputs.check_triangle(names)
    inputs.check_demand(names)
    return nn.ParameterDict(
        {name: nn.Parameter(torch.zeros(plan.defaults[name].shape)) for name in names}
    )


def physical(plan: Plan, raw: dict[str, Tensor]) -> dict[str, Tensor]:
    """The learned inputs in SI units, from the parameters `raw` and the scenario's values."""
    start = plan.defaults
    raw = {name: value.to(inputs.working_dtype([value])) for name, value in raw.items()}
    values = {name: _value(plan, name, raw[name], start[name].to(raw[name])) for name in raw}
    if "free_flow_speed" in raw:
        values["free_flow_speed"] = _within_subsidy(plan, values["free_flow_speed"])
    if "wave_speed" in raw:  # Here the slack equals the free-flow speed over the wave speed.
        first = start["free_flow_speed"].to(raw["wave_speed"])
        slack = (first / start["wave_speed"].to(first)).clamp(max=_LEAST_SLACK)
        fastest = values.get("free_flow_speed", first) / slack
        values["wave_speed"] = values["wave_speed"].clamp(max=fastest)
    elif "jam_density" in raw or "capacity" in raw:
        name = "jam_density" if "jam_density" in raw else "capacity"
        values[name] = _within_triangle(name, raw[name], values, start)
    elif "free_flow_speed" in raw:
        speed = _within_triangle("free_flow_speed", raw["free_flow_speed"], values, start)
        values["free_flow_speed"] = _within_subsidy(plan, speed)
    return values


def _within_subsidy(plan: Plan, speed: Tensor) -> Tensor:
    """`speed`, held below that at which a negative toll would cancel the link's travel time."""
    if "toll" not in plan.always:
        return speed
    subsidy = -plan.defaults["toll"][:, 0] * (1 + _LEAST_SLACK)
    fastest = torch.where(subsidy > plan.settings.dt, plan.length / subsidy, torch.inf)
    return speed.clamp(max=fastest.maximum(plan.defaults["free_flow_speed"]).to(speed))


def factor(raw: Tensor) -> Tensor:
    return torch.exp(_LOG_RANGE * torch.tanh(raw / _LOG_RANGE))


def _value(plan: Plan, name: str, raw: Tensor, start: Tensor) -> Tensor:
    raw, kind = raw.clamp(-_FARTHEST, _FARTHEST), INPUTS[name].learned
    if kind == "added":
        return start + raw
    if kind == "folded":  # The value is reflected at 0 and 1, so its gradient never vanishes.
        folded = (start + raw) % 2
        return torch.where(folded <= 1, folded, 2 - folded)
    if kind == "shares":
        row = plan.turn_row.to(raw.device)
        weight = start * factor(raw)
        return weight / torch.zeros_like(weight).index_add(0, row, weight)[row]
    if kind == "factor":
        return start * factor(raw)
    # A "mirrored" input may start at zero, where a factor could not move it. It is reflected at its
    # floor, so its gradient never vanishes. A toll's parameter is in s, others are relative.
    typical = start.sum() / (start > 0).sum().clamp(min=1)
    unit = torch.where(start > 0, start, torch.where(typical > 0, typical, 0.1))
    if name in _DEMANDS:
        unit = unit * inputs.has_path(plan, name).to(raw.device)[:, None]
    floor = start.clamp(max=0)
    height = start - floor + (raw if name == "toll" else raw * unit)
    return floor + torch.where(height >= 0, height, -height)


def _within_triangle(
    name: str, raw: Tensor, values: dict[str, Tensor], start: dict[str, Tensor]
) -> Tensor:
    """The value of `name` when `raw` scales the slack `speed * jam_density / capacity - 1`."""
    first = {key: start[key] for key in inputs.TRIANGLE[:3]}
    slack = (first["free_flow_speed"] * first["jam_density"] / first["capacity"] - 1).to(raw)
    change = factor(-raw if name == "capacity" else raw)
    growth = (1 + (slack * change).clamp(min=slack.clamp(max=_LEAST_SLACK))) / (1 + slack)
    ratio = {key: values[key] / first[key].to(raw) if key in values else 1.0 for key in first}
    if name == "jam_density":
        growth = growth * ratio["capacity"] / ratio["free_flow_speed"]
    elif name == "capacity":
        growth = ratio["free_flow_speed"] / growth
    return first[name].to(raw) * growth
