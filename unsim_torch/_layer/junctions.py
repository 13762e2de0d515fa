"""A scenario's movements and signals as the kernels' tables."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from unsim_kernels.layout.junctions import Junctions, Movements, Signals
from unsim_torch._core.records import Movement, Signal, Turn
from unsim_torch._layer.lanes import LaneNetwork
from unsim_torch.scenario import Scenario

Pair = tuple[str | None, str | None]

_GAP_TIME = 6.0  # s. A yielding driver responds to the conflicting flow over about a critical gap.
_SNEAKER_HEADWAY = 2.0  # s
# A turn with a smaller fraction than this can wait inside its junction. Signals fill links in every
# cycle, and under FIFO the trace of flow on a rare turn would block its whole inlink each time. Two
# links with a U-turn at each end would lock for good.
RARE_TURN = 0.1
_ROUNDING = 1e-9


class _Rates(NamedTuple):
    """One movement's values for the fields of `Movements` with the same names."""

    lanes: float
    saturation: float
    gap_flow: float
    least_gap: float


def gap_steps(junctions: Junctions, dt: float) -> int:
    yields = junctions.movements is not None and len(junctions.movements.foe) > 0
    return max(round(_GAP_TIME / dt), 1) * yields


def number_junctions(scenario: Scenario, turns: list[Turn], lanes: LaneNetwork) -> Junctions:
    """Build the junction tables for the permitted `turns`. Data on other turns is ignored."""
    if not scenario.has_junctions:
        return Junctions()
    signals, head_of = _signals(scenario)
    heads = 0 if signals is None else len(signals.sneaking)
    return Junctions(lanes.split, signals, _movements(scenario, turns, lanes, head_of, heads))


def _movements(
    scenario: Scenario, turns: list[Turn], lanes: LaneNetwork, head_of: dict[Pair, int], heads: int
) -> Movements | None:
    free, given = _Rates(1, 1, 1, 0), {}
    rates: dict[Pair, _Rates] = {}
    for pair, movement in scenario._movements.items():
        if pair in lanes.owner:
            given[pair], rates[pair] = movement, _rates(scenario, lanes, movement)
            if pair not in head_of and (movement.yields_to or movement.follow_up):
                head_of[pair] = heads + 1
    slow = {pair for pair, x in rates.items() if min(x.lanes, x.saturation) < 1 - _ROUNDING}
    held = {lanes.owner[pair] for pair in (*head_of, *slow) if pair in lanes.owner}
    if not held:
        return None
    foes: dict[Pair, list[tuple[Pair, float]]] = {
        pair: [(foe[:2], foe[2]) for foe in movement.yields_to if foe[:2] in lanes.owner]
        for pair, movement in given.items()
    }
    listed = held | {lanes.owner[foe] for entries in foes.values() for foe, _ in entries}

    # A trip can end at the node from any lane group, so every group has the exit movement.
    if lanes.split is None:
        source = [lanes.owner.get(turn[1:], len(lanes.groups)) for turn in turns]
        keys = list(zip(source, range(len(turns)), strict=True))
    else:
        keys = list(zip(lanes.split.source.tolist(), lanes.split.turn.tolist(), strict=True))
    number = {key: k for k, key in enumerate(sorted({key for key in keys if key[0] in listed}))}
    pairs = [turns[turn][1:] for _, turn in number]
    position = {pair: k for k, pair in enumerate(pairs)}
    conflicts = [
        (k, position[foe], share) for k, x in enumerate(pairs) for foe, share in foes.get(x, ())
    ]
    group, turn = _ints(list(number)).T
    head = _ints([head_of.get(pair, heads) for pair in pairs])
    table = np.array([rates.get(pair, free) for pair in pairs], dtype=float).T
    weight = table[0] * (head < heads)
    weight /= np.bincount(group, weight)[group].clip(min=_ROUNDING)
    yielder, foe, share = np.array(conflicts, dtype=float).reshape(-1, 3).T
    columns: Any = map(np.ascontiguousarray, (group, turn, head, *table, weight))
    return Movements._make(
        [
            *columns,
            _ints(yielder),
            _ints(foe),
            share.copy(),
            np.isin(np.arange(len(lanes.groups)), list(held)),
            _ints([number.get(key, len(number)) for key in keys]),
        ]
    )


