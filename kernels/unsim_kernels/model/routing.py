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

_LEAST_COST = 1e-3  # the least cost over the link's time, so that no subsidy cancels a cost
CLOSED = 1e5  # s added to a closed link's cost. It is finite so that drivers with no choice wait.


class Costs(NamedTuple):
    cost: Array  # (links,) s, with tolls
    memory: Array  # the rule's memory for the next update. In a part, the cost is one more row.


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
    rule, part, step = settings.rule, settings.part, clock.route_step[block]
    was_made = step < 0  # the update came before the part, whose state has its memory and cost
    step = jnp.maximum(step, 0) if part and not part.resumes else step
    traffic = Traffic(settings.dt, settings.feedback, network, params, ends, read, step)
    before, last_cost = jnp.split(memory, [rule.memory_rows])
    memory = rule.remember(traffic, before)
    memory = jnp.where(was_made, before, memory) if part else memory
    time = rule.link_times(traffic, memory) - params.stretch
    time = time if params.red_wait is None else time + params.red_wait
    cost = priced(params, time, read("toll", block), read("cost_factor", block))
    if rule.reacts and (is_closed := traffic.is_closed()) is not None:
        cost = jnp.where(is_closed, cost + CLOSED, cost)
    if part and not part.resumes:
        # A state of version 0.2.0 stores zeros as its costs, so the present costs are used instead.
        cost = jnp.where(was_made & (last_cost[0] > 0), last_cost[0], cost)
    return Costs(cost, jnp.concatenate([memory, cost[None]]) if part else memory)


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
    settings: Settings,
    network: Network,
    params: Parameters,
    ends: Ends,
    read: Reader,
    given: Array | None,
) -> Array:
    """The first memory of a part from a `Start`: `given`, or `Rule.settled` if NaN or missing."""
    traffic = Traffic(settings.dt, settings.feedback, network, params, ends, read, jnp.int32(0))
    memory = settings.rule.settled(traffic)
    memory = memory if given is None else jnp.where(jnp.isnan(given), memory, given)
    return jnp.pad(memory, [(0, 1), (0, 0)])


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
