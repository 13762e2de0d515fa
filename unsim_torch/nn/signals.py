"""Signal plans that are valid for any values of their parameters."""

import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor, nn

from unsim_torch._core.errors import number, unknown
from unsim_torch._core.records import Phase
from unsim_torch.layer import TrafficLayer

_OFFSET_UNIT = 0.25  # The share of a cycle by which a score of 1 moves an offset.
_LEAST_WEIGHT = 2.0  # s, the weight that a score of 1 gives to a green at its minimum duration
_LARGEST_SCORE = 20.0


class SignalTiming(nn.Module):
    """Durations and offsets for a layer's signals. Use it as `layer(**timing())`.

    Whatever the scores, phases keep their order, yellow and all-red phases their durations, and
    greens their `min_duration`. A softmax shares out the remaining green time. Scores of 0 give the
    scenario's plans.

    Args:
        layer: The simulator that the plans are for.
        signals: The names of the signals to retime. By default all.
        cycles: Let a score change each cycle too. Signals with different cycles drift apart, so
            that gradient is rough; `optimize_signals` compares whole cycles instead.
        longest_cycle: The most that a cycle may grow to, s.
        batch: Leading axes, for several plans at once.

    Attributes:
        scores: The parameter, (*batch, size): one for each phase, then one for each signal's
            offset, and then with `cycles` one for each signal's cycle.
        size: The number of scores, for a network that outputs them.
        signal: (phases,) the position of each phase's signal.
        cycle: (signals,) the scenario's cycles, s.
        least_cycle: (signals,) the cycle with every green at its minimum duration, s.
        is_chosen: (signals,) whether each is among those to retime.
    """

    signal: Tensor
    cycle: Tensor
    least_cycle: Tensor
    is_chosen: Tensor
    _duration: Tensor
    _least: Tensor
    _spare: Tensor
    _offset: Tensor
    _is_free: Tensor

    def __init__(
        self,
        layer: TrafficLayer,
        signals: Collection[str] | None = None,
        *,
        cycles: bool = False,
        longest_cycle: float = 120.0,
        batch: Sequence[int] = (),
    ) -> None:
        super().__init__()
        if not isinstance(layer, TrafficLayer):
            raise TypeError(f"Expected a TrafficLayer, got {type(layer).__name__}.")
        every = layer.scenario.signals
        if not every:
            raise ValueError(
                "The scenario has no signals. Add some with add_signal, or read its files with "
                "junctions=True."
            )
        known = [signal.name for signal in every]
        chosen = known if signals is None else [signals] if isinstance(signals, str) else signals
        for name in (name for name in map(str, chosen) if name not in known):
            raise unknown("signal", name, known)
        self._cycles = cycles
        self._longest = number("longest_cycle", longest_cycle, positive=True)
        duration, offset = (layer.value(x).detach() for x in ("phase_duration", "signal_offset"))
        phases = [(k, phase) for k, signal in enumerate(every) for phase in signal.phases]
        is_chosen = torch.tensor([name in set(map(str, chosen)) for name in known])
        signal = torch.tensor([k for k, _ in phases])
        is_free = torch.tensor([_is_adjustable(phase) for _, phase in phases]) & is_chosen[signal]
        least = duration.new_tensor([phase.min_duration for _, phase in phases]).minimum(duration)
        least = least.where(is_free.to(least.device), duration)
        for name, value in {
            "signal": signal,
            "_is_free": is_free,
            "is_chosen": is_chosen,
            "_duration": duration.clone(),
            "_least": least,
            "_spare": duration - least,
            "_offset": offset.clone(),
        }.items():
            self.register_buffer(name, value.to(duration.device), persistent=False)
        self.register_buffer("cycle", self.by_signal(duration), persistent=False)
        self.register_buffer("least_cycle", self.by_signal(least), persistent=False)
        self.size = len(phases) + len(every) * (1 + cycles)
        self.scores = nn.Parameter(duration.new_zeros(*batch, self.size))

    def forward(
        self, scores: Tensor | None = None, cycle: Tensor | None = None
    ) -> dict[str, Tensor]:
        """The inputs `phase_duration` (..., phases) and `signal_offset` (..., signals), s.

        Args:
            scores: (..., size), such as a network's output, in place of the module's own.
            cycle: (..., signals), s, in place of the scenario's. It is raised to `least_cycle`.
        """
        scores = self.scores if scores is None else scores
        if scores.shape[-1:] != (self.size,):
            raise ValueError(
                f"scores must have shape (..., {self.size}), got {tuple(scores.shape)}."
            )
        phases, signals = len(self.signal), len(self.cycle)
        split, shift, stretch = scores.tensor_split([phases, phases + signals], -1)
        split = split.clamp(-_LARGEST_SCORE, _LARGEST_SCORE)
        # A green at its minimum has no spare time to scale, so a positive score adds a weight.
        added = _LEAST_WEIGHT * split.clamp(min=0) * self._is_free
        weight = torch.where(self._spare > 0, self._spare * split.exp(), added)
        weight = weight.where(self.by_signal(weight)[..., self.signal] > 0, self._is_free)
        total = self.by_signal(weight)
        spare = ((self.cycle if cycle is None else cycle) - self.least_cycle).clamp(min=0)
        if self._cycles:
            spare = self._stretched(spare, stretch)
        spare = spare * (total > 0)
        duration = self._least + (spare / total.where(total > 0, 1))[..., self.signal] * weight
        share = self._offset / self.cycle + _OFFSET_UNIT * shift * self.is_chosen
        return {"phase_duration": duration, "signal_offset": share * (self.least_cycle + spare)}

    def rounded(self, plan: dict[str, Tensor]) -> dict[str, Tensor]:
        """One plan, (phases,) and (signals,), with changes and offsets in whole seconds."""
        change = plan["phase_duration"] - self._duration
        # Rounding the running sum of the greens' changes keeps each cycle's change whole.
        summed = torch.cat([x.cumsum(0) for x in change.split(self.signal.bincount().tolist())])
        change = summed.round() - (summed - change).round()
        # Rounding can undercut a minimum green only if the spare time is not whole seconds.
        duration = (self._duration + change * self._is_free).maximum(self._least)
        offset = plan["signal_offset"].round() % self.by_signal(duration)
        return {"phase_duration": duration, "signal_offset": offset}

    def by_signal(self, values: Tensor) -> Tensor:
        """Sum (..., phases) over the phases of each signal: (..., signals)."""
        total = values.new_zeros(*values.shape[:-1], len(self._offset))
        return total.index_add(-1, self.signal, values)

    def _stretched(self, spare: Tensor, score: Tensor) -> Tensor:
        """The spare green time as a logistic function of `score`, equal to `spare` at 0."""
        most = (self._longest - self.least_cycle).maximum(spare)
        grown = spare * score.clamp(-_LARGEST_SCORE, _LARGEST_SCORE).exp()
        # At the longest cycle the logistic curve is flat, so there a score only shortens the cycle.
        room = most - spare
        bent = most * grown / (room + grown).clamp(min=math.ulp(1.0))
        return bent.where(room > 0, grown.minimum(most))


def _is_adjustable(phase: Phase) -> bool:
    """Whether the phase is green, and any SUMO state in its label has no yellow or red-amber.

    The state may show those lights to lanes that the scenario lacks.
    """
    is_state = set(phase.label) <= set("rygGsuoOY")
    return phase.kind == "green" and not (is_state and set(phase.label) & set("yYu"))
