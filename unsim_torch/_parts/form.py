"""The array shapes of a part. They are rounded up, since each shape is compiled separately."""

from typing import Any, NamedTuple

from torch import Tensor

from unsim_kernels.layout.clock import Part
from unsim_torch._layer.plan import Plan
from unsim_torch._start.columns import for_waves, rounded
from unsim_torch._start.waves import Reach, reach_of

_FEWEST_SHIFTS = 8
_SLOWER_WAVES = 1.5  # Diagrams passed as inputs get history for waves this many times slower.
_SLOWER_SPEEDS = 4
_QUEUE_ROOM = 2  # The queue table starts with this many times the rows that free flow needs.
_SMALL_QUEUE = 2**15  # A table with this many entries takes no noticeable time to copy.
_ORIGIN_ROWS = 16


class Form(NamedTuple):
    """The arguments of `Plan.for_part`, and whether `check_history` must still check the lead."""

    steps: int
    duration: float
    part: Part
    is_unchecked: bool = False

    def flat(self) -> tuple[Any, ...]:
        """The fields as plain values, which `torch.compile` treats as constants."""
        return self.steps, self.duration, self.is_unchecked, *self.part

    @staticmethod
    def from_flat(values: tuple[Any, ...]) -> "Form":
        return Form(values[0], values[1], Part(*values[3:]), values[2])


def lead_for(plan: Plan, reach: Reach) -> int:
    """The steps of history that the waves need."""
    if reach.source == "scenario":
        return for_waves(reach.any)
    return rounded(max(for_waves(reach.any), _SLOWER_WAVES * plan.outline.reach))


def shifts_for(plan: Plan, reach: Reach) -> int:
    """The steps for which a change of free-flow speed affects the vehicles already on a link."""
    return rounded(for_waves(max(reach.free, _SLOWER_SPEEDS * plan.free_steps[0])), _FEWEST_SHIFTS)


def room_for(plan: Plan, rows: int) -> int:
    """The size of `State.queue` for `rows` rows. It doubles from a size that suits most runs."""
    if not plan.routing.has_destinations:
        return 0
    links, origins = len(plan.lanes.groups), len(plan.outline.origins)
    on_links = plan.free_steps[1] + 2 * links if plan.settings.composition == "fifo" else 0
    usual = int(_QUEUE_ROOM * (on_links + _ORIGIN_ROWS * origins)) + links
    usual = max(usual, _SMALL_QUEUE // max(len(plan.destinations), 8))
    return usual * rounded(max(rows / usual, 1), 1)


def check_history(plan: Plan, inputs: dict[str, Tensor], apex: int, form: Form, first: int) -> None:
    """Refuse a state that is not finite, or too short for the waves of a part from step `first`."""
    for name in ("start.entered", "start.waiting"):
        if name in inputs and not inputs[name].isfinite().all():
            raise ValueError("state holds a NaN or an infinity. Check what it was made from.")
    if not form.is_unchecked:
        return
    reach, dt = reach_of(plan, inputs, apex), plan.settings.dt
    covered = form.part.lead + first * form.part.from_zero
    needs = for_waves(reach.any * (1 - 1e-6)), for_waves(reach.free * (1 - 1e-6))
    if needs[0] > covered or 0 < form.part.shifts < needs[1]:
        raise ValueError(
            f"A wave takes {reach.any * dt:g} s along its link under these diagrams, and the "
            f"state's history covers {(covered - 2) * dt:g} s. Pass state.as_start(), outside vmap "
            "and torch.compile, or give the scenario diagrams that are nearer to these."
        )
