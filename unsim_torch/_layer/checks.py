"""Checks that refuse impossible input values, by name, before they reach the kernels."""

import torch
from torch import Tensor

from unsim_torch._core.errors import some, warn
from unsim_torch._layer import inputs
from unsim_torch._layer.input_table import INPUTS
from unsim_torch._layer.plan import Plan
from unsim_torch.diagram import Diagram
from unsim_torch.routing import SmoothDUO

_RANGES = {name: row.values for name, row in INPUTS.items()}
_RANGES |= dict.fromkeys(["diagram_density", "diagram_flow", "routes"], "not negative")
_LINKED = (*inputs.TRIANGLE, "diagram_flow", "toll")
_ROUNDING = 1e-6
_FRACTION_SLACK = 1e-3
_MOST_IN_FLOAT32 = 2**18
_MOST_GROWTH = 100


def check_values(plan: Plan, values: dict[str, Tensor], apex: int = 0) -> None:
    """Raise for the first impossible value. Inputs may have any batch axes that broadcast.

    An input that is left out takes the scenario's value, which was checked with the layer.
    """
    values = {name: value.detach() for name, value in values.items() if value.numel()}
    for name in _RANGES:
        if name in values:
            check_range(plan, name, values[name])
    for name in (name for name in ("demand", "route_demand") if name in values):
        if not (has_path := inputs.has_path(plan, name)).all():
            stranded = (values[name] > 0) & ~has_path.to(values[name].device)[:, None]
            cure = "but no path leads there. Add the missing links, lift a ban, or set it to 0"
            refuse(plan, name, values[name], stranded, cure)
    if "turning_fraction" in values:
        _check_fractions(plan, values["turning_fraction"])
    if not values.keys().isdisjoint(_LINKED):
        _check_links(plan, values, apex)


def warn_of_rounding(plan: Plan, cum_in: Tensor) -> bool:
    """Warn if float32 is too coarse for these curves, and say whether it is."""
    totals = cum_in[..., -1]
    most = _MOST_IN_FLOAT32 * min(plan.settings.dt / 5, 1)  # Shorter steps round more often.
    if cum_in.dtype != torch.float32 or not float(totals.max()) > most:
        return False
    link = plan.lanes.groups[int(totals.argmax()) % len(plan.lanes.groups)].link
    warn(
        f"{float(totals.max()):,.0f} vehicles enter link {link!r}, and float32 cannot hold counts "
        "this large to 0.1 vehicle. Use layer.double()."
    )
    return True


def warn_of_noise(plan: Plan, growth: float) -> bool:
    """Warn if the reverse sweep's adjoint grew by orders of magnitude, and say whether it did."""
    # Even in free flow the adjoint sums over both ends of each link of a path. Overflow gives NaN.
    if growth < _MOST_GROWTH or growth < _MOST_GROWTH + 2 * plan.longest_path:
        return False
    jams = "spillback=0.5" if plan.spillback > 0.5 else "a lower spillback"
    cure = f"Use {jams}, which keeps jams from locking"
    if plan.routing.has_gradient and not isinstance(plan.routing, SmoothDUO):
        cure = f"Use routing=SmoothDUO(), and {jams} if links jam"
    grew = f"grew {growth:,.0f} times" if growth < 1e9 else "grew over a billion times"
    warn(
        f"The gradient {grew} on its way back through route choice and jams. It is exact, but "
        f"probably says little about the trend of the loss. {cure}. ut.gradient_trend measures it."
    )
    return True


def locate(plan: Plan, name: str, index: tuple[int, ...]) -> str:
    """An entry of an input in words, such as "capacity for link 'a', batch entry 2"."""
    axes = inputs.axes(name)
    batch, tail = index[: len(index) - len(axes)], index[len(index) - len(axes) :]
    place = [inputs.label(plan, axis, i) for axis, i in zip(axes, tail, strict=True)]
    place += [f"batch entry {batch[0] if len(batch) == 1 else batch}"] if batch else []
    return f"{name} for {', '.join(place)}" if place else name


def _check_links(plan: Plan, values: dict[str, Tensor], apex: int) -> None:
    """The checks that tie a link's diagram, its length and its toll together."""
    like = next(iter(values.values()))

    def value(name: str) -> Tensor:
        return values[name] if name in values else plan.defaults[name].to(like)

    speed = value("free_flow_speed")
    if "diagram_flow" in values and "diagram_density" in values:
        density, flow = torch.broadcast_tensors(values["diagram_density"], values["diagram_flow"])
        diagram = Diagram(density, flow, apex)
        _check_concave(plan, diagram)
        speed = diagram.free_flow_speed
    elif not values.keys().isdisjoint(inputs.TRIANGLE):
        capacity = value("capacity")
        cure = "but must be below free_flow_speed times jam_density. Lower it, or raise either"
        refuse(plan, "capacity", capacity, capacity >= speed * value("jam_density"), cure)
    new_speed = "free_flow_speed" in values or "diagram_flow" in values
    if new_speed:
        _check_short_links(plan, plan.length.to(speed) / speed)
    if "toll" in values or (new_speed and "toll" in plan.always):
        time, toll = (plan.length.to(speed) / speed).clamp(min=plan.settings.dt), value("toll")
        cure = (
            "which leaves the link a zero or negative cost. Keep it above minus the free-flow time"
        )
        refuse(plan, "toll", toll, time[..., None] + toll <= 0, cure)


