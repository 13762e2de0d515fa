"""The slots of `layout.slots` node by node, as the structs of `network.h` expect them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from unsim_kernels.layout.classes import NodeClass


class ByNode(NamedTuple):
    nodes: Any  # (nodes, 11) `Node`
    entrances: Any  # (receivers, 3) `Entrance`; the outlinks of a node without bans share a row
    own_entrances: Any  # like `entrances`, but each link has its own row of inflow
    receiver_of: Any  # (senders,) the link's slot at its first node, or -1
    share_links: Any  # (rows of shares,) the outlink, or -1 for a banned turn
    row_node: Any  # (rows of inflow,) the node of each row that `entrances` refers to


def list_by_node(
    classes: Sequence[NodeClass], sender_of: np.ndarray, receiver_of: np.ndarray
) -> ByNode:
    links, origins = len(receiver_of), len(sender_of) - len(receiver_of)
    receivers = sum(group.outlink.size for group in classes)
    entrances = np.tile(np.array([-1, 0, -1], np.int32), (receivers, 1))
    entrances[receiver_of, 0] = sender_of[:links]
    own = entrances.copy()
    own[:, 1] = np.arange(receivers)
    back = np.full(sum(group.inlink.size for group in classes), -1, np.int32)
    back[sender_of[:links]] = receiver_of

    nodes: list[tuple[int, ...]] = []
    shares: list[int] = []
    rows: list[int] = []
    sender = receiver = turn = 0
    for group in classes:
        count, columns = len(group.node), group.turn.shape[1]
        for n in range(count):
            origin = -1 if group.origin is None or group.origin[n] == origins else group.origin[n]
            ins = int((group.inlink[n] < links).sum() + (origin >= 0))
            outlinks = group.outlink[n][group.outlink[n] < links]
            allowed = group.allowed[n, :ins, : len(outlinks)]
            banned, slots = not allowed.all(), slice(receiver, receiver + len(outlinks))
            ends = sender, ins, receiver, len(outlinks), origin, group.destination[n]
            nodes.append((*ends, len(shares), banned, turn + n, columns, count))
            if banned:
                entrances[slots, 1] = len(rows) + np.arange(len(outlinks))
                shares.extend(np.where(allowed, outlinks, -1).ravel())
            else:
                entrances[slots, 1] = len(rows)
                entrances[slots, 2] = len(shares) + np.arange(len(outlinks))
                shares.extend(outlinks)
            rows += [len(nodes) - 1] * (len(outlinks) if banned else min(len(outlinks), 1))
            sender += group.inlink.shape[1]
            receiver += group.outlink.shape[1]
        turn += group.turn.size
    return ByNode(*(np.asarray(x, np.int32) for x in (nodes, entrances, own, back, shares, rows)))
