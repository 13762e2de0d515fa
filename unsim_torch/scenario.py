"""The network, its demand and the clock: everything a simulation starts from."""

import copy
import itertools
from typing import Any

from unsim_torch._core.errors import number, some
from unsim_torch._core.junctions import JunctionData
from unsim_torch._core.network import Name, NetworkData
from unsim_torch._core.records import Link, Turn
from unsim_torch._core.timestep import count_steps, pick_step
from unsim_torch._core.trips import TripData


class Scenario(JunctionData, TripData):
    """A road network with time-dependent demand. SI units: m, s, veh.

    Names are stored as text, so `1` and `"1"` name the same thing. Links, nodes, OD pairs,
    origins and destinations keep the order of their first mention.

    Args:
        duration: Simulated time (s).
        dt: Time step (s). `None` picks one from the links, and the layer says which.

    Attributes:
        crs: The coordinate system of the nodes' x and y, such as "EPSG:4326", if it is known.
        street_names: The street that a link belongs to, where that is known. For reports.
        detector_links: The link of each detector, for counts that name only their detector.
    """

    crs: str | None

    def __init__(self, duration: float, dt: float | None = None) -> None:
        for part in (NetworkData, JunctionData, TripData):
            part.__init__(self)
        self._duration = number("duration", duration, positive=True)
        self._dt = None if dt is None else number("dt", dt, positive=True)
        if self._dt is not None and self._dt > self._duration:
            raise ValueError(f"dt ({dt} s) is longer than the duration ({duration} s). Lower dt.")
        self.crs = None
        self.street_names: dict[str, str] = {}
        self.detector_links: dict[str, str] = {}
        self._fractions: dict[Turn, float] = {}

    def remove_link(self, name: Name) -> None:
        """Remove a link, with the bans, movements and signal entries that name it.

        The index of each later link falls by one.
        """
        name, cure = self.link(name).name, "close it with change_link(..., inflow_capacity=0)"
        if pairs := dict.fromkeys(x[:2] for x in self._routes.values() if name in x.links):
            raise ValueError(
                f"Link {name!r} is on the given routes of the OD pairs {some(pairs)}. Give those "
                f"trips other routes, or {cure}."
            )
        for turn in (x for x, share in self._fractions.items() if share and x.outlink == name):
            raise ValueError(f"{turn} has a turning fraction. Move it to other turns, or {cure}.")
        del self._links[name]
        self._index["link"] = {link: row for row, link in enumerate(self._links)}
        self.street_names.pop(name, None)
        self.detector_links = {k: x for k, x in self.detector_links.items() if x != name}
        self._banned = {k: x for k, x in self._banned.items() if name not in k[1:]}
        self._fractions = {k: x for k, x in self._fractions.items() if name not in k[1:]}
        self._forget_turns(name)

    def ban_turn(self, inlink: Name, outlink: Name, *, except_routes: bool = False) -> None:
        """Forbid the movement from `inlink` to `outlink`.

        With `except_routes`, a given route may still take it, as a bus may enter a bus lane.
        """
        turn = self._turn(inlink, outlink)
        if self._fractions.get(turn):
            raise ValueError(f"{turn} has a turning fraction. Set it to 0 before banning the turn.")
        routes = () if except_routes else set(self._routes.values())
        for route in (x for x in routes if turn[1:] in [*itertools.pairwise(x.links)]):
            raise ValueError(
                f"{turn} is on a route from {route.origin!r} to {route.destination!r}. Pass "
                "except_routes=True, or give those trips another route."
            )
        self._banned[turn] = bool(except_routes)

    def set_turning_fraction(
        self, inlink: Name | None, outlink: Name | None, fraction: float
    ) -> None:
        """For `FixedTurns`: the share of `inlink`'s traffic that goes to `outlink`.

        `inlink=None` stands for the trips that start at `outlink`'s tail. `outlink=None` is
        traffic that leaves the network at `inlink`'s head, which becomes a destination.
        """
        turn = self._turn(inlink, outlink)
        fraction = number(f"The fraction of {turn}", fraction, least=0)
        if fraction > 1:
            raise ValueError(f"The fraction of {turn} must be at most 1, got {fraction:g}.")
        passes = inlink is not None and outlink is not None
        if fraction and (turn in self._banned or (passes and not self._nodes[turn.node].through)):
            raise ValueError(f"{turn} is banned or passes a node with through=False. Use 0.")
        self._fractions[turn] = fraction
        if outlink is None:
            self._mention("destination", turn.node)

    @property
    def duration(self) -> float:
        """Simulated time (s)."""
        return self._duration

    @property
    def dt(self) -> float:
        """The time step (s): as given, or picked from the links added so far."""
        if self._dt is not None:
            return self._dt
        times = [self._least_time(link) for link in self._links.values()]
        return pick_step(self._duration, times)

    @property
    def steps(self) -> int:
        """The number of time steps."""
        return count_steps(self._duration, self.dt)

    @property
    def turning_fractions(self) -> dict[Turn, float]:
        """The fractions given to `set_turning_fraction`."""
        return dict(self._fractions)

    def copy(self) -> "Scenario":
        """An independent copy."""
        other = copy.copy(self)
        other.__dict__.update({key: copy.copy(value) for key, value in vars(self).items()})
        other._index = {kind: dict(index) for kind, index in self._index.items()}
        return other

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in defaults for the attributes that a pickle of an earlier version lacks."""
        vars(self).update(vars(Scenario(state["_duration"])) | state)

    def __repr__(self) -> str:
        return (
            f"Scenario({len(self._nodes):,} nodes, {len(self._links):,} links, "
            f"{len(self._index['OD pair']):,} OD pairs, duration={self._duration:g}, "
            f"dt={self.dt:g})"
        )

    def _least_time(self, link: Link) -> float:
        """The least time to travel a link and cross the junction at its end, s."""
        crossings = (group.crossing_time for group in self._lane_groups.get(link.name, ()))
        return link.length / link.free_flow_speed + min(crossings, default=0.0)
