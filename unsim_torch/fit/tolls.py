"""Time-varying tolls that lower the total travel time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn

from unsim_torch._core.errors import number, unknown, warn, whole
from unsim_torch._core.files import FilePath
from unsim_torch._core.timestep import count_steps
from unsim_torch.fit.solve.adam import minimize
from unsim_torch.fit.solve.carried import going_on
from unsim_torch.fit.solve.loop import History
from unsim_torch.fit.solve.spsa import spsa
from unsim_torch.layer import TrafficLayer
from unsim_torch.result import Result
from unsim_torch.routing import Equilibrium, SmoothDUO

_SHORTEST_PERIOD = 300.0  # s
# Adam's rates, s a step. The second is for a warm-started equilibrium, whose routes cannot follow
# tolls that change faster.
_RATE, _CARRIED_RATE = 7.0, 3.0
_DOUBT = 2.0  # Total time may rise by this multiple of the relative gap as the routes converge.
_LITTLE_DELAY = 0.01  # A delay below this share of the total travel time is negligible.


@dataclass(frozen=True, eq=False)
class TollFit:
    """What `optimize_tolls` found.

    Attributes:
        toll: (links, periods), s, for `layer(toll=...)`. Other links keep the scenario's toll.
        links: The links whose tolls were optimised.
        before: The run with the scenario's own tolls.
        after: The run with `toll`.
        history: The objective (veh s) along the way.
        total_times: Total travel time (veh s) at each step of Adam. Empty for SPSA.
        gradient_norms: The gradient's norm at each update of Adam, before clipping.
    """

    toll: Tensor
    links: list[str]
    before: Result
    after: Result
    history: History
    total_times: list[float]
    gradient_norms: list[float]

    @property
    def saving(self) -> float:
        """The share of the total travel time that the tolls save."""
        before, after = (float(x.total_travel_time().mean()) for x in (self.before, self.after))
        return 1 - after / before if before else 0.0


def optimize_tolls(
    layer: TrafficLayer,
    links: Literal["all", "congested"] | Iterable[str | int] = "all",
    *,
    periods: int | None = None,
    demand: Tensor | None = None,
    penalty: float = 1e-3,
    threshold: float = 0.2,
    method: Literal["adam", "spsa"] = "adam",
    steps: int | None = 100,
    seconds: float | None = None,
    lr: float | None = None,
    clip: float = 2e6,
    patience: int | None = None,
    gains: tuple[float, float] = (1e-4, 30.0),
    seed: int = 0,
    progress: bool | str = False,
    checkpoint: FilePath | None = None,
) -> TollFit:
    """Lower total travel time (veh s) plus `penalty` times the summed squared tolls (s).

    Tolls start from the scenario's and are never negative. The defaults are those of Seo (2026).

    Args:
        layer: Best with `SmoothDUO` or `Equilibrium`. An equilibrium is warm-started from one step
            to the next, and solved afresh for the result. In congestion the exact gradient of
            `LogitDUO` is noisy, and its `feedback=0` often does better.
        links: "all", "congested", or the names of the links to toll.
        periods: Equal parts of the duration, each with its toll. By default one per route interval,
            or one per 300 s with `SmoothDUO` and `Equilibrium`, whose intervals are short.
        demand: In place of the layer's, veh/s. With batch axes, the mean total time is lowered.
        threshold: A link is "congested" if its delay exceeds this share of its free-flow time.
        method: "adam" follows the gradient; "spsa" is the gradient-free baseline.
        steps: The most updates. SPSA also takes `None`, with `seconds`.
        seconds: Stop after this much time.
        lr: Adam's rate, about the most that a toll changes in a step (s). By default 7, and 3
            under `Equilibrium`, where it falls with the steps so that the routes can settle.
        clip: The largest norm of Adam's gradient.
        patience: Stop Adam once this many steps gain less than 0.1%.
        gains: SPSA's `a` and `c`.
        checkpoint: A file from which an interrupted run resumes.
    """
    if method not in ("adam", "spsa"):
        raise unknown("method", method, ["adam", "spsa"])
    periods = _periods(layer, periods, method)
    penalty = number("penalty", penalty, least=0)
    if demand is not None:
        demand = torch.as_tensor(demand).detach()
    with torch.no_grad():
        start = layer.value("toll").expand(-1, periods)
        before = layer(demand=demand, toll=start)
        names = _chosen(before, links, number("threshold", threshold, least=0))
        tolls = _Tolls(start, layer, names)

    # SPSA takes differences between runs, so each run must solve its own equilibrium.
    is_carried = layer.routing.is_iterated and method == "adam"
    if lr is None:
        lr = _CARRIED_RATE if is_carried else _RATE
    carried = going_on(before) if is_carried else {}

    def objective(free: Tensor) -> tuple[Tensor, Tensor]:
        result = layer(demand=demand, toll=tolls.spread(free), **carried)
        if is_carried:
            carried.update(going_on(result))
        total = result.total_travel_time().mean()
        # Routes that lag behind the tolls can understate the total time, so the gap is penalised.
        doubt = _DOUBT * result.gap().mean() * total.detach() if is_carried else 0
        return total + penalty * free.square().sum() + doubt, total

    shared: dict[str, Any] = {
        "seconds": seconds,
        "seed": seed,
        "progress": progress,
        "checkpoint": checkpoint,
        "problem": (layer, names, demand, penalty),
    }
    if method == "spsa":
        best, history = spsa(
            lambda free: objective(free)[0],
            tolls.free,
            a=gains[0],
            c=gains[1],
            steps=steps,
            project=lambda free: free.clamp(min=0),
            **shared,
        )
    else:
        history = minimize(
            lambda: tolls.logged(objective),
            tolls,
            steps=whole("steps", steps),
            lr=lr,
            final_lr=number("lr", lr) / 30 if is_carried else None,
            clip=clip,
            project=lambda: tolls.free.clamp_(min=0),
            patience=patience,
            **shared,
        )
        best = tolls.free.detach()
    with torch.no_grad():
        toll = tolls.spread(best)
        after = layer(demand=demand, toll=toll)
    is_worse = is_carried and after.total_travel_time().mean() > before.total_travel_time().mean()
    if is_worse:
        toll, after = start.clone(), before
    if is_worse or (history.best == 0 and len(history.loss) > 1):
        smaller = "lr" if method == "adam" else "gains"
        warn(
            f"No tolls were found that beat the start. Drivers may have no other route or no "
            f"queue to avoid; otherwise lower {smaller} or take more steps."
        )
    elif not start.any() and _uncongested(before, threshold):
        warn(
            "There is nothing to price: the network is not congested, so any saving comes from "
            "pushing drivers onto the shortest path. Check the demand and the capacities."
        )
    return TollFit(toll, names, before, after, history, tolls.total_times, tolls.gradient_norms)


def delay_ratio(result: Result) -> Tensor:
    """Each link's delay over the free-flow time of its vehicles: (..., links). 0 if unused."""
    delay = result.link_delay()
    free = result.link_total_time() - delay
    return delay / free.clamp(min=result.dt)


