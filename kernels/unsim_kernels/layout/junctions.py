"""Lane groups, signals and right of way, by numbers.

Each lane group is a link of its own to the kernels, beside the other groups of its road. In every
table, the number of things of a kind stands for "none".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unsim_kernels.layout.classes import NodeClass, Table


class Split(NamedTuple):
    """How the scenario's links and turns map onto lane groups and the turns between those."""

    link: Table  # (groups,)
    share: Table  # (groups,) of the link's lanes
    members: Table  # (links, most groups)
    owner: Table  # (the scenario's turns,) the group that the turn is made from
    turn: Table  # (turns between groups,) the scenario's turn
    source: Table  # the group that each of those leaves
    target: Table  # and the one that it enters


class Signals(NamedTuple):
    """A head shows the same light to some turns at one node. A window is its green in one phase."""

    phases: Table  # (signals, most phases) positions in the input `phase_duration`
    signal: Table  # (windows,)
    phase: Table  # within that signal
    head: Table
    is_permitted: Table
    follows_red: Table
    loss: Table  # s at the start of the phase
    longest: Table  # s. Only a yellow ends before its phase does.
    following: Table  # the head's next window
    sneaking: Table  # (heads,) s of each cycle's permitted green in which nobody has to yield


class Movements(NamedTuple):
    """The turns of the lane groups that a junction holds up or makes others yield to, by group."""

    group: Table  # (movements,)
    turn: Table  # the scenario's turn
    head: Table  # the number of heads for right of way, and one more for always yielding
    lanes: Table  # its share of the group's lanes
    saturation: Table  # its flow in green, as a share of those lanes' capacity
    gap_flow: Table  # the same when it has to yield and nobody comes
    least_gap: Table  # s, the critical gap less half the follow-up time
    weight: Table  # its share among the group's signalled movements
    yielder: Table  # (conflicts,) in order
    foe: Table  # the movement that it yields to
    foe_weight: Table  # of that flow
    is_held: Table  # (groups,) some movement may be slower than the group's capacity
    of_turn: Table  # (turns between groups,) the movement


class Junctions(NamedTuple):
    split: Split | None = None
    signals: Signals | None = None
    movements: Movements | None = None


class MovementSlots(NamedTuple):
    """Where the movements lie among the slots."""

    of_slot: Table  # (turn slots,) the movement
    sender: Table  # (movements,)
    is_held: Table  # (senders,)
    rows: Table  # (movements, 6) `Movement` of `control.h`
    ranges: Table  # (senders, 2) the first movement and one past the last, if it is held


def place_movements(
    movements: Movements, classes: Sequence[NodeClass], sender_of: np.ndarray, turn_of: np.ndarray
) -> MovementSlots:
    count, groups = len(movements.group), np.arange(len(movements.is_held))
    column = np.concatenate([_columns(group.turn.shape).ravel() for group in classes])
    of_slot = np.full(len(column), count)
    of_slot[turn_of] = movements.of_turn
    # The groups of an outlink lie side by side, so a movement's slots are a run of columns.
    _, first, columns = (
        x[:count] for x in np.unique(of_slot, return_index=True, return_counts=True)
    )
    foes = np.searchsorted(movements.yielder, np.arange(count + 1))
    rows = np.stack([first, column[first], columns, movements.head, foes[:-1], foes[1:]], 1)
    ranges = np.zeros((sum(group.inlink.size for group in classes), 2))
    edges = np.searchsorted(movements.group, np.stack([groups, groups + 1], 1))
    ranges[sender_of[groups]] = edges * movements.is_held[:, None]
    return MovementSlots(
        of_slot.astype(np.int32),
        sender_of[movements.group],
        ranges[:, 1] > ranges[:, 0],
        rows.astype(np.int32),
        ranges.astype(np.int32),
    )


def _columns(shape: tuple[int, ...]) -> np.ndarray:
    """The outlink of each turn slot of a class, or -1 for the exit."""
    return np.broadcast_to(np.r_[np.arange(shape[1] - 1), -1][:, None], shape)
