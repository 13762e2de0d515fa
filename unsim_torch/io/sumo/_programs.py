"""A signal program of any type as a fixed cycle of states."""

import math
from typing import NamedTuple

from unsim_torch.io._parse.xml import Element
from unsim_torch.io._rings import RingPhase, in_sequence
from unsim_torch.io.sumo.signals import repeating_phases

_BY_PRIORITY = "GOgoysr"  # If two rings show different lights, the earlier letter here wins.


class State(NamedTuple):
    """A phase: its duration (s), a letter for each connection, and its least duration if stated."""

    duration: float
    lights: str
    min_duration: float | None


def fixed_cycle(program: Element, begin: float) -> tuple[list[State], float]:
    """A program's phases, and the time (s) from `begin` to the next start of their cycle."""
    if program.get("type") == "NEMA":
        states, lead = _dual_ring(program)
    else:
        states = [_state(phase) for phase in repeating_phases(program) if phase.number("duration")]
        lead = 0.0
    if not states:
        raise program.error(f"signal {program.get('id')!r} has no phase with a duration. Add one.")
    if program.get("offset") == "begin":
        return states, 0.0
    offset = program.number("offset", 0.0, least=-math.inf)
    return states, (offset - lead - begin) % sum(state.duration for state in states)


def _state(phase: Element) -> State:
    duration, lights = phase.number("duration"), phase.text("state")
    least = duration if set(lights) & set("yYu") else phase.number("minDur", 0.0, least=-math.inf)
    return State(duration, lights, min(least, duration) if least > 0 else None)


def _dual_ring(program: Element) -> tuple[list[State], float]:
    """A NEMA program's phases at maximum green, and the cycle time that its offset refers to."""
    settings = {x.get("key"): x.get("value").replace(" ", "") for x in program.all("param")}
    phases = {phase.get("name"): phase for phase in program.all("phase")}
    rings = [settings.get(key, "").split(",") for key in ("ring1", "ring2")]
    for name in (name for ring in rings for name in ring if name != "0" and name not in phases):
        raise program.error(f"ring1 and ring2 must list the names of phases, got {name!r}.")
    main = (settings.get("coordinatePhases") or settings.get("barrier2Phases", "")).split(",")
    last = {
        *settings.get("barrierPhases", "").split(","),
        *settings.get("barrier2Phases", "").split(","),
        *main,
    }

    def timed(name: str) -> RingPhase:
        phase = phases[name]
        green = phase.number("maxDur" if "maxDur" in phase else "duration")
        times = (phase.number(key, 0.0) for key in ("yellow", "red", "minDur"))
        return RingPhase(name, green, *times)

    barriers: list[list[list[RingPhase]]] = [[], []]
    for ring in rings:
        cut = next((k for k, name in enumerate(ring, 1) if name in last - {"0"}), len(ring))
        for barrier, names in zip(barriers, (ring[:cut], ring[cut:]), strict=True):
            barrier.append([timed(name) for name in names if name != "0"])
    stretches, states = in_sequence(barriers, grain=1.0), []
    for stretch in stretches:
        shown = [_shown(phases[name].text("state"), x) for name, x in stretch.lights.items()]
        lights = "".join(min(x, key=_rank) for x in zip(*shown, strict=False))
        states.append(State(stretch.duration, lights, stretch.min_duration))
    mark = "G" if settings.get("controllerType", "TS2") == "TS2" else "y"
    starts = (x.start for x in stretches if any(x.lights.get(name) == mark for name in main))
    return states, next(starts, 0.0)


def _shown(state: str, light: str) -> str:
    return state if light == "G" else state.replace("G", light).replace("g", light)


def _rank(light: str) -> int:
    return _BY_PRIORITY.index(light) if light in _BY_PRIORITY else len(_BY_PRIORITY)
