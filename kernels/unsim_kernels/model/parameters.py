"""The inputs of a run, turned into what a step needs: slot order, steps and vehicles per step."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout.slots import Network
from unsim_kernels.model import diagrams, links, signals
from unsim_kernels.model.links import Waves
from unsim_kernels.numerics import divide, take_or

_NEVER = 1e30  # the offset of a wave that must not bind


class Parameters(NamedTuple):
    """The differentiable values that hold for the whole run."""

    forward: Waves  # by link
    backward: Waves
    sending: Waves  # by sender slot
    receiving: Waves  # by receiver slot
    priority: Array  # (senders,)
    spillback: Array | None
    stretch: Array  # (links,) s that a step adds to a short link, which route choice leaves out
    routing: dict[str, Array]  # the rule's inputs that do not vary in time
    green_share: Array | None  # (links,) of the cycle, if there are signals
    red_wait: Array | None  # (links,) s, a lone driver's mean wait at red


def build_parameters(
    network: Network, inputs: dict[str, Array], apex: int, dt: float, steady: Sequence[str]
) -> Parameters:
    """Build the parameters. `steady` names the inputs that the routing rule reads unchanged."""
    forward, backward = links.waves(network.length, inputs, apex, dt)
    origins = len(network.sender_of) - len(network.length)

    def at_origins(values: Array, origin: Array) -> Array:
        return jnp.zeros(origins + 1, values.dtype).at[origin].add(values)[:-1]

    def by_sender(values: Array, origin: Array | float, padding: float) -> Array:
        origin = jnp.broadcast_to(jnp.asarray(origin, values.dtype), (origins, len(values)))
        return take_or(jnp.concatenate([values.T, origin]), network.sender, padding).T

    # An origin queue is a link with no lag, and with the total capacity of its node's outlinks.
    width = at_origins(forward.flow[-1], network.tail_origin)[:, None]
    slower = jnp.where(jnp.arange(len(forward.lag)) > 0, _NEVER, 0)
    priority = inputs["merge_priority"]
    inlinks = at_origins(jnp.ones_like(priority), network.head_origin)
    mean_priority = divide(at_origins(priority, network.head_origin), inlinks, inlinks > 0, 1)
    return Parameters(
        forward,
        backward,
        Waves(
            by_sender(forward.lag, 0, 1),
            by_sender(forward.offset, slower, 0),
            by_sender(forward.flow, width, 0),
        ),
        Waves(
            take_or(backward.lag.T, network.receiver, 1).T,
            take_or(backward.offset.T, network.receiver, 0).T,
            take_or(backward.flow.T, network.receiver, 0).T,
        ),
        by_sender(priority[None], mean_priority[:, None], 1)[0],
        inputs.get("spillback"),
        diagrams.stretch(links.OPS, network.length, inputs, dt),
        {name: inputs[name] for name in steady if name in inputs},
        *_signal_means(network, inputs),
    )


def _signal_means(network: Network, inputs: dict[str, Array]) -> tuple[Array | None, Array | None]:
    """Each link's green share and wait at red, as means over its signalled movements."""
    _, plans, moves = network.junctions
    if plans is None or moves is None:
        return None, None
    green, wait = signals.in_the_mean(plans, inputs["phase_duration"])
    head, zeros = jnp.minimum(moves.head, len(green)), jnp.zeros(len(network.length), green.dtype)
    red, wait = (
        zeros.at[moves.group].add(moves.weight * take_or(x, head, 0)) for x in (1 - green, wait)
    )
    return 1 - red, wait


def by_class(network: Network, values: Array, field: str) -> list[Array]:
    """Cut slot-ordered values into one array per class, shaped like the class's table `field`."""
    tables = [getattr(group, field) for group in network.classes]
    parts = lax.split(values, [table.size for table in tables])
    return [
        part.reshape(table.shape + values.shape[1:])
        for part, table in zip(parts, tables, strict=True)
    ]


def accumulate(volumes: Array, first: Array | None = None) -> Array:
    """Cumulative sums from `first`, or 0. Sequential addition keeps them flat without demand."""
    first = jnp.zeros(volumes.shape[1:], volumes.dtype) if first is None else first
    _, totals = lax.scan(lambda total, volume: (total + volume,) * 2, first, volumes)
    return jnp.concatenate([first[None], totals])
