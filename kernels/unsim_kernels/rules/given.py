"""Every trip keeps to a route that is known in advance."""

from dataclasses import dataclass

from unsim_kernels.rules.base import Rule, register


@register("given")
@dataclass(frozen=True)
class GivenRoutes(Rule):
    """Each trip takes the route of its demand, or its free-flow path if none was given.

    The input `route_demand` holds each route's flow by period. Vehicles carry no destinations, so
    a run costs the same for any number of them.
    """

    inputs = ("route_demand",)
    has_destinations = False
    has_gradient = False
    reacts = False
    has_routes = True
