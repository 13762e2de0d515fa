"""Index tables for lane groups, signals and right of way.

The kernels treat each lane group as a link, parallel to the other groups of its road. In every
table of indices, the index one past the last stands for "none".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unsim_kernels.layout.classes import NodeClass, Table


class Split(NamedTuple):
    """How the scenario's links and turns map onto lane groups and the turns between those."""

    link: Table  # (groups,)
    share: Table  # (groups,) the group's share of the link's lanes
    members: Table  # (links, most groups)
    owner: Table  # (the scenario's turns,) the group that the turn is made from
    turn: Table  # (turns between groups,) the scenario's turn
    source: Table  # (turns between groups,) the group that the turn leaves
    target: Table  # (turns between groups,) the group that the turn enters


class Signals(NamedTuple):
    """A head shows the same light to some turns at one node. A window is its green in one phase."""

    phases: Table  # (signals, most phases) positions in the input `phase_duration`
    signal: Table  # (windows,)
    phase: Table  # (windows,) position among the phases of that signal
    head: Table
    is_permitted: Table
    follows_red: Table
    loss: Table  # s, the start-up lost time at the beginning of the phase
    longest: Table  # s, the window's latest end within its phase. It is finite only for a yellow.
    following: Table  # the head's next window
    sneaking: Table  # (heads,) s of each cycle's permitted green that sneakers make protected


class Movements(NamedTuple):
    """The turns that a junction holds up or that other turns yield to, sorted by lane group."""

    group: Table  # (movements,)
    turn: Table  # the scenario's turn
    head: Table  # its signal head. Without one, `heads` if it has priority, else `heads + 1`.
    lanes: Table  # its share of the group's lanes
    saturation: Table  # its flow in green, as a share of those lanes' capacity
    gap_flow: Table  # its flow when it yields and nothing opposes it, as the same share
    least_gap: Table  # s, the critical gap less half the follow-up time
    weight: Table  # its share among the group's signalled movements
    yielder: Table  # (conflicts,) the movement that yields, in ascending order
    foe: Table  # the movement that it yields to
    foe_weight: Table  # the weight of the foe's flow in the opposing flow
    is_held: Table  # (groups,) whether some movement may be slower than the group's capacity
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
    ranges: Table  # (senders, 2) a held sender's first movement and one past its last, else zeros


def place_movements(
    movements: Movements, classes: Sequence[NodeClass], sender_of: np.ndarray, turn_of: np.ndarray
) -> MovementSlots:
    count, groups = len(movements.group), np.arange(len(movements.is_held))
    column = np.concatenate([_columns(group.turn.shape).ravel() for group in classes])
    of_slot = np.full(len(column), count)
    of_slot[turn_of] = movements.of_turn
    # An outlink's lane groups are adjacent, so a movement's slots are consecutive columns.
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
