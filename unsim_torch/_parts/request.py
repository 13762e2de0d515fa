"""The steps that a call asks for, and the checks that its state can be continued over them."""

import math
from typing import NamedTuple

from unsim_torch._core.errors import number
from unsim_torch._layer.plan import Plan
from unsim_torch.state import State


class Request(NamedTuple):
    """The scenario's steps `first` to `stop`, from `state` or else an empty network."""

    state: State | None
    first: int
    stop: int
    is_step: bool
    owner: str  # a digest of what another layer must have in common to continue from the state


def until(plan: Plan, owner: str, state: State | None, end: float | None) -> Request:
    first, (dt, stop, duration) = _first_step(plan, owner, state), plan.settings[:3]
    end = duration if end is None else number("until", end)
    if not math.isclose(end, duration):
        stop = round(end / dt)
        if abs(stop * dt - end) > 1e-6 * dt:
            raise ValueError(f"until ({end:g} s) must fall on a step: try {stop * dt:g}.")
    return _within(plan, Request(state, first, stop, False, owner))


def step(plan: Plan, owner: str, state: State | None, seconds: float) -> Request:
    first, dt = _first_step(plan, owner, state), plan.settings.dt
    steps = round(number("seconds", seconds, positive=True) / dt)
    if abs(steps * dt - seconds) > 1e-6 * dt:
        raise ValueError(
            f"A step of {seconds:g} s must be a multiple of the scenario's dt ({dt:g} s): try "
            f"{max(steps, 1) * dt:g}, or give the scenario another dt."
        )
    return _within(plan, Request(state, first, first + steps, True, owner))


def _first_step(plan: Plan, owner: str, state: State | None) -> int:
    if plan.routing.is_iterated:
        raise ValueError(
            "Equilibrium cannot take state or until, or go step by step, since its drivers know "
            "the whole run. Use SmoothDUO() for those."
        )
    if state is None:
        return 0
    if not isinstance(state, State):
        raise TypeError(f"state must be a State, such as a Result's, got {type(state).__name__}.")
    if state._step and state._owner != owner:
        raise ValueError(
            "state comes from a layer with another network, clock, composition or "
            "record_turns. Go on with the layer that made it, or pass state.as_start()."
        )
    if not state._step and plan.routes:
        raise ValueError(
            "GivenRoutes cannot start from traffic, whose vehicles have no routes. Go on from "
            "a state of the same layer, or use another routing rule."
        )
    return state._step


def _within(plan: Plan, asked: Request) -> Request:
    dt, steps, duration = plan.settings[:3]
    if not asked.first < asked.stop <= steps:
        cure = " To roll on from there, pass state.as_start()." * (asked.first == steps)
        raise ValueError(
            f"Cannot run from {asked.first * dt:g} s until {asked.stop * dt:g} s. The end must "
            f"come after the start, and within the scenario's duration of {duration:g} s.{cure}"
        )
    return asked
