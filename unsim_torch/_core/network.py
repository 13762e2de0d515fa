"""The part of a scenario that describes its nodes and links."""

from typing import Any

from unsim_torch._core.errors import number, unknown
from unsim_torch._core.records import Link, Node, Turn, limit

Name = str | int


class NetworkData:
    """Nodes and links, and the position of everything that has a name."""

    def __init__(self) -> None:
        self._nodes: dict[str, Node] = {}
        self._links: dict[str, Link] = {}
        self._banned: dict[Turn, bool | None] = {}  # true if given routes are exempt
        self._index: dict[str, dict[Any, int]] = {
            kind: {} for kind in ("node", "link", "OD pair", "origin", "destination")
        }

    def add_node(
        self,
        name: Name,
        x: float = 0.0,
        y: float = 0.0,
        *,
        through: bool = True,
        capacity: float | None = None,
    ) -> None:
        """Add a node. `x` and `y` serve plots only.

        With `through=False` trips may start or end here but not pass. `capacity` (veh/s)
        limits the total flow through the node.
        """
        name = self._new_name("node", name)
        what = f"Node {name!r}:"
        x, y = number(f"{what} x", x), number(f"{what} y", y)
        self._nodes[name] = Node(name, x, y, bool(through), limit(f"{what} capacity", capacity))
        self._mention("node", name)

    def add_link(
        self,
        name: Name,
        from_node: Name,
        to_node: Name,
        length: float,
        free_flow_speed: float = 20.0,
        capacity: float = 0.8,
        jam_density: float = 0.2,
        merge_priority: float = 1.0,
        *,
        lanes: float = 1,
        toll: float = 0.0,
        outflow_capacity: float | None = None,
        inflow_capacity: float | None = None,
    ) -> None:
        """Add a one-way link with a triangular fundamental diagram.

        Args:
            length: m. Zero makes a connector, which takes one step.
            free_flow_speed: m/s.
            capacity: veh/s, all lanes together.
            jam_density: veh/m, all lanes together.
            merge_priority: Weight of the link's claim on scarce space downstream.
            lanes: The number of lanes, to which a movement's lanes refer. It scales no other value.
            toll: Seconds of travel time that route choice adds.
            outflow_capacity: A further limit at the link's exit (veh/s).
            inflow_capacity: A further limit at its entrance (veh/s).
        """
        name = self._new_name("link", name)
        ends = [self._known_node(node, f"link {name!r}") for node in (from_node, to_node)]
        values = length, free_flow_speed, capacity, jam_density, merge_priority, lanes, toll
        link = Link(name, ends[0], ends[1], *values, outflow_capacity, inflow_capacity)
        self._links[name] = link.checked()
        self._mention("link", name)

    def change_link(self, name: Name, **values: float | None) -> None:
        """Give a link other values, by their names in `add_link`. Its name and its ends stay."""
        link = self.link(name)
        for field in (field for field in values if field not in Link._fields[3:]):
            raise unknown("value of a link", field, Link._fields[3:])
        self._links[link.name] = link._replace(**values).checked()  # type: ignore[arg-type]

    @property
    def nodes(self) -> list[str]:
        """Node names."""
        return list(self._nodes)

    @property
    def links(self) -> list[str]:
        """Link names."""
        return list(self._links)

    @property
    def banned_turns(self) -> list[Turn]:
        """The turns given to `ban_turn`."""
        return list(self._banned)

    def node(self, name: Name) -> Node:
        """The record of a node."""
        self.node_index(name)
        return self._nodes[str(name)]

    def link(self, name: Name) -> Link:
        """The record of a link."""
        self.link_index(name)
        return self._links[str(name)]

    def node_index(self, name: Name) -> int:
        """Position of a node in `nodes`."""
        return self._find("node", str(name))

    def link_index(self, name: Name) -> int:
        """Position of a link in `links`."""
        return self._find("link", str(name))

    def _find(self, kind: str, key: object) -> int:
        if key not in self._index[kind]:
            raise unknown(kind, key, self._index[kind])
        return self._index[kind][key]

    def _mention(self, kind: str, key: object) -> None:
        self._index[kind].setdefault(key, len(self._index[kind]))

    def _new_name(self, kind: str, name: Name) -> str:
        if name is None or not str(name):
            raise ValueError(f"A {kind} needs a name, got {name!r}.")
        if str(name) in self._index[kind]:
            raise ValueError(f"Duplicate {kind} name {str(name)!r}. Give each {kind} its own name.")
        return str(name)

    def _known_node(self, name: Name, user: str) -> str:
        if str(name) not in self._nodes:
            raise unknown("node", str(name), self._nodes, f"Add it before {user} uses it.")
        return str(name)

    def _turn(self, inlink: Name | None, outlink: Name | None) -> Turn:
        before = None if inlink is None else self.link(inlink)
        after = None if outlink is None else self.link(outlink)
        if before is None:
            if after is None:
                raise ValueError("A turn needs an inlink, an outlink or both.")
            return Turn(after.from_node, None, after.name)
        if after is not None and before.to_node != after.from_node:
            raise ValueError(
                f"No turn leads from link {before.name!r} to link {after.name!r}: the first ends "
                f"at node {before.to_node!r} and the second starts at {after.from_node!r}."
            )
        return Turn(before.to_node, before.name, None if after is None else after.name)
