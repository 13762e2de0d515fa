"""The entry points, which are called like `simulate`."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.equilibrium import response, times
from unsim_kernels.equilibrium.implicit import Arrays, at_fixed_point
from unsim_kernels.layout.clock import Clock, Settings
from unsim_kernels.layout.slots import Network
from unsim_kernels.model import lanes, paths, routing
from unsim_kernels.model.parameters import accumulate, build_parameters
from unsim_kernels.native import response as native
from unsim_kernels.numerics import take, take_or
from unsim_kernels.routes import replay_routes
from unsim_kernels.rules import Equilibrium, SmoothDUO
from unsim_kernels.simulate import simulate, trips_by_span

SOLVER_INPUTS = ("routes", "rate", "terms")
_PRICES = ("toll", "cost_factor")


def iterate(
    settings: Settings,
    network: Network,
    clock: Clock,
    window: Any,
    inputs: Arrays,
    derivative: str = "sweep",
) -> Arrays:
    """One loading of the shares "routes", differentiated as if they were the equilibrium.

    The scalar inputs "rate" (1/s) and "terms" set the response and the gradient's series. Besides
    the curves it gives "shares", which were loaded, "routes", which come next, and "gap", which
    holds a `response.Gap`.
    """
    shares, rate, terms = (inputs[name] for name in SOLVER_INPUTS)
    inputs = {name: x for name, x in inputs.items() if name not in SOLVER_INPUTS}
    outputs, shares, (following, gap) = at_fixed_point(
        partial(_load, settings, derivative),
        partial(_respond, settings, derivative),
        (network, clock, window, rate),
        terms.astype(jnp.int32),
        shares,
        inputs,
    )
    return outputs | {"shares": shares, "routes": following, "gap": jnp.stack(gap)[None]}


def first_routes(
    settings: Settings,
    network: Network,
    clock: Clock,
    window: Any,
    inputs: Arrays,
    derivative: str = "sweep",
) -> Arrays:
    """Gives "routes" for `iterate` to start from: those of `SmoothDUO`."""
    interval = max(settings.interval, settings.dt)
    rule = SmoothDUO().for_interval(interval)
    settings = settings._replace(rule=rule.static(), record_turns=False)
    inputs = inputs | {"logit_scale": jnp.asarray(rule.scale, inputs["demand"].dtype)}
    outputs = simulate(settings, network, clock, window, inputs, derivative)
    run = _by_group(network, inputs, outputs)
    return {"routes": _reactive_shares(settings, network, clock, window, run, derivative)}


def measure_gap(
    settings: Settings,
    network: Network,
    clock: Clock,
    window: Any,
    inputs: Arrays,
    derivative: str = "plain",
) -> Arrays:
    """Called like `replay_routes`. Gives "gap" as `iterate` does, for a reactive rule's run."""
    shares = _reactive_shares(settings, network, clock, window, inputs, derivative)
    step = response.Step(jnp.zeros((), shares.dtype), 0.0)
    _, gap = _response(settings, derivative, (network, clock, window), shares, inputs, step)
    return {"gap": jnp.stack(gap)[None]}


def replay_costs(
    settings: Settings,
    network: Network,
    clock: Clock,
    window: Any,
    inputs: Arrays,
    derivative: str = "plain",
) -> Arrays:
    """Called like `replay_routes`. Gives the "cost" that each interval's last driver had."""
    return {
        "cost": take(times.experienced(settings, network, clock, inputs).cost, clock.block[1:]).T
    }


def _load(settings: Settings, derivative: str, fixed: Any, shares: Array, inputs: Arrays) -> Arrays:
    inputs = {name: x for name, x in inputs.items() if name not in _PRICES}
    network, clock, window, _ = fixed
    return simulate(settings, network, clock, window, inputs | {"shares": shares}, derivative)


def _respond(
    settings: Settings, derivative: str, fixed: Any, shares: Array, outputs: Arrays, inputs: Arrays
) -> tuple[Array, response.Gap]:
    assert isinstance(settings.rule, Equilibrium) and settings.rule.band is not None
    step = response.Step(fixed[3], settings.rule.band)
    run = _by_group(fixed[0], inputs, outputs)
    return _response(settings, derivative, fixed[:3], shares, run, step)


def _response(
    settings: Settings, derivative: str, fixed: Any, shares: Array, run: Arrays, step: response.Step
) -> tuple[Array, response.Gap]:
    network, clock, window = fixed
    found = times.experienced(settings, network, clock, run)
    volumes = take_or(run["demand"].T, clock.period, 0) * clock.span[:, None]
    demand = lax.stop_gradient(accumulate(trips_by_span(network, volumes)))
    if derivative == "native":
        return native.respond(settings, network, clock, window, shares, found, demand, step)
    return response.respond(network, clock, shares, found, demand, settings.dt, step)


def _by_group(network: Network, inputs: Arrays, outputs: Arrays) -> Arrays:
    """The inputs of `replay_routes`."""
    if split := network.junctions.split:
        inputs = lanes.split_inputs(split, inputs)
    curves = {name: outputs[name] for name in ("cum_in", "cum_out", "departed")}
    return inputs | curves | {"cum_demand": outputs["departed"] + outputs["origin_queue"]}


def _reactive_shares(
    settings: Settings, network: Network, clock: Clock, window: Any, run: Arrays, derivative: str
) -> Array:
    """The table of the shares that a finished run had, with an interval for each block."""
    costs = take(replay_routes(settings, network, clock, window, run)["cost"].T, clock.update)
    params = build_parameters(network, run, settings.apex, settings.dt, settings.rule.steady())
    if derivative == "native":
        return native.choose(settings, network, clock, window, params, costs)

    def choose(cost: Array) -> Array:
        distance = paths.shortest(network.graph, cost, len(network.exit_of))
        return routing.as_table(network, routing.choose(settings, network, params, cost, distance))

    return lax.map(choose, costs)
