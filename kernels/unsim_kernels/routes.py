"""Replays the route updates of a finished run from its curves, with the run's own functions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from unsim_kernels.layout.clock import Clock, Settings
from unsim_kernels.layout.history import kept_steps, limit_rows, reader
from unsim_kernels.layout.slots import Network
from unsim_kernels.model import paths, routing
from unsim_kernels.model.choice import Choice
from unsim_kernels.model.links import Curves
from unsim_kernels.model.parameters import build_parameters
from unsim_kernels.model.schedules import build_schedules
from unsim_kernels.model.traffic import Ends
from unsim_kernels.numerics import take
from unsim_kernels.state.records import Start, State, among
from unsim_kernels.state.speeds import lag_table
from unsim_kernels.state.start import limits_of


def replay_routes(
    settings: Settings,
    network: Network,
    clock: Clock,
    window: Any,
    inputs: dict[str, Array],
    derivative: str = "plain",
) -> dict[str, Array]:
    """Replay route choice. The call is that of `simulate`, plus the run's curves as inputs.

    Inputs and outputs by link have a row for each lane group. For a part, the inputs also hold the
    link curves of its first `State`, the part's own `shift`, and the memory and the limits of that
    state or of its `Start`.

    The output is "cost", (links, updates). With the input "goals", (1, G) destination nodes, it is
    "shares" towards those nodes instead, (updates, `share_rows`, G). `route_bias` is then by goal.
    """
    settings = settings._replace(feedback=1.0)
    params = build_parameters(network, inputs, settings.apex, settings.dt, settings.rule.steady())
    start = among(Start, inputs)
    before = among(State, inputs)._replace(**limits_of(start, settings.dt))
    counts, ends = _counts(settings, inputs, before)
    tables = build_schedules(settings, network, clock, params, inputs, before)
    if before.shift is not None:
        tables["lags"] = lag_table(network, params, before.shift, settings.steps)
    read = reader(tables | {"counts": counts})

    def update(memory: Array, block: Array) -> tuple[Array, Array]:
        found = routing.link_costs(settings, network, clock, params, ends, read, block, memory)
        return found.memory, found.cost

    memory = before.memory
    if start.known is not None:
        memory = routing.first_memory(settings, network, params, ends, read, start.memory)
    elif memory is None:
        rows = settings.rule.memory_rows + (settings.part is not None)
        memory = jnp.zeros((rows, len(network.length)), counts.dtype)
    _, costs = lax.scan(update, memory, clock.update_block)
    if "goals" not in inputs:
        return {"cost": costs.T}

    @jax.checkpoint
    def shares(cost: Array) -> Array:
        return _shares(settings, network, params.routing, inputs["goals"].astype(jnp.int32), cost)

    return {"shares": lax.map(shares, costs)}


def share_rows(network: Network, inlink: np.ndarray, outlink: np.ndarray) -> np.ndarray:
    """The row of "shares" for each permitted turn. Inlink -1 is a start at the outlink's node."""
    options, place = network.graph.options, network.graph.head[inlink]
    turning = place * options.shape[1] + (options[place] == outlink[:, None]).argmax(1)
    return np.where(inlink < 0, options.size + network.receiver_of[outlink], turning)


def group_rows(network: Network) -> np.ndarray:
    """The row of "shares" for each lane group, as a choice among the groups of its link."""
    assert network.junctions.split is not None
    members, groups = network.junctions.split.members, len(network.length)
    before = network.graph.options.size + len(network.receiver)
    return before + np.flatnonzero(members.ravel() < groups)


def table_rows(network: Network) -> np.ndarray:
    """Map each row of `share_rows` to its row in a table of `layout.choices`."""
    choices = network.choices
    assert choices is not None
    places, width = network.graph.options.shape
    starts = [table[:, 0].ravel() for table in choices.by_class]
    return np.concatenate([choices.place_rows[:places, :width].ravel(), *starts])


def _counts(settings: Settings, inputs: dict[str, Array], before: State) -> tuple[Array, Ends]:
    """Join the link and origin curves, with their pasts, in a flat table, and give its layout."""
    curves = [inputs[name] for name in ("cum_in", "cum_out", "cum_demand", "departed")]
    for number, past in enumerate((before.entered, before.left)):
        if past is not None:
            earlier = past[:, :-1] - before.left[:, -1:]
            curves[number] = jnp.concatenate([earlier, curves[number]], 1)
    found, first = [], 0
    for rows, columns in (curve.shape for curve in curves):
        lead = columns - settings.steps - 1
        base = first + lead + columns * jnp.arange(rows, dtype=jnp.int32)
        found.append(Curves(base, jnp.ones_like(base), base, jnp.full_like(base, lead)))
        first += rows * columns
    limits = limit_rows(kept_steps(settings, False).limits) if settings.part else None
    return jnp.concatenate([curve.ravel() for curve in curves]), Ends._make([*found, limits])


def _shares(
    settings: Settings, network: Network, inputs: dict[str, Array], goals: Array, cost: Array
) -> Array:
    graph = network.graph
    nodes = jnp.concatenate([group.node for group in network.classes])
    node = take(nodes, take(network.head, graph.inlinks[:, 0]))  # the node of each place
    here = node[:, None] == goals
    graph = graph._replace(destination=jnp.where(here.any(1), lax.argmax(here, 1, jnp.int32), -1))
    onward = paths.along_tree(paths.shortest(graph, cost, goals.size), cost, graph)

    def among(node: Array, outlink: Array) -> Array:
        allowed = (outlink < len(cost))[..., None] & (node[:, None] != goals)[:, None]
        choice = Choice(outlink, allowed, cost, take(onward, take(graph.head, outlink)), inputs)
        return lax.collapse(settings.rule.shares(choice), 0, 2)

    starts = [among(group.node, group.outlink) for group in network.classes]
    if split := network.junctions.split:
        starts.append(among(jnp.full(len(split.members), -2), split.members))
    return jnp.concatenate([among(node, graph.options), *starts])
