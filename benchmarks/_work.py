"""The work that the speed benchmark times, set up alike for this project and for the peer.

Each function returns a callable that does one evaluation. That gives the total travel time (veh h),
or else the mean speed (m/s).
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import unsim_torch as ut
from unsim_torch.io import read_gmns, read_sumo

Run = Callable[[], float]


def load(case: str, data: Path) -> ut.Scenario:
    if case == "grid":
        return grid()
    if case.startswith("corridor"):
        return corridor(*map(int, case.split()[1:]))
    if case == "cologne8":
        return read_sumo(data / "cities/cologne8/run.sumocfg", dt=2.5, duration=3600)
    if case == "anaheim-2h":
        return read_gmns(data / "anaheim-counts", duration=7200, dt=15)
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


def corridor(links: int, steps: int) -> ut.Scenario:
    """A freeway of three lanes, with an on-ramp and an off-ramp at every fourth node."""
    scenario = ut.Scenario(duration=15 * steps, dt=15)
    road = {"free_flow_speed": 29, "capacity": 1.7, "jam_density": 0.4}
    ramps = links // 6
    for node in range(links - 2 * ramps + 1):
        scenario.add_node(node)
    for node in range(links - 2 * ramps):
        scenario.add_link(f"m{node}", node, node + 1, length=450 + 10 * (node % 7), **road)
    end = links - 2 * ramps
    scenario.add_demand(0, end, 0, 15 * steps, flow=1.1)
    for node in range(2, 4 * ramps, 4):
        for name, tail, head in (("on", None, node), ("off", node + 1, None)):
            scenario.add_node(ramp := f"{name}{node}")
            ends = (ramp if x is None else x for x in (tail, head))
            scenario.add_link(ramp, *ends, length=350, capacity=0.5)
        scenario.add_demand(f"on{node}", end, 0, 15 * steps, flow=0.1)
        scenario.add_demand(0, f"off{node}", 0, 15 * steps, flow=0.4 / ramps)
    return scenario


def corridors(scenario: ut.Scenario, by: str, batch: int) -> Run:
    """Speeds and their gradient by the start, the demand and the exits' capacities, with queues."""
    layer, random = ut.TrafficLayer(scenario, ut.FixedTurns()), torch.Generator().manual_seed(0)

    def spread(value: torch.Tensor, low: float, high: float) -> torch.Tensor:
        factor = low + (high - low) * torch.rand(batch, *value.shape, generator=random)
        return (value * factor).requires_grad_()

    density = spread(layer.default("jam_density"), 0.03, 0.3)
    inputs = {
        "demand": spread(layer.default("demand"), 0.6, 1.1),
        "outflow_capacity": spread(layer.default("capacity")[:, None].expand(-1, 6), 0.75, 1.5),
    }

    def run() -> float:
        speed = layer(state=layer.state_from(density), **inputs).link_speed(300).mean()
        torch.autograd.grad(speed, [density, *inputs.values()])
        return speed.item()

    return run


def stepped(scenario: ut.Scenario, by: str | None, seconds: float | None = None) -> Run:
    """A capacity for each exit and minute, in one call or in steps of `seconds`."""
    layer = ut.TrafficLayer(scenario, ut.SmoothDUO())
    minutes = round(scenario.duration / 60)
    limit = layer.default("capacity")[:, None].repeat(1, minutes).mul(0.95).requires_grad_(bool(by))

    def run() -> float:
        if seconds is None:
            total = layer(outflow_capacity=limit).total_travel_time()
        else:
            state, total = None, 0
            for column in limit.unbind(1):
                out = layer.step(state, seconds, outflow_capacity=column)
                state, total = out.state, total + out.total_travel_time()
        if by:
            torch.autograd.grad(total, limit)
        return total.item() / 3600

    return run


def episodes(scenario: ut.Scenario, by: None, batch: int) -> Run:
    """Every 5 s, look at each link's vehicles and set the signals."""
    layer = ut.TrafficLayer(scenario, ut.GivenRoutes())
    plan = layer.default("phase_duration")
    plan = plan * torch.linspace(1, 1.2, batch)[:, None] if batch > 1 else plan

    def run() -> float:
        state, total = None, 0
        for _ in range(round(scenario.duration / 5)):
            out = layer.step(state, 5, phase_duration=plan)
            state, total = out.state, total + (out.cum_in - out.cum_out)[..., -1]
        return total.sum(-1).mean().item() * 5 / 3600

    return run


def sumo_episode(config: Path) -> Run:
    """The same in SUMO, inside this process. Its vehicles take steps of 1 s."""
    import libsumo

    def run() -> float:
        libsumo.start(["sumo", "-c", str(config), "--no-step-log", "--no-warnings"])
        edges = [name for name in libsumo.edge.getIDList() if not name.startswith(":")]
        begin, total = libsumo.simulation.getTime(), 0
        for time in range(5, 3605, 5):
            for signal in libsumo.trafficlight.getIDList():
                libsumo.trafficlight.getPhase(signal)
            libsumo.simulationStep(begin + time)
            total += sum(map(libsumo.edge.getLastStepVehicleNumber, edges))
        libsumo.close()
        return total * 5 / 3600

    return run


def ours(
    scenario: ut.Scenario,
    by: str | None,
    batch: int = 1,
    smooth: bool = False,
    threads: int | None = None,
    speeds: bool = False,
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
        out = layer(**inputs)
        total = out.link_speed(300).mean() * 3600 if speeds else out.total_travel_time().mean()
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
