"""Routes as the files give them: by name or in place, alone or in distributions."""

from typing import NamedTuple

from unsim_torch._core.errors import unknown
from unsim_torch.io._parse.xml import Element

_MOST_EDGES = 100_000
_MOST_MEMBERS = 100_000


class Given(NamedTuple):
    """A route with its repeats written out, and the share of a vehicle's trips that take it."""

    edges: tuple[str, ...]
    share: float
    element: Element


class GivenRoutes:
    """The named routes and distributions of a scenario."""

    def __init__(self) -> None:
        self._named: dict[str, tuple[Given, ...]] = {}

    def add(self, element: Element) -> tuple[Given, ...]:
        """Read a route or a routeDistribution, and keep it if it has an id."""
        if element.tag == "routeDistribution":
            found = self._distribution(element)
        elif "refId" in element:
            found = self._find(element.get("refId"), element)
        else:
            edges = element.text("edges").split()
            rounds = 1 + int(element.number("repeat", 0))
            if not 0 < len(edges) * rounds <= _MOST_EDGES:
                raise element.error(
                    f"the route has {len(edges) * rounds:,} edges with its repeats. Give it from 1 "
                    f"to {_MOST_EDGES:,}."
                )
            found = (Given(tuple(edges) * rounds, 1.0, element),)
        if "id" in element:
            self._named[element.get("id")] = found
        return found

    def of(self, vehicle: Element) -> tuple[Given, ...]:
        """The routes that a vehicle or a flow may take. A trip has none."""
        for child in vehicle.all("route", "routeDistribution"):
            return self.add(child)
        return self._find(vehicle.get("route"), vehicle) if "route" in vehicle else ()

    def _find(self, name: str, user: Element) -> tuple[Given, ...]:
        if name not in self._named:
            raise user.error(unknown("route", name, self._named, "Define it first."))
        return self._named[name]

    def _distribution(self, element: Element) -> tuple[Given, ...]:
        members = [self._find(name, element) for name in element.get("routes").split()]
        weights = [
            element.with_text("probabilities", text).number("probabilities")
            for text in element.get("probabilities").split()[: len(members)]
        ]
        # SUMO takes no probability from a route that a distribution only refers to.
        weights += [1.0] * (len(members) - len(weights))
        for child in element.all("route"):
            members.append(self.add(child))
            weights.append(child.number("probability", 1.0))
        if not (total := sum(weights)):
            raise element.error("the distribution has no route with a probability. Add one.")
        if sum(map(len, members)) > _MOST_MEMBERS:
            raise element.error(f"the distribution has over {_MOST_MEMBERS:,} routes. Split it.")
        return tuple(
            route._replace(share=route.share * weight / total)
            for routes, weight in zip(members, weights, strict=True)
            for route in routes
            if weight
        )
