"""Nodes, the zones that they make up, and the centroids that no route passes."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from unsim_torch._core.errors import some, unknown, warn
from unsim_torch.io import _osm
from unsim_torch.io._extras import require
from unsim_torch.io._omissions import CONTROLS, is_set
from unsim_torch.io._parse.table import Table
from unsim_torch.io._parse.text import MISSING, key, loose_id, plain_id
from unsim_torch.io._parse.units import HOUR
from unsim_torch.io.demand import DESTINATION, ORIGIN, zones_of
from unsim_torch.io.gmns.folder import NODE_ID, Folder
from unsim_torch.io.gmns.geometry import shapes
from unsim_torch.scenario import Scenario

Zones = dict[str, list[str]]

# The column of a zone's nodes, as Path4GMNS, DTALite and grid2demand name it.
_MEMBERS = "activity_nodes access_node_vector node_id_list node_ids node_id"
_OUTLINE = "boundary geometry"
_NO_ZONE = ("0", "-1")


def add_nodes(scenario: Scenario, folder: Folder) -> dict[str, np.ndarray]:
    """Add the nodes. Gives each one's x and y, which are NaN where the file has none."""
    table = folder.tables["node"]
    names = table.ids(NODE_ID)
    points = np.column_stack([table.numbers(f"{axis}_coord {axis}", signed=True) for axis in "xy"])
    unplaced = np.flatnonzero(np.isnan(points).any(axis=1))
    if 0 < len(unplaced) < len(table):
        warn(f"{table.where(unplaced[0])}: {len(unplaced):,} nodes lack a coordinate, and get 0.")
    capacities = table.numbers("node_capacity") / HOUR
    through = table.flags("through", True)
    for row, (x, y) in enumerate(np.nan_to_num(points).tolist()):
        capacity = None if np.isnan(capacities[row]) else capacities[row]
        with table.at(row):
            scenario.add_node(names[row], x, y, through=through[row], capacity=capacity)
    name_controls(folder, table, names)
    return dict(zip(names, points, strict=True))


def name_controls(folder: Folder, table: Table, places: list[str]) -> None:
    """Record signals, stop signs and yield signs as left out. `add_junctions` withdraws them."""
    for place, control in zip(places, table.text("ctrl_type"), strict=True):
        if place and is_set(control) and key(control) not in ("nocontrol", "uncontrolled"):
            kinds = (text for kind, text in CONTROLS.items() if kind in control.lower())
            folder.omissions.add(next(kinds, f"ctrl_type {control!r} at nodes"), place)


def read_zones(
    folder: Folder,
    points: dict[str, np.ndarray],
    trips: Table | None,
    zone_ids: str | None,
    zone_file: str,
) -> Zones:
    """The nodes that each id of the demand stands for."""
    nodes = folder.tables["node"]
    cells = [] if trips is None else trips.text(ORIGIN) + trips.text(DESTINATION)
    wanted = {plain_id(cell) for cell in cells if cell}
    zone_of = _zone_column(nodes, wanted)
    by_node = zone_ids == "node_id" or (trips is not None and "node" in key(trips.title(ORIGIN)))
    table = None if by_node else folder.lookup(zone_file, ["zone_id"])
    defined = [] if table is None else [plain_id(cell) for cell in table.text("zone_id") if cell]
    if table is not None:
        listed = _members(folder, table, points, may_place=bool(wanted and not zone_of))
        known = set(zone_of.values())
        if zone_of and (zone_ids == "zone_id" or (wanted <= known and wanted - set(defined))):
            differs = any(zone_of.get(node) != zone for node, zone in listed.items())
            folder.omissions.add_all("the files", [f"{zone_file}.csv"] * differs)
        else:
            redefined = set(listed.values())
            merged = {n: z for n, z in zone_of.items() if z not in redefined} | listed
            moved = (node for node, zone in zone_of.items() if merged.get(node) != zone)
            folder.omissions.add(f"zone_id at nodes where {zone_file}.csv differs", *moved)
            zone_of = merged
        if wanted and not zone_of:
            what = "zones that nothing ties to a node, so that the demand's ids are taken as nodes"
            folder.omissions.add_all(what, [f"{zone_file}.csv"])
    centroids = _marked(nodes)
    members: Zones = defaultdict(list)
    for node, zone in zone_of.items():
        members[zone].append(node)
    zones = {z: [n for n in each if n in centroids] or each for z, each in members.items()}
    if zones:
        empty = [zone for zone in defined if zone not in zones]
        folder.omissions.add("zones without a node", *(zone for zone in empty if zone in wanted))
        zones |= {zone: [] for zone in empty}
    return zones_of(trips, list(points), zones, zone_ids)


