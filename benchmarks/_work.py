"""The work that the speed benchmark times, set up alike for this project and for the peer.

Each function returns a callable that does one evaluation and gives the total travel time (veh h).
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import unsim_torch as ut
from unsim_torch.io import read_gmns

Run = Callable[[], float]


def load(case: str, data: Path) -> ut.Scenario:
    if case == "grid":
        return grid()
    if case == "sioux-falls":
        return read_gmns(data / "sioux-falls-counts", duration=5400, dt=30)
    if case == "anaheim":
        return read_gmns(data / "anaheim-counts", duration=5400, dt=15)
    steps = {"chicago": 360, "chicago-fine": 3600}[case]
    return read_gmns(data / "chicago-paper", duration=12000, dt=12000 / steps)


def grid(side: int = 81, destinations: int = 200, origins: int = 381) -> ut.Scenario:
    """A two-way grid of 25,920 links, with Chicago's clock and its numbers of zones."""
    random = np.random.default_rng(0)
    scenario = ut.Scenario(duration=12000, dt=100 / 3)
    for node in range(side * side):
        scenario.add_node(node, node % side, node // side)
    for node in range(side * side):
        for other in [node + 1] * (node % side < side - 1) + [node + side] * (
            node < side**2 - side
        ):
            for tail, head in ((node, other), (other, node)):
                scenario.add_link(f"{tail}-{head}", tail, head, length=random.uniform(700, 1300))
    zones = random.permutation(side * side)
    for origin in zones[:origins]:
        for destination in random.choice(zones[-destinations:], 47, replace=False):
            scenario.add_demand(origin, destination, 0, 3600, volume=random.uniform(0, 30))
    return scenario


def ours(
    scenario: ut.Scenario,
    by: str | None,
    batch: int = 1,
    smooth: bool = False,
    threads: int | None = None,
    **options: str,
) -> Run:
    """With its defaults this runs on the last release too."""
    layer = ut.TrafficLayer(scenario, ut.SmoothDUO() if smooth else None, **options)
    torch.set_num_threads(threads or torch.get_num_threads())
    inputs = {}
    if by is not None:
        value = layer.default(by)
        if batch > 1:
            value = value * torch.linspace(0.9, 1.1, batch)[:, None, None]
        inputs[by] = value.requires_grad_()

    def run() -> float:
        total = layer(**inputs).total_travel_time().mean()
        if inputs:
            torch.autograd.grad(total, list(inputs.values()))
        return total.item() / 3600

    return run


def kernel(scenario: ut.Scenario) -> Run:
    """What `ours` does for a gradient by demand, called from JAX alone."""
    import jax

    from unsim_kernels.simulate import simulate

    plan = ut.TrafficLayer(scenario)._plan
    window = np.array([0, plan.settings.steps, torch.get_num_threads()], np.int32)
    inputs = {name: plan.defaults[name].numpy() for name in plan.always}
    fixed, inputs = jax.device_put(((plan.network, plan.clock(), window), inputs))

    def total(demand: jax.Array, fixed: tuple, inputs: dict) -> jax.Array:
        out = simulate(plan.settings, *fixed, inputs | {"demand": demand}, "native")
        vehicles = (out["cum_in"] - out["cum_out"]).sum(0) + out["origin_queue"].sum(0)
        return vehicles[:-1].sum() * plan.settings.dt

    evaluate = jax.jit(jax.value_and_grad(total))
    return lambda: float(jax.block_until_ready(evaluate(inputs["demand"], fixed, inputs))[0]) / 3600


def peer(scenario: ut.Scenario, by: str | None, checkpoint: int | None = None) -> Run:
    import jax
    import unsim
    from unsim import unsim_diff

    world = unsim.World(
        deltat=scenario.dt,
        tmax=scenario.duration,
        print_mode=0,
        save_mode=0,
        route_choice="duo_logit",
        logit_temperature=10.0,
    )
    for name in scenario.nodes:
        world.addNode(name, 0, 0)
    links = [scenario.link(name) for name in scenario.links]
    for link in links:
        wave = link.capacity / (link.jam_density - link.capacity / link.free_flow_speed)
        world.addLink(*link[:5], capacity=link.capacity, backward_wave_speed=wave, merge_priority=1)
    # The peer's origins cannot be junctions, so those get a connector of one step.
    junctions = {link.to_node for link in links}
    source = {name: f"{name}-source" for name in scenario.origins if name in junctions}
    for name, outside in source.items():
        world.addNode(outside, 0, 0)
        world.addLink(outside, outside, name, 20 * scenario.dt, capacity=20, backward_wave_speed=5)
    for origin, *rest in scenario.demands:
        world.adddemand(source.get(origin, origin), *rest)
    world.finalize_scenario()
    params, config = unsim_diff.world_to_jax(world)
    field = "od_demand_rate"

    def total(value: jax.Array, params: object) -> jax.Array:
        changed = params._replace(**{field: value})  # type: ignore[attr-defined]
        state = unsim_diff.simulate_duo(changed, config, True, checkpoint)
        return unsim_diff.total_travel_time(state, config)

    evaluate = jax.jit(total if by is None else jax.value_and_grad(total))
    evaluate = evaluate.lower(getattr(params, field), params).compile()

    def run() -> float:
        result = jax.block_until_ready(evaluate(getattr(params, field), params))
        return float(result if by is None else result[0]) / 3600

    return run


def uxsim_run(scenario: ut.Scenario, by: None, runs: int) -> Run:
    """UXsim's C++ engine, with its default platoons of five vehicles. Building is not timed."""
    import uxsim

    def build() -> object:
        world = uxsim.World(
            tmax=scenario.duration, print_mode=0, save_mode=0, random_seed=0, cpp=True
        )
        for name in scenario.nodes:
            world.addNode(name, 0, 0)
        for link in map(scenario.link, scenario.links):
            lanes = max(round(link.jam_density / 0.2), 1)
            world.addLink(*link[:5], number_of_lanes=lanes, capacity_out=link.capacity)
        for origin, *rest in scenario.demands:
            world.adddemand(origin, *rest)
        world.finalize_scenario()
        return world

    worlds = [build() for _ in range(runs)]

    def run() -> float:
        worlds.pop().exec_simulation()
        return 0.0

    return run
