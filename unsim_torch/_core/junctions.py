"""The part of a scenario that describes its junctions."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from unsim_torch._core.errors import number, some
from unsim_torch._core.network import Name, NetworkData
from unsim_torch._core.records import LaneGroup, Movement, Phase, Signal

Pair = tuple[str, str]

_LEAST_GREEN = 5.0  # s


class JunctionData(NetworkData):
    """Lane groups, movements and signals. Without them only the node model limits a junction."""

    def __init__(self) -> None:
        self._lane_groups: dict[str, tuple[LaneGroup, ...]] = {}
        self._movements: dict[Pair, Movement] = {}
        self._signals: dict[str, Signal] = {}
        self._signal_of: dict[Pair, str] = {}

    def add_lane_group(
        self,
        link: Name,
        outlinks: Sequence[Name | None] = (),
        *,
        lanes: float | None = None,
        crossing_time: float = 0.0,
    ) -> None:
        """Give some turns from `link` lanes and a queue of their own.

        Vehicles take the group of their next turn as they enter the link. A link without groups
        is one group.

        Args:
            outlinks: Where the turns lead, with `None` for the trips that end. By default, every
                turn that the link's other groups do not have.
            lanes: The groups share the link's capacity and storage in proportion to this. By
                default it is the link's `lanes`.
            crossing_time: Seconds to get through the junction, which add to the link's time.
        """
        record = self.link(link)
        what, others = (
            f"Lane group of link {record.name!r}:",
            self._lane_groups.get(record.name, ()),
        )
        named = _listed(f"{what} outlinks", outlinks)
        targets = tuple(dict.fromkeys(self._turn(link, name).outlink for name in named))
        if taken := [name for group in others for name in group.outlinks if name in targets]:
            raise ValueError(
                f"{what} another group has the turn to {some(taken)}. Lanes that share a turn "
                "are one group, and set_movement(lanes=) keeps a turn to some of them."
            )
        if not targets and not all(group.outlinks for group in others):
            raise ValueError(
                f"{what} another group takes the other turns. List this one's outlinks."
            )
        group = LaneGroup(
            record.name,
            targets,
            number(f"{what} lanes", record.lanes if lanes is None else lanes, positive=True),
            number(f"{what} crossing_time", crossing_time, least=0),
        )
        self._lane_groups[record.name] = (*others, group)

    def set_movement(
        self,
        inlink: Name,
        outlink: Name,
        *,
        lanes: float | None = None,
        saturation_flow: float | None = None,
        yields_to: Sequence[Name | tuple[Name, Name] | tuple[Name, Name, float]] = (),
        critical_gap: float = 5.0,
        follow_up: float | None = None,
    ) -> None:
        """Set how fast a turn can be made, and whom it gives way to.

        Without a signal it yields at all times, and with one in the phases that permit it.

        Args:
            lanes: How many lanes of its group it may use. By default all.
            saturation_flow: The queue discharge rate, veh/s per lane. By default, and at most, it
                is a lane's capacity.
            yields_to: Conflicting turns at the same node, each as (inlink, outlink), or as an
                inlink for all of its turns. A third entry weights the turn's flow, such as 0.5 if
                half of its lanes conflict.
            critical_gap: The shortest gap in the conflicting flow that a driver accepts, s.
            follow_up: The headway of drivers who use the same gap, or who stop at a sign (s). By
                default it is the saturation headway.
        """
        node, turn = self._pair("A movement", (inlink, outlink))
        what, foes = f"Movement from {turn[0]!r} to {turn[1]!r}:", {}
        for entry in _listed(f"{what} yields_to", yields_to):
            named, weight = entry, 1.0
            if isinstance(entry, tuple | list) and len(entry) == 3:
                named, weight = entry[:2], number(f"{what} a weight", entry[2], positive=True)
            for foe in self._pairs(f"{what} yields_to", [named]):
                if self._links[foe[0]].to_node != node or foe == turn:
                    raise ValueError(
                        f"{what} it cannot yield to the turn from {foe[0]!r} to {foe[1]!r}. Name "
                        f"other turns at node {node!r}."
                    )
                foes[foe] = weight

        def optional(name: str, value: float | None) -> float | None:
            return None if value is None else number(f"{what} {name}", value, positive=True)

        self._movements[turn] = Movement(
            *turn,
            optional("lanes", lanes),
            optional("saturation_flow", saturation_flow),
            tuple((*foe, weight) for foe, weight in foes.items()),
            number(f"{what} critical_gap", critical_gap, least=0),
            optional("follow_up", follow_up),
        )

    def add_signal(
        self,
        name: Name,
        phases: Sequence[Phase],
        *,
        offset: float = 0.0,
        start_loss: float = 2.0,
        end_gain: float = 2.0,
        sneakers: float = 2.0,
        actuated: bool = False,
    ) -> None:
        """Add a fixed-time signal, after its links. It controls the turns that its phases name.

        Args:
            phases: A `Phase` for each stretch of the cycle, yellow and all-red ones included.
            offset: A time at which the first phase starts, s.
            start_loss: The start-up lost time: the seconds without flow at the start of a green.
            end_gain: The seconds at the start of a yellow in which traffic still flows.
            sneakers: Vehicles per lane and cycle that make a permitted turn without a gap.
            actuated: The real signal responds to traffic, so `optimize_signals` leaves it alone.
        """
        if name is None or not str(name) or str(name) in self._signals:
            raise ValueError(f"A signal needs a name of its own, got {name!r}.")
        what = f"Signal {str(name)!r}:"
        listed = [phases] if isinstance(phases, Phase) else _listed(f"{what} phases", phases)
        signal = Signal(
            str(name),
            tuple(
                self._phase(f"Signal {str(name)!r}, phase {k}:", x) for k, x in enumerate(listed)
            ),
            number(f"{what} offset", offset),
            number(f"{what} start_loss", start_loss, least=0),
            number(f"{what} end_gain", end_gain, least=0),
            number(f"{what} sneakers", sneakers, least=0),
            bool(actuated),
        )
        if not signal.turns:
            raise ValueError(f"{what} no phase names a turn. List some as green or permitted.")
        served = {turn for phase in signal.phases for turn in (*phase.green, *phase.permitted)}
        for turn in signal.turns:
            which = f"{what} the turn from {turn[0]!r} to {turn[1]!r}"
            if turn in self._signal_of:
                raise ValueError(f"{which} has signal {self._signal_of[turn]!r}. Keep one of them.")
            if turn not in served:
                raise ValueError(f"{which} never has green. Give it some, or ban the turn.")
        self._signals[signal.name] = signal
        self._signal_of |= dict.fromkeys(signal.turns, signal.name)

    @property
    def signals(self) -> list[Signal]:
        """The signals, in the order of `signal_offset`. `phase_duration` lists their phases."""
        return list(self._signals.values())

    @property
    def movements(self) -> list[Movement]:
        """What was given to `set_movement`."""
        return list(self._movements.values())

    @property
    def lane_groups(self) -> list[LaneGroup]:
        """What was given to `add_lane_group`. `TrafficLayer.lane_groups` has those of all links."""
        return [group for groups in self._lane_groups.values() for group in groups]

    @property
    def has_junctions(self) -> bool:
        """Whether it has any lane group, movement or signal."""
        return bool(self._lane_groups or self._movements or self._signals)

    def _forget_turns(self, link: str) -> None:
        """Drop all junction data that names `link`, and any lane group that led only there."""

        def without(turns: Iterable[Any]) -> tuple[Any, ...]:
            return tuple(turn for turn in turns if link not in turn[:2])

        def unlit(x: Phase) -> Phase:
            green, permitted, yellow = map(without, (x.green, x.permitted, x.yellow))
            return x._replace(green=green, permitted=permitted, yellow=yellow)

        signals = (x._replace(phases=tuple(map(unlit, x.phases))) for x in self._signals.values())
        self._signals = {signal.name: signal for signal in signals if signal.turns}
        self._signal_of = {turn: x for turn, x in self._signal_of.items() if link not in turn}
        self._movements = {
            turn: movement._replace(yields_to=without(movement.yields_to))
            for turn, movement in self._movements.items()
            if link not in turn
        }
        kept = {
            name: tuple(
                group._replace(outlinks=tuple(x for x in group.outlinks if x != link))
                for group in groups
                if group.outlinks != (link,)
            )
            for name, groups in self._lane_groups.items()
        }
        self._lane_groups = {name: x for name, x in kept.items() if x and name != link}

    def _phase(self, what: str, phase: Phase) -> Phase:
        if not isinstance(phase, Phase):
            raise ValueError(f"{what} expected a Phase, such as Phase(30, green=['a']): {phase!r}.")
        duration = number(f"{what} duration", phase.duration, positive=True)
        green, permitted, yellow = (
            self._pairs(f"{what} {light}", getattr(phase, light))
            for light in ("green", "permitted", "yellow")
        )
        lit = [*green, *permitted, *yellow]
        for turn in (turn for turn in lit if lit.count(turn) > 1):
            raise ValueError(
                f"{what} the turn from {turn[0]!r} to {turn[1]!r} has two lights. Name it once, "
                "and name the link's other turns one by one."
            )
        found = Phase(duration, green, permitted, yellow, phase.min_duration, str(phase.label))
        if phase.min_duration is None:
            least = min(duration, _LEAST_GREEN) if found.kind == "green" else duration
        elif (
            least := number(f"{what} min_duration", phase.min_duration, positive=True)
        ) > duration:
            raise ValueError(f"{what} min_duration ({least:g} s) exceeds the duration. Lower it.")
        return found._replace(min_duration=least)

    def _pairs(self, what: str, entries: Any) -> tuple[Pair, ...]:
        """The turns that inlinks and (inlink, outlink) pairs stand for."""
        found: list[Pair] = []
        for entry in _listed(what, entries):
            if isinstance(entry, tuple | list):
                found.append(self._pair(what, entry)[1])
                continue
            link = self.link(entry)
            onward = [x.name for x in self._links.values() if x.from_node == link.to_node]
            if not onward:
                raise ValueError(f"{what} no link follows {link.name!r}. Add the links first.")
            found += [(link.name, name) for name in onward]
        return tuple(dict.fromkeys(found))

    def _pair(self, what: str, entry: Sequence[Any]) -> tuple[str, Pair]:
        """A turn's node, and its links."""
        if len(entry) != 2 or None in entry:
            raise ValueError(f"{what} needs turns as (inlink, outlink), got {entry!r}.")
        node, inlink, outlink = self._turn(*entry)
        return node, (str(inlink), str(outlink))


def _listed(what: str, entries: Any) -> list[Any]:
    if isinstance(entries, str | Mapping) or not isinstance(entries, Iterable):
        raise ValueError(f"{what} must be a list, got {entries!r}.")
    return list(entries)
