"""The entry points of the equilibrium solver, which take the same arguments as `simulate`."""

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
    """Load the network once with the shares "routes", and differentiate as at an equilibrium.

    The scalar input "rate" (1/s) is the response's step size, and "terms" is the length of the
    gradient's Neumann series. Besides the curves, the outputs are "shares" (the loaded shares),
    "routes" (the next shares) and "gap" (a `response.Gap`).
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
    """Return the shares of a `SmoothDUO` run as the "routes" from which `iterate` starts."""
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
    """Return the "gap" of a reactive rule's run. The arguments are those of `replay_routes`."""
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
    """Return the link "cost" of each interval's last driver, from `replay_routes`'s arguments."""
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
    """Build the inputs of `replay_routes`, by lane group, from a run's inputs and outputs."""
    if split := network.junctions.split:
        inputs = lanes.split_inputs(split, inputs)
    curves = {name: outputs[name] for name in ("cum_in", "cum_out", "departed")}
    return inputs | curves | {"cum_demand": outputs["departed"] + outputs["origin_queue"]}


def _reactive_shares(
    settings: Settings, network: Network, clock: Clock, window: Any, run: Arrays, derivative: str
) -> Array:
    """Rebuild the table of shares that a finished run used, with one interval for each block."""
    costs = take(replay_routes(settings, network, clock, window, run)["cost"].T, clock.update)
    params = build_parameters(network, run, settings.apex, settings.dt, settings.rule.steady())
    if derivative == "native":
        return native.choose(settings, network, clock, window, params, costs)

    def choose(cost: Array) -> Array:
        distance = paths.shortest(network.graph, cost, len(network.exit_of))
        return routing.as_table(network, routing.choose(settings, network, params, cost, distance))

    return lax.map(choose, costs)
