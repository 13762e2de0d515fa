"""The signal programs that run, and the green shares of the fixed-time ones."""

from collections import defaultdict
from collections.abc import Iterable

from unsim_torch._core.errors import unknown
from unsim_torch.io._omissions import Omissions
from unsim_torch.io._parse.xml import Element

_GO = "GgoO"  # green with and without priority, and the two states of a signal that is off
_AFTER_STOP = "s"
_OFF = "off"
NOT_FIXED = "signals that are not fixed-time"


class Signals:
    """The programs of a network. As in SUMO, the last program of a signal is the one that runs.

    Attributes:
        programs: Each signal's tlLogic elements, by programID.
        running: The programID that each signal runs.
        switched: The signals whose programs a timetable picks.
    """

    def __init__(self) -> None:
        self.programs: dict[str, dict[str, Element]] = defaultdict(dict)
        self.running: dict[str, str] = {}
        self.switched: list[str] = []

    def add(self, program: Element) -> None:
        name, version = program.text("id"), program.get("programID")
        known = self.programs[name].get(version)
        if known is not None and not program.all("phase"):
            known.attributes |= {k: v for k, v in program.attributes.items() if k == "offset"}
        else:
            self.programs[name][version] = program
            self.running[name] = version

    def load(
        self, elements: Iterable[Element], window: tuple[float, float], omissions: Omissions
    ) -> None:
        """Add the programs of additional files. A WAUT picks the one in force as `window` opens."""
        timetables: dict[str, Element] = {}
        for element in elements:
            if element.tag == "WAUT":
                timetables[element.text("id")] = element
                continue
            name = element.text("id" if element.tag == "tlLogic" else "junctionID")
            if name not in self.running:
                raise element.error(unknown("signal", name, self.running))
            if element.tag == "tlLogic":
                self.add(element)
                continue
            if element.text("wautID") not in timetables:
                raise element.error(unknown("WAUT", element.get("wautID"), timetables))
            version = _in_force(timetables[element.get("wautID")], window, omissions)
            if version != _OFF and version not in self.programs[name]:
                raise element.error(unknown("program", version, self.programs[name]))
            self.running[name] = version
            self.switched.append(name)

    def switch_off(self) -> None:
        self.running = dict.fromkeys(self.running, _OFF)

    def program_at(self, connection: Element) -> Element | None:
        """The program that controls a connection, if one does."""
        name = connection.get("tl")
        if self.running.get(name, _OFF) == _OFF or connection.get("linkIndex") == "-1":
            return None
        return self.programs[name][self.running[name]]

    def green_share(self, connection: Element, omissions: Omissions) -> float | None:
        """The share of the cycle in which a connection has green; `None` without a fixed cycle."""
        name = connection.get("tl")
        if not name or connection.get("linkIndex") == "-1" or self.running.get(name) == _OFF:
            return None
        program = self.program_at(connection)
        if program is None or program.get("type", "static") != "static":
            omissions.add(NOT_FIXED, name)
            return None
        index = int(connection.number("linkIndex"))
        time = dict.fromkeys((*_GO, _AFTER_STOP), 0.0)
        cycle = 0.0
        for phase in repeating_phases(program):
            state, duration = phase.text("state"), phase.number("duration")
            if index >= len(state):
                raise phase.error(f"state has no entry for link {index}. Rebuild the network.")
            time[state[index]] = time.get(state[index], 0.0) + duration
            cycle += duration
        if not cycle:
            raise program.error(f"signal {name!r} has no phase with a duration. Add one.")
        # Turning on red depends on gaps, so its time counts only if the connection has no green.
        return (sum(time[state] for state in _GO) or time[_AFTER_STOP]) / cycle


def repeating_phases(program: Element) -> list[Element]:
    """The phases that repeat, since a phase may name the next one and so skip others."""
    phases = program.all("phase")
    order: dict[int, None] = {}
    index = 0
    while phases and index not in order:
        order[index], phase = None, phases[index]
        named = phase.get("next").split()[:1]
        if not named or named[0].startswith("-"):
            index = (index + 1) % len(phases)
        elif (index := int(phase.with_text("next", named[0]).number("next"))) >= len(phases):
            raise phase.error(f"next names phase {index} of {len(phases)}. Count them from 0.")
    return [phases[k] for k in list(order)[list(order).index(index) :]] if phases else []


def _in_force(timetable: Element, window: tuple[float, float], omissions: Omissions) -> str:
    version, period = timetable.text("startProg"), timetable.number("period", 0.0)
    switches = [
        (timetable.number("refTime", 0.0) + switch.number("time"), switch.text("to"))
        for switch in timetable.all("wautSwitch")
    ]
    if period:
        past = window[0] // period * period
        switches = [(past + t % period + k * period, to) for t, to in switches for k in (0, 1)]
    for time, to in sorted(switches):
        if time <= window[0]:
            version = to
        elif time < window[1] and to != version:
            omissions.add("switches of signal programs after the start", timetable.get("id"))
    return version
