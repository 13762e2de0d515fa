"""The nodes at which trips start and end, so that each uses its first and its last edge.

A terminal has a node to itself, from which one edge is the only way out, or the only way in. So
the scenario alone tells the edge of each origin and destination.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

from unsim_torch.io.sumo._supply import Supply
from unsim_torch.io.sumo.network import Network
from unsim_torch.io.sumo.vehicles import Vehicle
from unsim_torch.scenario import Scenario

START, END = "start", "end"
_MARK = "|"  # SUMO forbids this character in ids, so names that contain it cannot clash.


class Terminal(NamedTuple):
    """The start or the end of an edge, for the trips of one zone."""

    edge: str
    zone: str
    side: str


def build(
    scenario: Scenario,
    network: Network,
    vehicle: Vehicle,
    terminals: Collection[Terminal],
    supply: Mapping[str, Supply] | None = None,
    reserved: Collection[tuple[str, str]] = (),
) -> dict[Terminal, str]:
    """Add nodes, links and banned turns to an empty scenario. Returns each terminal's node.

    Args:
        vehicle: The mean vehicle on the edges that `supply` lacks.
        reserved: The turns of `network` that only given routes may take.
    """
    ends = {(name, START): edge.tail for name, edge in network.edges.items()}
    ends |= {(name, END): edge.head for name, edge in network.edges.items()}
    junction = dict(ends)
    nodes, connected = _place(network, ends, terminals)
    used = set(ends.values())
    for name, position in network.junctions.items():
        if name in used:
            scenario.add_node(name, *position)
    for terminal, name in nodes.items():
        if name not in network.junctions:
            scenario.add_node(name, *network.junctions[junction[terminal.edge, terminal.side]])
    for name, edge in network.edges.items():
        usual = Supply(vehicle, len(edge.lanes), network.green_lanes.get(name))
        mean, lanes, green, speed, lane = (supply or {}).get(name, usual)
        lane = lane or mean.lane_capacity(edge.speed)
        scenario.add_link(
            name,
            ends[name, START],
            ends[name, END],
            edge.length,
            speed or mean.speed(edge.speed),
            lanes * lane,
            lanes / mean.spacing,
            merge_priority=lanes,
            lanes=int(lanes + 1e-9),
            outflow_capacity=None if green is None else green * lane,
        )
    allowed = {(before, after) for before in network.edges for after in network.onward[before]}
    for terminal in connected:
        name, link = nodes[terminal], scenario.link(terminal.edge)
        if terminal.side == START:
            way, turn = (name, link.from_node), (name, link.name)
        else:
            way, turn = (link.to_node, name), (link.name, name)
        diagram = link.free_flow_speed, link.capacity, link.jam_density, link.merge_priority
        scenario.add_link(name, *way, 0.0, *diagram, lanes=link.lanes)
        allowed.add(turn)
    leaving = _links_at(scenario, START)
    for before in scenario.links:
        for after in leaving[scenario.link(before).to_node]:
            if (before, after) not in allowed:
                scenario.ban_turn(before, after)
            elif (before, after) in reserved:
                scenario.ban_turn(before, after, except_routes=True)
    return nodes


def _place(
    network: Network, ends: dict[tuple[str, str], str], terminals: Collection[Terminal]
) -> tuple[dict[Terminal, str], list[Terminal]]:
    """Each terminal's node, and those that need a connector. Moves the `ends` of some edges."""
    sharers = Counter((t.edge, t.side) for t in terminals)
    joined = {(edge, END) for edge, onward in network.onward.items() if onward}
    joined |= {(edge, START) for onward in network.onward.values() for edge in onward}
    degree = Counter((node, side) for (_, side), node in ends.items())
    guests = Counter(ends[t.edge, t.side] for t in terminals)
    nodes, connected = {}, []
    # An edge end without connections can move to its own node, which may leave the junction to
    # another terminal. So those terminals are placed first.
    for terminal in sorted(terminals, key=lambda t: (t.edge, t.side) in joined):
        edge, zone, side = terminal
        node = ends[edge, side]
        own = _MARK.join((edge, side, zone) if sharers[edge, side] > 1 else (edge, side))
        if guests[node] == degree[node, side] == 1:
            nodes[terminal] = node
        elif (edge, side) not in joined and sharers[edge, side] == 1:
            nodes[terminal] = ends[edge, side] = own
            guests[node] -= 1
            degree[node, side] -= 1
        else:
            nodes[terminal] = own
            connected.append(terminal)
    return nodes, connected


def terminal_edges(scenario: Scenario, side: str) -> dict[str, str]:
    """The first edge of each origin, or the last of each destination, that has just one."""
    links = _links_at(scenario, side)
    nodes = scenario.origins if side == START else scenario.destinations
    only = {node: links[node][0] for node in nodes if len(links[node]) == 1}
    return {node: link.split(_MARK)[0] if link == node else link for node, link in only.items()}


def route_links(
    scenario: Scenario, origin: str, destination: str, edges: tuple[str, ...]
) -> tuple[str, ...]:
    """A route's edges, with the connectors that join them to its terminals."""
    first = () if scenario.link(edges[0]).from_node == origin else (origin,)
    last = () if scenario.link(edges[-1]).to_node == destination else (destination,)
    return (*first, *edges, *last)


def route_edges(links: Collection[str]) -> tuple[str, ...]:
    """A route's links without its connectors."""
    return tuple(link for link in links if _MARK not in link)


def _links_at(scenario: Scenario, side: str) -> dict[str, list[str]]:
    links = defaultdict(list)
    for link in map(scenario.link, scenario.links):
        links[link.from_node if side == START else link.to_node].append(link.name)
    return links
