"""Which turns at a node cross or join, from the directions of its links. Traffic keeps right."""

import math
from collections.abc import Sequence

from unsim_torch.scenario import Scenario

Pair = tuple[str, str]

_APART = 1e-3  # radians between the two directions of one road
_STRAIGHT = math.radians(40)


class Crossroads:
    """The turns of one node, as chords of a circle round it."""

    def __init__(self, scenario: Scenario, turns: Sequence[Pair]) -> None:
        self.turns = turns
        self._entry = {x: _bearing(scenario, *scenario.link(x)[2:0:-1]) + _APART for x, _ in turns}
        self._exit = {x: _bearing(scenario, *scenario.link(x)[1:3]) - _APART for _, x in turns}

    def kind(self, turn: Pair) -> str:
        """Classify a turn as "right", "thru" or "left". A U-turn is a left turn."""
        angle = self._sweep(turn[0], self._exit[turn[1]]) - math.pi
        return "thru" if abs(angle) < _STRAIGHT else "left" if angle > 0 else "right"

    def conflicts(self, turn: Pair) -> list[Pair]:
        """The turns from other inlinks that cross `turn`, or that lead to the same outlink."""
        end = self._sweep(turn[0], self._exit[turn[1]])

        def crosses(other: Pair) -> bool:
            ends = self._entry[other[0]], self._exit[other[1]]
            return sum(self._sweep(turn[0], angle) < end for angle in ends) == 1

        return [x for x in self.turns if x[0] != turn[0] and (x[1] == turn[1] or crosses(x))]

    def _sweep(self, inlink: str, angle: float) -> float:
        """The anticlockwise angle from the inlink to `angle`. A right turn has the smallest."""
        return (angle - self._entry[inlink]) % math.tau


def _bearing(scenario: Scenario, node: str, towards: str) -> float:
    here, there = scenario.node(node), scenario.node(towards)
    return math.atan2(there.y - here.y, there.x - here.x)
