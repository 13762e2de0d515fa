"""A route update: from the traffic to link costs, to shortest costs, to each node's shares."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from unsim_kernels.layout.clock import Clock, Settings
from unsim_kernels.layout.slots import Network
from unsim_kernels.model import paths
from unsim_kernels.model.choice import Choice
from unsim_kernels.model.parameters import Parameters, by_class
from unsim_kernels.model.traffic import Ends, Reader, Traffic
from unsim_kernels.numerics import take_or
from unsim_kernels.xla.row_moves import reorder

Shares = tuple[Array, ...]  # per class: (n, O, destinations), or (n, I, O, destinations) with bans


class Costs(NamedTuple):
    cost: Array  # (links,) s, with tolls
    memory: Array  # what the rule leaves to the next update


def link_costs(
    settings: Settings,
    network: Network,
    clock: Clock,
    params: Parameters,
    ends: Ends,
    read: Reader,
    block: Array,
    memory: Array,
) -> Costs:
    """The costs that set the routes of `block`."""
    traffic = Traffic(settings, network, params, ends, read, clock.route_step[block])
    memory = settings.rule.remember(traffic, memory)
    time, toll = settings.rule.link_times(traffic, memory), read("toll", block)
    return Costs(time if toll is None else time + toll, memory)


def choose(
    settings: Settings, network: Network, params: Parameters, cost: Array, distance: Array
) -> Shares:
    """The shares, given `distance`, which is `paths.shortest` for these costs."""
    graph = network.graph
    source = take_or(graph.head[:-1], network.receiver, -1)[:, None]
    target = take_or(network.receiver_of, graph.inlinks, -1)
    beyond = reorder(paths.along_tree(distance, cost, graph), source, target)
    column, shares = jnp.arange(beyond.shape[-1], dtype=jnp.int32), []
    for group, part in zip(network.classes, by_class(network, beyond, "outlink"), strict=True):
        passing = group.destination[:, None] != column[None]
        allowed = group.allowed[..., None] & passing[:, None, None]
        choice = Choice(group.outlink[:, None], allowed, cost, part[:, None], params.routing)
        shares.append(settings.rule.shares(choice))
    return tuple(part[:, 0] if part.shape[1] == 1 else part for part in shares)
