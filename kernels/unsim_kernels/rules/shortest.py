"""All traffic on the shortest path."""

from dataclasses import dataclass
from typing import Literal

from jax import Array

from unsim_kernels.model.traffic import Traffic
from unsim_kernels.rules.base import Rule, interval_setting, register, travel_time_setting


@register("duo")
@dataclass(frozen=True)
class DUO(Rule):
    """Everybody takes the instantaneous shortest path. Tolls act, but have a zero gradient.

    Args:
        interval: Time between route updates (s).
        travel_time: As for `LogitDUO`.
    """

    interval: float = interval_setting(300.0)
    travel_time: Literal["average", "segments"] = travel_time_setting()

    has_gradient = False

    def link_times(self, traffic: Traffic, memory: Array) -> Array:
        return traffic.travel_time(self.travel_time)


@register("free-flow")
@dataclass(frozen=True)
class FreeFlowRoutes(Rule):
    """Everybody keeps to the path that is fastest on the empty network."""

    inputs = ()
    has_gradient = False
    reacts = False
