"""Route choice that is stable enough for its exact gradient to follow the trend of the loss."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from unsim_kernels.model.choice import Choice
from unsim_kernels.model.traffic import Traffic
from unsim_kernels.numerics import divide
from unsim_kernels.rules.base import Rule, interval_setting, register, scale_setting, setting

_UPDATES_PER_TRIP = 12
_GAIN = 0.8  # scale times interval: the loop gain from one interval's queue to the next shares


@register("smooth")
@dataclass(frozen=True)
class SmoothDUO(Rule):
    """A logit at each node by free-flow time and recent queues, among links that lead closer.

    In congestion its exact gradient follows the trend of the loss, where `LogitDUO`'s is noise.
    The layer fills in the settings left as `None`, and `layer.routing` shows the values.

    Args:
        scale: Sensitivity to cost (1/s), and the default of the input `logit_scale`. By default
            0.8 over the default interval.
        interval: Time between route updates (s). By default a twelfth of the mean free-flow time
            of the OD pairs, in whole steps.
        smoothing: From 0 to 1, the weight of the past in the queues that drivers go by.
    """

    scale: float | None = scale_setting(None)
    interval: float | None = interval_setting(None)
    smoothing: float = setting(0.8, "weight of the past in the queues that drivers see", "fraction")

    inputs = ("toll", "cost_factor", "route_bias")
    memory_rows = 2

    def remember(self, traffic: Traffic, memory: Array) -> Array:
        return self.smoothing * memory + (1 - self.smoothing) * self.settled(traffic)

    def settled(self, traffic: Traffic) -> Array:
        return jnp.stack([traffic.exit_queue(), traffic.entry_queue()])

    def link_times(self, traffic: Traffic, memory: Array) -> Array:
        at_exit, at_entry = memory
        headway = 1 / traffic.capacity
        # The 1 counts the driver, so a closed link is costly even before it has a queue.
        leaving = (at_exit + 1) * traffic.exit_headway() - headway
        entering = (at_entry + 1) * (traffic.entry_headway() - headway)
        return traffic.free_time + leaving + entering

    def shares(self, choice: Choice) -> Array:
        # Progress is the fall in cost to the destination along a link, over the link's own cost.
        progress = 1 - divide(choice.detour(), choice.cost, choice.usable)
        # With round link lengths progress is often exactly 0, and rounding must not admit the link.
        margin = 1e-9 if progress.dtype == jnp.float64 else 1e-4
        return choice.logit(choice.leads_closer() & (progress > margin), progress)

    def for_trips(self, trip_time: Callable[[], float], dt: float) -> Self:
        return self.for_interval(dt * max(round(trip_time() / _UPDATES_PER_TRIP / dt), 1))

    def for_interval(self, usual: float) -> Self:
        """Fill in the settings left as `None`, from the default interval `usual` (s)."""
        return replace(
            self,
            scale=float(f"{_GAIN / usual:.3g}") if self.scale is None else self.scale,
            interval=usual if self.interval is None else self.interval,
        )