def check_range(plan: Plan, name: str, value: Tensor) -> None:
    kind = _RANGES.get(name, "not negative")  # This default serves the arguments of `state_from`.
    low, high = (float(bound) for bound in torch.aminmax(value))
    if not (low > -torch.inf and (high < torch.inf or kind == "limit")):
        bad = value.isnan() | (value.isneginf() if kind == "limit" else value.isinf())
        refuse(plan, name, value, bad, "but must be a finite number. Check where it comes from")
    if kind == "positive" and low <= 0:
        refuse(plan, name, value, value <= 0, "but must be positive. learn=[...] keeps it so")
    if kind != "finite" and low < 0:
        cure = "but must not be negative. Clamp it, or pass it through softplus"
        refuse(plan, name, value, value < 0, cure)
    if kind == "share" and high > 1:
        refuse(plan, name, value, value > 1, "but must be from 0 (point queues) to 1")


def _check_fractions(plan: Plan, fraction: Tensor) -> None:
    row = plan.turn_row.to(fraction.device)
    total = torch.zeros_like(fraction).index_add_(-2, row, fraction).index_select(-2, row)
    cure = "summed over its inlink's turns, but that sum must be 1. Rescale them"
    refuse(plan, "turning_fraction", total, (total - 1).abs() > _FRACTION_SLACK, cure)


def _check_concave(plan: Plan, diagram: Diagram) -> None:
    density, flow, apex = diagram
    slopes = diagram.slopes
    rising = torch.arange(flow.shape[-1], device=flow.device) <= apex
    falling = density.diff(prepend=torch.zeros_like(density[..., :1])) <= 0
    refuse(plan, "diagram_density", density, falling, "but must exceed the vertex before it")
    cure = f"but flow must rise up to the apex (vertex {apex}) and fall after it"
    refuse(plan, "diagram_flow", flow, torch.where(rising, slopes <= 0, slopes >= 0), cure)
    unjammed = torch.zeros_like(falling)
    unjammed[..., -1] = flow[..., -1] > _ROUNDING * diagram.capacity
    refuse(plan, "diagram_flow", flow, unjammed, "but must be 0 at the last vertex, the jam")
    convex = slopes.diff(append=slopes[..., -1:]) > 1e-3 * slopes.abs().amax(-1, keepdim=True)
    refuse(plan, "diagram_flow", flow, convex, "which makes the diagram not concave. Raise it")


def _check_short_links(plan: Plan, time: Tensor) -> None:
    """Warn of the scenario's short links, and once more if the speeds passed in add others."""
    dt = plan.settings.dt
    crossing = plan.lanes.least_crossing(plan.defaults)
    time = time.reshape(-1, time.shape[-1]).amin(0) + crossing.to(time)
    short = time < dt * (1 - _ROUNDING)
    if not short.any():
        return
    own = plan.length / plan.defaults["free_flow_speed"] + crossing < dt * (1 - _ROUNDING / 2)
    level = 2 if (short.cpu() & ~own).any() else 1
    if plan.short_links == "warn" and level <= plan.short_link_warnings:
        return
    names = some(plan.links[number] for number in short.nonzero()[:, 0].tolist())
    count, added = int(short.sum()), float((dt - time)[short].sum())
    found = f"{count:,} link{'s are' if count > 1 else ' is'} shorter than one step of {dt:g} s"
    if plan.short_links == "error":
        raise ValueError(
            f"{found}: {names}. The shortest takes {float(time.min()):g} s. Lower dt, or pass "
            'short_links="warn" to let such links take one step.'
        )
    plan.short_link_warnings = level
    warn(
        f"{found}: {names}. Each takes one step and keeps its capacity, which adds {added:,.4g} s "
        f"of travel time over them all ({added / count:.3g} s each). Lower dt to add less."
    )


def refuse(plan: Plan, name: str, value: Tensor, bad: Tensor, problem: str) -> None:
    if not bad.any():
        return
    index = tuple(bad.nonzero()[0].tolist())
    more = int(bad.sum()) - 1
    raise ValueError(
        f"{locate(plan, name, index)} is {float(value.expand(bad.shape)[index]):g}, {problem}."
        + (
            f" {more:,} more {'entry has' if more == 1 else 'entries have'} this fault."
            * bool(more)
        )
    )
