"""Fixed-time plans from the signal tables."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from unsim_torch._core.errors import some, warn
from unsim_torch._core.records import Phase
from unsim_torch.io._parse.clock import DAY
from unsim_torch.io._parse.table import Table
from unsim_torch.io._parse.text import key
from unsim_torch.io._rings import RingPhase, Stretch, in_sequence
from unsim_torch.io.gmns.conflicts import Pair
from unsim_torch.io.gmns.folder import Folder
from unsim_torch.scenario import Scenario

_PLAN, _CONTROLLER, _PHASE = "timing_plan_id", "controller_id", "timing_phase_id"
_TABLES = {
    "signal_timing_plan": [_PLAN, _CONTROLLER],
    "signal_timing_phase": [_PHASE, _PLAN, "min_green", "ring", "barrier", "position"],
    "signal_phase_mvmt": [_PHASE, "mvmt_id"],
}
_YELLOW = 3.0  # A clearance has up to this many seconds of yellow, and the rest is all-red.
_LEAST_GREEN = 5.0  # s. The minimum green of a fixed phase, whose min_green is its duration.
_GRAIN = 0.1  # s
_HOURS = re.compile(r"[01]*_(\d\d):?(\d\d)_(\d\d):?(\d\d)")
_MARKS = {"": "G", "beginofgreen": "G", "beginofyellow": "y", "beginofred": "r"}
_PROTECTIONS = {"": "G", "protected": "G", "permitted": "g", "rtor": "s"}

Lights = dict[Pair, str]  # "G" for protected, "g" for permitted and "s" for a turn on red


def add_signals(
    scenario: Scenario,
    folder: Folder,
    turns: Mapping[str, list[Pair]],
    on_red: set[Pair],
    start: float | None,
) -> None:
    """Add a signal for each controller.

    Args:
        turns: The turns of each mvmt_id.
        on_red: The turns that may be made on red.
        start: The time of day at which the simulation starts (s), which picks the plans.
    """
    if not all(f"{name}.csv" in folder.files for name in _TABLES):
        return
    # Earlier versions of GMNS have other columns. The folder's warning then names the files.
    plans, phases, lights = (folder.lookup(name, columns) for name, columns in _TABLES.items())
    if plans is None or phases is None or lights is None:
        for name in _TABLES:
            folder.tables.pop(name, None)
        return
    served = _served(lights, phases, turns)
    folder.lookup("signal_controller", [_CONTROLLER])
    names, rows = plans.ids(_PLAN), defaultdict(list)
    for row, name in enumerate(phases.names(_PLAN, "timing plan", names)):
        rows[name].append(row)
    for row in (row for row, name in enumerate(names) if name in names[:row]):
        raise plans.error(row, f"{_PLAN} {names[row]!r} is repeated. Give each plan its own.")
    timed, is_actuated = _ring_phases(phases)
    place = [phases.numbers(x, required=True) for x in ("barrier", "ring", "position")]
    cycles, actuated = plans.numbers("cycle_length"), []
    references = _references(folder, names)
    numbers = phases.numbers("signal_phase_num")

    for controller, row in _in_force(folder, plans, start).items():
        own = sorted(rows[names[row]], key=lambda k: [column[k] for column in place])
        barriers: dict[float, dict[float, list[RingPhase]]] = defaultdict(lambda: defaultdict(list))
        for k in own:
            barriers[place[0][k]][place[1][k]].append(timed[k])
        stretches = in_sequence([list(rings.values()) for rings in barriers.values()], _GRAIN)
        lit = [_phase(stretch, served, on_red, own) for stretch in stretches]
        if not any(phase.green or phase.permitted for phase in lit):
            continue
        cycle = sum(phase.duration for phase in lit)
        if abs(cycles[row] - cycle) > 0.5:
            warn(
                f"{plans.where(row)}: the phases add up to {cycle:g} s, and run so. Correct them, "
                f"or the cycle_length of {cycles[row]:g} s."
            )
        number, mark, offset = references.get(names[row], (math.nan, "G", 0.0))
        marked = [str(k) for k in own if numbers[k] == number]
        if not (marked or math.isnan(number)):
            folder.omissions.add("coord_phase, where the plan has no such phase", names[row])
        lead = _time_of(stretches, marked, mark)
        with plans.at(row):
            scenario.add_signal(
                controller,
                lit,
                offset=(offset - lead - (start or 0)) % cycle,
                actuated=bool(is_actuated[own].any()),
            )
        actuated += [controller] * bool(is_actuated[own].any())
    if actuated:
        warn(
            f"Signals that respond to traffic ({some(actuated)}) run as fixed plans, with their "
            "longest greens."
        )


def _served(table: Table, phases: Table, turns: Mapping[str, list[Pair]]) -> dict[str, Lights]:
    """The turns that each phase serves, with their lights. The key is the phase's row, as text."""
    row_of = {name: str(row) for row, name in enumerate(phases.ids(_PHASE))}
    named = table.names(_PHASE, "timing phase", row_of)
    movements = table.names("mvmt_id", "movement", turns, required=False)
    found: dict[str, Lights] = defaultdict(dict)
    for row, protection in enumerate(table.text("protection")):
        if key(protection) not in _PROTECTIONS:
            raise table.error(
                row, f"protection must be protected, permitted or rtor, got {protection!r}."
            )
        for turn in turns.get(movements[row], ()):
            lights = found[row_of[named[row]]]
            lights[turn] = min(_PROTECTIONS[key(protection)], lights.get(turn, "s"))
    return found


