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
from unsim_kernels.numerics import take, take_or

Shares = tuple[Array, ...]  # per class: (n, I, O, destinations), with I = 1 if nothing is banned

_LEAST_COST = 1e-3  # of the link's time, so that no factor lets a subsidy cancel it
CLOSED = 1e5  # s. It is finite so that drivers with no other way still go there, and wait.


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
    step = clock.route_step[block]
    traffic = Traffic(settings.dt, settings.feedback, network, params, ends, read, step)
    memory = settings.rule.remember(traffic, memory)
    time = settings.rule.link_times(traffic, memory) - params.stretch
    time = time if params.red_wait is None else time + params.red_wait
    cost = priced(params, time, read("toll", block), read("cost_factor", block))
    if settings.rule.reacts and (limits := read("inflow", step)) is not None:
        cost = jnp.where(take(limits, network.receiver_of) > 0, cost, cost + CLOSED)
    return Costs(cost, memory)


def priced(params: Parameters, time: Array, toll: Array | None, factor: Array | None) -> Array:
    """The cost of links that take `time`: (..., links), s."""
    cost = time if factor is None else time * factor
    cost = cost if toll is None else cost + toll
    if factor is not None:
        cost = jnp.maximum(cost, _LEAST_COST * time)
    elif toll is not None:  # a subsidy of up to a step is allowed, also on a shorter link
        cost = jnp.where(params.stretch > 0, jnp.maximum(cost, _LEAST_COST * time), cost)
    return cost


def first_memory(
    settings: Settings, network: Network, params: Parameters, ends: Ends, read: Reader, given: Array
) -> Array:
    """The rule's memory at time 0 of a run with a lead. What is not `given` is NaN there."""
    step = jnp.int32(settings.lead)
    traffic = Traffic(settings.dt, settings.feedback, network, params, ends, read, step)
    return jnp.where(jnp.isnan(given), settings.rule.settled(traffic), given)


def choose(
    settings: Settings, network: Network, params: Parameters, cost: Array, distance: Array
) -> Shares:
    """The shares, given `distance`, which is `paths.shortest` for these costs."""
    graph = network.graph
    beyond = take(paths.along_tree(distance, cost, graph), take(graph.head, network.receiver))
    column, shares = jnp.arange(beyond.shape[-1], dtype=jnp.int32), []
    for group, part in zip(network.classes, by_class(network, beyond, "outlink"), strict=True):
        passing = group.destination[:, None] != column[None]
        allowed = group.allowed[..., None] & passing[:, None, None]
        choice = Choice(group.outlink[:, None], allowed, cost, part[:, None], params.routing)
        shares.append(settings.rule.shares(choice))
    return tuple(shares)


def as_table(network: Network, shares: Shares) -> Array:
    """The shares by the rows of `layout.choices`: (rows, destinations)."""
    assert network.choices is not None
    rows = jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in shares])
    return take_or(rows, network.choices.in_classes, 0)


def from_table(network: Network, table: Array) -> Shares:
    assert network.choices is not None
    return tuple(take_or(table, rows, 0) for rows in network.choices.by_class)
