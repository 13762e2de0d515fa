"""Banned turns from movement.csv."""

from collections import defaultdict

import numpy as np

from unsim_torch.io._network import TURN_COLUMNS
from unsim_torch.io.gmns.folder import NODE_ID, Folder, columns_of
from unsim_torch.io.gmns.nodes import name_controls
from unsim_torch.io.gmns.uses import Uses
from unsim_torch.scenario import Scenario

_BANNING_PENALTY = 10.0  # DTALite marks a banned turn with at least this penalty.


def apply_movements(
    scenario: Scenario, folder: Folder, by_id: dict[str, list[str]], uses: Uses
) -> dict[int, list[tuple[str, str]]]:
    """Ban the turns that movement.csv omits from an inlink it lists. Returns each row's open turns.

    DTALite's table has no column `type`, and lists the banned turns instead.
    """
    table = folder.table("movement", TURN_COLUMNS, [NODE_ID])
    if table is None:
        return {}
    links = {name: scenario.link(name) for name in scenario.links}
    by_id = {name: [name] for name in links} | by_id
    nodes = table.names(NODE_ID, "node", scenario.nodes, required=False)
    inlinks, outlinks = (table.names(column, "link", by_id) for column in TURN_COLUMNS)
    is_open, lists_bans = uses.permitted(table), False
    if folder.is_dtalite and not table.has("type"):
        penalties = np.nan_to_num(table.numbers("penalty", signed=True))
        lists_bans = bool((penalties >= _BANNING_PENALTY).any())
        is_open &= penalties < _BANNING_PENALTY
        folder.omissions.add_all(columns_of(table), ["penalty"] * bool(penalties[is_open].any()))
    listed: dict[str, dict[str, bool]] = defaultdict(dict)
    rows = {}
    for row, (node, inlink, outlink) in enumerate(zip(nodes, inlinks, outlinks, strict=True)):
        arriving = [name for name in by_id[inlink] if node in ("", links[name].to_node)]
        turns = [
            (before, after)
            for before in arriving
            for after in by_id[outlink]
            if links[before].to_node == links[after].from_node
        ]
        rows[row] = turns * bool(is_open[row])
        for before, after in turns:
            listed[before][after] = listed[before].get(after, False) or is_open[row]
        if not by_id[outlink]:  # a turn into a closed link still lists its inlink
            for before in arriving:
                listed.setdefault(before, {})
        elif by_id[inlink] and not turns:
            folder.omissions.add("movements whose links do not meet", f"{inlink} to {outlink}")
    leaving = defaultdict(list)
    for link in links.values():
        leaving[link.from_node].append(link.name)
    for before, allowed in listed.items():
        for after in leaving[links[before].to_node]:
            if not allowed.get(after, lists_bans):
                scenario.ban_turn(before, after)
    banned = [f"{turn.inlink} to {turn.outlink}" for turn in scenario.banned_turns]
    how = "bans by their penalty" if lists_bans else "omits"
    folder.omissions.add(f"turns that movement.csv {how}, unless you pass movements=False", *banned)
    heads = [links[by_id[inlink][0]].to_node if by_id[inlink] else "" for inlink in inlinks]
    name_controls(folder, table, [node or head for node, head in zip(nodes, heads, strict=True)])
    return rows