def _uncongested(result: Result, threshold: float) -> bool:
    """Whether delay is a negligible part of the total time, and no link is congested."""
    little = result.total_delay() <= _LITTLE_DELAY * result.total_travel_time()
    return bool(little.all() and (delay_ratio(result) <= threshold).all())


class _Tolls(nn.Module):
    """The tolls to optimise, and a log that checkpoints save as the module's extra state."""

    def __init__(self, start: Tensor, layer: TrafficLayer, names: list[str]) -> None:
        super().__init__()
        self.start = start
        self.rows = torch.tensor(list(map(layer.scenario.link_index, names)), device=start.device)
        self.free = nn.Parameter(start[self.rows].clamp(min=0))
        self.total_times: list[float] = []
        self.gradient_norms: list[float] = []

    def spread(self, free: Tensor) -> Tensor:
        return self.start.index_copy(0, self.rows, free)

    def logged(self, objective: Callable[[Tensor], tuple[Tensor, Tensor]]) -> Tensor:
        free = self.free.clone()
        if free.requires_grad:
            free.register_hook(lambda gradient: self.gradient_norms.append(float(gradient.norm())))
        value, total = objective(free)
        self.total_times.append(float(total.detach()))
        return value

    def get_extra_state(self) -> tuple[list[float], list[float]]:
        return self.total_times, self.gradient_norms

    def set_extra_state(self, state: Any) -> None:
        # Restoring the best tolls must not truncate the log.
        if len(state[0]) > len(self.total_times):
            self.total_times, self.gradient_norms = map(list, state)


def _periods(layer: TrafficLayer, periods: int | None, method: str) -> int:
    routing, scenario = layer.routing, layer.scenario
    if "toll" not in routing.inputs or (method == "adam" and not routing.has_gradient):
        raise ValueError(f"Tolls have no gradient with {routing}. Use routing=SmoothDUO().")
    if periods is None:
        is_frequent = isinstance(routing, SmoothDUO | Equilibrium)
        length = max(routing.interval, _SHORTEST_PERIOD * is_frequent)
        return min(count_steps(scenario.duration, length), scenario.steps)
    if whole("periods", periods, 1) > scenario.steps:
        raise ValueError(f"periods ({periods}) must not exceed the {scenario.steps} time steps.")
    return periods


def _chosen(before: Result, links: str | Iterable[str | int], threshold: float) -> list[str]:
    scenario = before.scenario
    if not isinstance(links, str):
        names = list(dict.fromkeys(scenario.link(name).name for name in links))
        if not names:
            raise ValueError("links is empty. Name at least one link to toll.")
        return names
    if links == "all":
        return scenario.links
    if links != "congested":
        raise ValueError(f'links must be "all", "congested" or a list, such as [{links!r}].')
    ratio = delay_ratio(before).reshape(-1, len(scenario.links)).mean(0)
    names = [name for name, x in zip(scenario.links, ratio.tolist(), strict=True) if x > threshold]
    if not names:
        raise ValueError(
            f"No link is congested: the largest delay is {float(ratio.max()):.3g} of the free-flow "
            f"time. Lower threshold ({threshold:g}), or toll all links."
        )
    return names