def _rates(scenario: Scenario, lanes: LaneNetwork, movement: Movement) -> _Rates:
    """A movement's rates. Flows are relative to capacity, so they scale with that input."""
    number = lanes.owner[movement[:2]]
    width = lanes.groups[number].lanes
    if (movement.lanes or 0) > width * (1 + _ROUNDING):
        raise ValueError(
            f"The movement from {movement.inlink!r} to {movement.outlink!r} has "
            f"{movement.lanes:g} lanes, and its lane group has {width:g}. Give the link or the "
            "group its number of lanes."
        )
    capacity = scenario.link(movement.inlink).capacity * lanes.share[number] / width
    saturation = min(movement.saturation_flow or capacity, capacity)
    follow_up = movement.follow_up or 1 / saturation
    return _Rates(
        min((movement.lanes or width) / width, 1),
        saturation / capacity,
        min(1 / follow_up, saturation) / capacity,
        max(movement.critical_gap - follow_up / 2, 0),
    )


def _signals(scenario: Scenario) -> tuple[Signals | None, dict[Pair, int]]:
    """The signal tables, and the signal head that controls each turn."""
    if not (signals := scenario.signals):
        return None, {}
    head_of: dict[Pair, int] = {}
    windows: list[tuple[Any, ...]] = []
    sneaking: list[float] = []
    for number, signal in enumerate(signals):
        # No signal head spans two nodes, so that no two threads add to the same adjoint.
        alike = defaultdict(list)
        for turn, lights in _lights(signal).items():
            alike[scenario.link(turn[0]).to_node, lights].append(turn)
        for (_, lights), turns in alike.items():
            head, first, own = len(sneaking), len(windows), _windows(signal, lights)
            for k, (phase, *rest) in enumerate(own):
                windows.append((number, phase, head, *rest, first + (k + 1) % len(own)))
            head_of |= dict.fromkeys(turns, head)
            sneaking.append(signal.sneakers * _SNEAKER_HEADWAY)
    counts = np.array([len(signal.phases) for signal in signals])
    place = np.arange(counts.max())
    phases = np.where(
        place < counts[:, None], (counts.cumsum() - counts)[:, None] + place, sum(counts)
    )
    kinds = np.int32, np.int32, np.int32, bool, bool, float, float, np.int32
    columns = [np.array(x, kind) for x, kind in zip(zip(*windows, strict=True), kinds, strict=True)]
    return Signals(_ints(phases), *columns, np.array(sneaking)), head_of  # type: ignore[call-arg]


def _lights(signal: Signal) -> dict[tuple[str, str], str]:
    """Each turn's lights, one letter a phase: G is green, g permitted, y yellow and r red."""
    shown = [
        {turn: light for light, turns in zip("Ggy", phase[1:4], strict=True) for turn in turns}
        for phase in signal.phases
    ]
    return {turn: "".join(phase.get(turn, "r") for phase in shown) for turn in signal.turns}


def _windows(signal: Signal, lights: str) -> list[tuple[int, bool, bool, float, float]]:
    """A head's green windows, each as its phase and `Signals.is_permitted` to `longest`."""
    found = []
    for phase, light in enumerate(lights):
        before = lights[phase - 1]
        if light in "Gg":
            starts = before not in "Gg"
            found.append((phase, light == "g", starts, signal.start_loss * starts, math.inf))
        elif light == "y" and before in "Gg" and signal.end_gain:
            found.append((phase, before == "g", False, 0.0, signal.end_gain))
    return found


def _ints(values: Any) -> np.ndarray:
    return np.array(values, dtype=np.int32)
