"""The choice among a node's outlinks, as a routing rule sees it."""

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.model.paths import first_best
from unsim_kernels.numerics import divide, take_or

_OUTLINKS = -2


class Choice:
    """Arrays broadcast to (..., outlinks, destinations), and costs are in seconds.

    Attributes:
        cost: The outlink's own cost.
        beyond: The least cost from its end to the destination.
        usable: It may be taken, and leads there.
        best: It is the usable one with the least `cost + beyond`. A tie goes to the first.
        inputs: The rule's inputs that do not vary in time, if they were given.
    """

    def __init__(
        self, outlink: Array, allowed: Array, costs: Array, beyond: Array, inputs: dict[str, Array]
    ) -> None:
        self._outlink, self.beyond, self.inputs = outlink, beyond, inputs
        self.cost = self.of_outlinks(costs[:, None])
        self.usable = allowed & jnp.isfinite(beyond)
        self._total = self.cost + beyond
        ranked = lax.stop_gradient(jnp.where(self.usable, self._total, jnp.inf))
        axis = ranked.ndim + _OUTLINKS
        position = lax.broadcasted_iota(jnp.int32, ranked.shape, axis)
        self.best = self.usable & (position == first_best(ranked, axis))
        self._least = ranked.min(axis, keepdims=True)

    def of_outlinks(self, values: Array) -> Array:
        """From (links, destinations or 1)."""
        return take_or(values, self._outlink, 0)

    def detour(self) -> Array:
        """What the way by each usable outlink costs more than the best."""
        least = jnp.where(self.best, self._total, 0).sum(_OUTLINKS, keepdims=True)
        return jnp.where(self.usable, self._total - least, 0)

    def leads_closer(self) -> Array:
        """The usable outlinks whose end is closer to the destination than this node is."""
        slack = 1 - 8 * jnp.finfo(self.cost.dtype).eps
        return self.best | (self.usable & (self.beyond < self._least * slack))

    def shortest(self) -> Array:
        """Shares that put everybody on the best outlink."""
        return self.best.astype(self.cost.dtype)

    def logit(self, among: Array, factor: Array | None = None) -> Array:
        """Shares `among` some usable outlinks, by `factor * exp(route_bias - scale * total)`."""
        utility = -self.inputs["logit_scale"] * jnp.where(among, self._total - self._least, 0)
        if "route_bias" in self.inputs:
            utility = utility + self.of_outlinks(self.inputs["route_bias"])
            highest = jnp.where(among, utility, -jnp.inf).max(_OUTLINKS, keepdims=True)
            utility -= lax.stop_gradient(highest)
        weight = jnp.exp(jnp.where(among, utility, 0))
        weight = jnp.where(among, weight if factor is None else weight * factor, 0)
        whole = weight.sum(_OUTLINKS, keepdims=True)
        return weight * divide(jnp.ones_like(whole), whole, whole > 0)