def close_zones(
    scenario: Scenario,
    folder: Folder,
    zones: Zones,
    trips: Table | None,
    through_zones: bool | None,
    connectors: Collection[str],
) -> None:
    """Keep routes from passing centroids or, with `through_zones=False`, any zone's nodes."""
    closed = _marked(folder.tables["node"])
    if through_zones is None:
        closed = closed or _unmarked(scenario, folder, zones, connectors)
        if len(closed) == len(scenario.nodes) > 2:
            warn(
                f"{folder.tables['node'].name}: every node is a centroid, which no route passes, "
                "so no trip can use more than one link. Pass through_zones=True to open them."
            )
    elif through_zones:
        closed = set()
    elif trips is None:
        if all(node in zones for node in scenario.nodes):
            raise ValueError("through_zones=False needs a demand file to tell which are zones.")
        closed = {node for nodes in zones.values() for node in nodes}
    else:
        ends = (trips.names(end, "zone", zones, required=False) for end in (ORIGIN, DESTINATION))
        closed = {node for column in ends for zone in set(column) - {""} for node in zones[zone]}
    for name in closed:
        scenario._nodes[name] = scenario.node(name)._replace(through=False)


def _marked(table: Table) -> set[str]:
    rows = zip(
        table.ids(NODE_ID), table.text("node_type"), table.flags("is_centroid", False), strict=True
    )
    return {node for node, kind, flag in rows if flag or "centroid" in kind.lower()}


def _unmarked(
    scenario: Scenario, folder: Folder, zones: Zones, connectors: Collection[str]
) -> set[str]:
    """The centroids of a file that marks none. Warns where they can only be suspected."""
    numbered = _zone_column(folder.tables["node"], ())
    if folder.is_own or not 0 < len(numbered) < len(scenario.nodes):
        return set()
    named_alike = all(plain_id(node) == zone for node, zone in numbered.items())
    if named_alike and folder.is_gmns_plus:
        return set(numbered)
    before, after = defaultdict(set), defaultdict(set)
    on_road: set[str] = set()
    for link in map(scenario.link, scenario.links):
        after[link.from_node].add(link.to_node)
        before[link.to_node].add(link.from_node)
        on_road.update(() if link.name in connectors else link[1:3])
    alone = [nodes[0] for nodes in zones.values() if len(nodes) == 1 and nodes[0] in numbered]
    closed = {node for node in alone if node not in on_road and (before[node] or after[node])}
    suspects = [
        node
        for node in alone
        if named_alike and node in on_road and before[node] and after[node]
        if len(around := before[node] | after[node]) > 1 and numbered.keys().isdisjoint(around)
    ]
    if suspects:
        warn(
            f"{folder.tables['node'].name}: routes may pass through the nodes {some(suspects)}, "
            "which look like centroids, since their zone_id is their node_id. If they are, pass "
            "through_zones=False, and if not, through_zones=True."
        )
    return closed


def _zone_column(table: Table, wanted: Collection[str]) -> dict[str, str]:
    """The zone of each node that node.csv gives one. A centroid without one is its own zone."""
    centroids, zone_of = _marked(table), {}
    for node, zone in zip(table.ids(NODE_ID), table.text("zone_id"), strict=True):
        if zone == node or zone.lower() not in MISSING:
            zone_of[node] = plain_id(zone)
        elif node in centroids:
            zone_of[node] = plain_id(node)
    # Where only centroids have a zone, DTALite gives the other nodes the zone 0 or -1.
    real = {n: z for n, z in zone_of.items() if z not in _NO_ZONE or z == n or z in wanted}
    return real if all(plain_id(node) == zone for node, zone in real.items()) else zone_of


def _members(
    folder: Folder, table: Table, points: dict[str, np.ndarray], may_place: bool
) -> dict[str, str]:
    """The zone of each node, by the zones' lists of nodes or else by their outlines."""
    names = list(points)
    spellings = {loose_id(name): name for name in names}
    lists = [
        [cell]
        if cell in points
        else [i for item in _osm.items(cell) for i in _pieces(item, points)]
        for cell in table.text(_MEMBERS)
    ]
    if may_place and not any(lists) and "polygon" in "".join(table.text(_OUTLINE)).lower():
        shapely, (x, y) = require("shapely", "geo"), np.array(list(points.values())).T
        inside = (
            shapely.intersects_xy(outline, x, y) for outline in shapes(folder, table, _OUTLINE)
        )
        lists = [[names[index] for index in np.flatnonzero(found)] for found in inside]
    zone_of: dict[str, str] = {}
    for row, zone in enumerate(map(plain_id, table.text("zone_id"))):
        for item in lists[row] if zone else ():
            node = item if item in points else spellings.get(loose_id(item))
            if node is None and item.lower() not in MISSING:
                raise table.error(row, unknown("node", item, names))
            if node is not None and zone_of.setdefault(node, zone) != zone:
                folder.omissions.add("all zones but the first of nodes that are in several", node)
    return zone_of


def _pieces(item: str, known: Collection[str]) -> list[str]:
    return [item] if item in known else item.replace(",", " ").split()