def _ring_phases(table: Table) -> tuple[list[RingPhase], np.ndarray]:
    """Each row's times, and whether its green may vary."""
    least, most = table.numbers("min_green"), table.numbers("max_green")
    extension, clearance, walk, flashing = (
        np.nan_to_num(table.numbers(name))
        for name in ("extension", "clearance", "walk_time", "ped_clearance")
    )
    least = np.where(np.isnan(least) & (walk > 0), walk + flashing, least)
    green = np.where(np.isnan(most), least + extension, most)
    for row in np.flatnonzero(np.isnan(green)):
        raise table.error(int(row), "the phase has no green time. Give min_green or max_green.")
    varies = green > least
    least = np.maximum(np.where(varies, least, _LEAST_GREEN), walk + flashing)
    yellow = np.minimum(clearance, _YELLOW)
    times = np.column_stack([green, yellow, clearance - yellow, least]).tolist()
    return [RingPhase(str(row), *own) for row, own in enumerate(times)], varies


def _in_force(folder: Folder, plans: Table, start: float | None) -> dict[str, int]:
    """Each controller's plan: the first covering `start`, or one without hours, or its first."""
    options = defaultdict(list)
    rows = zip(plans.ids(_CONTROLLER), plans.text("time_day"), strict=True)
    for row, (controller, text) in enumerate(rows):
        rank = 1
        if hours := _HOURS.fullmatch(text):
            first, last = (3600 * int(hours[k]) + 60 * int(hours[k + 1]) for k in (1, 3))
            holds = start is not None and (start - first) % DAY < ((last - first) % DAY or DAY)
            rank = 0 if holds else 2
        options[controller].append((rank, row))
    names = plans.ids(_PLAN)
    others = [names[row] for own in options.values() for _, row in sorted(own)[1:]]
    folder.omissions.add("the timing plans that start_time does not pick", *others)
    return {controller: min(own)[1] for controller, own in options.items()}


def _references(folder: Folder, plans: list[str]) -> dict[str, tuple[float, str, float]]:
    """By plan: the reference phase, the light whose start the offset gives, and the offset (s)."""
    table = folder.table("signal_coordination", [_PLAN, "offset"])
    # Earlier versions of GMNS keep the offsets in signal_timing_plan.
    table = folder.tables["signal_timing_plan"] if table is None else table
    found = {}
    rows = zip(
        table.names(_PLAN, "timing plan", plans),
        table.numbers("coord_phase").tolist(),
        table.text("coord_ref_to"),
        table.numbers("offset", signed=True).tolist(),
        strict=True,
    )
    for row, (plan, phase, mark, offset) in enumerate(rows):
        if key(mark) not in _MARKS:
            raise table.error(
                row, f"coord_ref_to must be begin_of_green, _yellow or _red, got {mark!r}."
            )
        found[plan] = phase, _MARKS[key(mark)], 0.0 if math.isnan(offset) else offset
    return found


def _time_of(stretches: list[Stretch], names: list[str], mark: str) -> float:
    """When a phase first shows the light `mark`, or would if that light had a duration, s."""
    own = [(x, x.lights[name]) for x in stretches for name in names if name in x.lights]
    later = (x.start for x, light in own if "Gyr".index(light) >= "Gyr".index(mark))
    return next(later, own[-1][0].start + own[-1][0].duration if own else 0.0)


def _phase(
    stretch: Stretch, served: Mapping[str, Lights], on_red: set[Pair], rows: list[int]
) -> Phase:
    shown = {turn: "s" for row in rows for turn in served[str(row)] if turn in on_red}
    for name, light in stretch.lights.items():
        for turn, own in served[name].items():
            new = own if light == "G" or own == "s" else light
            shown[turn] = min(new, shown.get(turn, "r"), key="Ggysr".index)
    green, permitted, yellow = ([x for x in shown if shown[x] in own] for own in ("G", "gs", "y"))
    times = round(stretch.duration, 6), round(stretch.min_duration, 6)
    return Phase(times[0], green, permitted, yellow, times[1])
