"""Fixed-time signal plans that lower the total travel time."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unsim_torch._core.errors import number, some, warn, whole
from unsim_torch.fit.solve.adam import Adam, cosine
from unsim_torch.fit.solve.loop import History, Stopping, label_of, seeded, solve
from unsim_torch.layer import TrafficLayer
from unsim_torch.nn.signals import SignalTiming
from unsim_torch.result import Result

Plan = dict[str, Tensor]

_CYCLES = (45.0, 60.0, 80.0, 120.0)
_FINER = 0.4  # The share of the learning rate for a plan that a trial has already tuned.
_DAYS, _SCORE_EVERY = 4, 10
_LEVELS = 0.95, 1.2  # The demand of the quietest and the busiest day, over the given demand.
_ROUTE_SPREAD = 0.2  # The standard deviation between days of a route's or pair's log demand.
# A smaller delay (veh s) counts as this, so rounding is no gain at an empty junction.
_LEAST_DELAY = 1000.0


@dataclass(frozen=True, eq=False)
class SignalFit:
    """What `optimize_signals` found.

    Attributes:
        phase_duration: (phases,), s, for the layer's input of that name.
        signal_offset: (signals,), s.
        retimed: The names of the signals that changed. The others are exactly as they were.
        before: The run with the scenario's plans.
        after: The run with the new ones.
        history: The objective (veh s) on varied demand, at the cycles that were chosen.
    """

    phase_duration: Tensor = field(repr=False)
    signal_offset: Tensor = field(repr=False)
    retimed: list[str]
    before: Result = field(repr=False)
    after: Result = field(repr=False)
    history: History

    @property
    def saving(self) -> float:
        """The share of the total delay that the new plans save."""
        before, after = (float(run.total_delay()) for run in (self.before, self.after))
        return 1 - after / before if before else 0.0


def optimize_signals(
    layer: TrafficLayer,
    signals: Collection[str] | None = None,
    *,
    cycles: Sequence[float] = _CYCLES,
    variation: float = 1.0,
    least_gain: float = 0.05,
    steps: int = 20,
    lr: float = 0.35,
    seed: int = 0,
    progress: bool | str = False,
) -> SignalFit:
    """Retime signals to lower the total travel time, on days whose demand varies.

    Adam tunes splits and offsets through the simulation, first at each of the cycle lengths
    `cycles`, and then at the best one. Durations change by whole seconds.

    Args:
        layer: A layer with signals. Under `GivenRoutes` drivers keep their routes.
        signals: The names of the signals that may change. By default all that run fixed plans,
            since a fixed plan seldom beats the actuated control that it would replace.
        cycles: The cycle lengths to try beside each signal's own, s. If empty, no cycle changes.
        variation: 1 draws days of 95 to 120% of the demand, with 20% of noise on each route and
            Poisson noise in each period. 0 tunes to the given demand alone.
        least_gain: A signal stays as it was, unless its new plan saves this share of the delay on
            its approaches.
        steps: Adam's steps for each cycle length, and again for the best.
        lr: Adam's initial learning rate, in the scores of `nn.SignalTiming`.
        seed: Fixes the random demand of the days.
    """
    steps, lr = whole("steps", steps), number("lr", lr, positive=True)
    least_gain = number("least_gain", least_gain, least=0)
    cycles = [number("A cycle", cycle, positive=True) for cycle in cycles]
    timing = SignalTiming(layer, _fixed_time(layer) if signals is None else signals)
    days = _Days(layer, number("variation", variation, least=0), seed)

    def tune(cycle: Tensor, start: Tensor, lr: float, is_trial: bool) -> tuple[Tensor, History]:
        """Optimise plans at the cycles `cycle` (plans, signals), from `start` (plans, scores)."""
        scores = torch.nn.ParameterList([start.clone()])

        def cost(demand: Tensor) -> Tensor:
            return days.cost(timing(scores[0], cycle), demand)

        adam = Adam(
            lambda: cost(days.draw(1 if is_trial else 2)).log().sum(),
            scores,
            cosine(lr, lr / 10, steps),
            betas=(0.8, 0.95),
            judge=None if is_trial else lambda: cost(days.fixed)[0],
            keep_last=is_trial,  # The plans of a trial are scored one by one afterwards.
            seed=seed,
        )
        label = label_of(progress, "Comparing cycles" if is_trial else "Retiming")
        history = solve(adam, Stopping(steps, score_every=_SCORE_EVERY), label=label)
        return scores[0].detach(), history

    cycle, scores = timing.cycle[None], timing.scores.detach()[None]
    if not timing.is_chosen.any():
        cycles, steps = [], 0
    if cycles:
        cycle = torch.cat([cycle, *(torch.full_like(cycle, x) for x in cycles)])
        scores = tune(cycle, scores.expand(len(cycle), -1), lr, is_trial=True)[0]
        cycle, scores = _best_cycles(timing, days, cycle, scores)
    scores, history = tune(cycle, scores, lr * (_FINER if cycles else 1), is_trial=False)
    with torch.no_grad():
        own = {name: layer.value(name).detach() for name in ("phase_duration", "signal_offset")}
        found = timing.rounded(timing(scores[0], cycle[0]))
        changed = _worth_changing(timing, days, found, own, least_gain)
        plan = _mixed(timing, found, own, changed)
        before, after = layer(**own), layer(**plan)
    names = [x.name for x, new in zip(layer.scenario.signals, changed, strict=True) if new]
    return SignalFit(plan["phase_duration"], plan["signal_offset"], names, before, after, history)


def signal_delay(result: Result) -> Tensor:
    """The delay on the approaches of each signal: (..., signals), veh s."""
    scenario, delay = result.scenario, result.link_delay()
    approaches = (sorted({scenario.link_index(x) for x, _ in s.turns}) for s in scenario.signals)
    return torch.stack([delay[..., links].sum(-1) for links in approaches], -1)


class _Days:
    """Random days of demand, and the cost of a batch of signal plans on those days.

    Attributes:
        fixed: (days, routes or OD pairs, periods), veh/s, the days on which plans are compared.
    """

    def __init__(self, layer: TrafficLayer, variation: float, seed: int) -> None:
        self._layer, self._variation = layer, variation
        self._input = "route_demand" if layer._plan.routes else "demand"
        self._demand = layer.value(self._input).detach()
        self._spans = self._demand.new_tensor(layer._plan.demand_times).diff()
        with seeded(seed, 0, 0):
            self.fixed = self.draw(_DAYS if variation else 1)
        with torch.no_grad():
            self._trip_time = float(self.run({}, self.fixed).average_travel_time().mean())

    def draw(self, days: int) -> Tensor:
        """Draw the demand of `days` days, with levels spread evenly over the range `_LEVELS`."""
        demand, (low, high) = self._demand.cpu(), _LEVELS
        level = low + (high - low) * (torch.arange(days) + torch.rand(())) / days
        noise = _ROUTE_SPREAD * torch.randn(days, len(demand), 1) - _ROUTE_SPREAD**2 / 2
        mean = demand * level[:, None, None] * noise.exp()
        drawn = torch.poisson(mean * self._spans.cpu()) / self._spans.cpu()
        return demand.lerp(drawn.to(demand), self._variation).clamp(min=0).to(self._demand)

    def run(self, plans: Plan, demand: Tensor) -> Result:
        """Simulate every plan on every day, as a batch of (plans, days)."""
        inputs = {name: value.unsqueeze(-2) for name, value in plans.items()}
        return self._layer(**{self._input: demand}, **inputs)

    def cost(self, plans: Plan, demand: Tensor) -> Tensor:
        """The mean cost of each plan over the days: (plans,), veh s."""
        return self.of(self.run(plans, demand))

    def of(self, result: Result) -> Tensor:
        """The cost of a run. Each unfinished trip adds a mean trip time, so blocking never pays."""
        total = result.total_travel_time() + self._trip_time * result.unfinished()
        return total.mean(-1).clamp(min=1)


def _fixed_time(layer: TrafficLayer) -> list[str] | None:
    if not isinstance(layer, TrafficLayer):
        return None
    signals = layer.scenario.signals
    if actuated := [signal.name for signal in signals if signal.actuated]:
        warn(
            f"Signals {some(actuated)} respond to traffic, and stay as they are. Name them in "
            "signals to replace them by fixed plans."
        )
    return [signal.name for signal in signals if not signal.actuated]


@torch.no_grad()
def _best_cycles(
    timing: SignalTiming, days: _Days, cycle: Tensor, scores: Tensor
) -> tuple[Tensor, Tensor]:
    """The best of the trial plans and of a mix in which each signal takes its own best trial."""
    runs = [days.run(timing(*plan), days.fixed) for plan in zip(scores, cycle, strict=True)]
    costs = [days.of(run) for run in runs]
    choice = torch.stack([signal_delay(run).mean(0) for run in runs]).argmin(0)
    own_cycle = cycle.gather(0, choice[None])
    own_scores = scores.gather(0, torch.cat([choice[timing.signal], choice])[None])
    costs.append(days.cost(timing(own_scores[0], own_cycle[0]), days.fixed))
    best = int(torch.stack(costs).argmin())
    return torch.cat([cycle, own_cycle])[best, None], torch.cat([scores, own_scores])[best, None]


def _mixed(timing: SignalTiming, new: Plan, own: Plan, changed: Tensor) -> Plan:
    rows = {"phase_duration": changed[timing.signal], "signal_offset": changed}
    return {name: new[name].where(rows[name], own[name]) for name in own}


def _worth_changing(
    timing: SignalTiming, days: _Days, new: Plan, own: Plan, least_gain: float
) -> Tensor:
    """Which signals to retime. In turn, each gets its old plan back if the new saves too little."""
    changed, before = timing.is_chosen.clone(), days.run(own, days.fixed)
    needed = least_gain * signal_delay(before).mean(0).clamp(min=_LEAST_DELAY)
    cost = days.cost(_mixed(timing, new, own, changed), days.fixed)
    for signal in (k for k in needed.argsort().tolist() if changed[k]):
        changed[signal] = False
        without = days.cost(_mixed(timing, new, own, changed), days.fixed)
        if without - cost > needed[signal]:
            changed[signal] = True
        else:
            cost = without
    return changed & (days.of(before) - cost > needed[changed].sum())
