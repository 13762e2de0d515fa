"""Index tables from route choice into the table of shares, whose rows `layout.by_node` numbers.

A *set* is a choice set: the outlinks of a node, or of one sender at a node with banned turns. In
every table of row numbers, the number of rows stands for "none".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unsim_kernels.layout.by_node import ByNode
from unsim_kernels.layout.classes import NodeClass, Table


class Choices(NamedTuple):
    link: Table  # (rows + 1,) the outlink, or the number of links for a banned turn
    sets: Table  # (sets, O) the rows of each set's outlinks
    set_destination: Table  # (sets,) the node's position in the destinations, or -1
    in_sets: Table  # (rows,) position in the flattened `sets`, or one past its end
    # The places are those of `slots.Graph`, plus one for each origin whose set no place offers.
    place_rows: Table  # (places, O)
    place_destination: Table  # (places,)
    start: Table  # (origins,) the place at which the origin's trips start
    by_class: tuple[Table, ...]  # rows, shaped like `NodeClass.allowed`
    in_classes: Table  # (rows,) position in the flattened, joined `by_class`, or one past its end


def list_choices(
    classes: Sequence[NodeClass], by_node: ByNode, options: Table, inlinks: Table, sender_of: Table
) -> Choices:
    """Build the tables. `options` and `inlinks` are the fields of `slots.Graph`."""
    links = int((by_node.receiver_of >= 0).sum())
    link = np.append(np.where(by_node.share_links < 0, links, by_node.share_links), links)
    rows = len(link) - 1
    sets: list[list[int]] = []
    set_of: dict[int, int] = {}  # the number of each sender slot's set
    goals, by_class, listed = [], [], iter(by_node.nodes.tolist())
    for group in classes:
        by_class.append(np.full(group.allowed.shape, rows, np.int32))
        for table in by_class[-1]:
            sender, senders, _, outlinks, _, destination, first, has_bans, *_ = next(listed)
            own = first + np.arange((senders if has_bans else 1) * outlinks, dtype=np.int32)
            own = own.reshape(senders if has_bans else 1, outlinks)
            table[: senders if has_bans else None, :outlinks] = own
            set_of |= {sender + i: len(sets) + i * has_bans for i in range(senders)}
            sets += [[row for row in part if link[row] < links] for part in own.tolist()]
            goals += [destination] * len(own)

    chosen = [set_of[slot] for slot in sender_of[inlinks[:, 0]].tolist()]
    passable = (options < links).any(1).tolist()
    places = [sets[number] * is_open for number, is_open in zip(chosen, passable, strict=True)]
    place_of = {number: place for place, number in enumerate(chosen) if passable[place]}
    starts = [set_of[slot] for slot in sender_of[links:].tolist()]
    for number in (number for number in starts if number not in place_of):
        place_of[number] = len(places)
        places.append(sets[number])
        chosen.append(number)
    padded = _padded(sets, rows)
    return Choices(
        link.astype(np.int32),
        padded,
        np.array(goals, np.int32),
        _first_places(padded.ravel(), rows),
        _padded(places, rows),
        np.array(goals, np.int32)[chosen],
        np.array([place_of[number] for number in starts], np.int32),
        tuple(by_class),
        _first_places(np.concatenate([table.ravel() for table in by_class]), rows),
    )


def _padded(lists: Sequence[Sequence[int]], fill: int) -> np.ndarray:
    width = max(1, *map(len, lists))
    return np.array([[*part, *[fill] * (width - len(part))] for part in lists], np.int32)


def _first_places(listed: np.ndarray, rows: int) -> np.ndarray:
    places = np.full(rows + 1, len(listed), np.int32)
    found, first = np.unique(listed, return_index=True)
    places[found] = first
    return places[:rows]
