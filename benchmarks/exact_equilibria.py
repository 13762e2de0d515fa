"""`Equilibrium` on two networks whose dynamic user equilibrium can be worked out by hand.

    python benchmarks/exact_equilibria.py

Links run at 20 m/s and are wide, so only the exits with a limit of 0.5 veh/s cause queues.
"""

import unsim_torch as ut

WIDE = {"capacity": 2.0, "jam_density": 1.0}
NARROW_EXIT = {"outflow_capacity": 0.5}


def network(duration, peak, links):
    """1 veh/s from o to d for `peak` seconds. A link is (name, from, to, length, options)."""
    scenario = ut.Scenario(duration=duration, dt=5)
    for node in dict.fromkeys(node for link in links for node in link[1:3]):
        scenario.add_node(node)
    for name, tail, head, length, options in links:
        scenario.add_link(name, tail, head, length=length, **WIDE, **options)
    scenario.add_demand("o", "d", start=0, end=peak, flow=1.0)
    return scenario


def two_routes():
    """A fast road of 100 s with a narrow exit, and a slow one of 300 s."""
    links = [("fast", "o", "d", 2000, NARROW_EXIT), ("slow", "o", "d", 6000, {})]
    return network(2000, 1200, links)


def two_routes_total(flow=1.0, toll=0.0):
    """The queue grows until its wait makes up the difference, and then the overflow goes round."""
    wait = 200 - toll
    rising = wait / (flow / 0.5 - 1)
    rest = 1200 - rising
    return flow * rising * (100 + wait / 2) + rest * (0.5 * (100 + wait) + (flow - 0.5) * 300)


def braess(shortcut):
    """Two routes of 350 s, each with one narrow exit. The shortcut joins the two short links."""
    links = [("oa", "o", "a", 1000, NARROW_EXIT), ("ad", "a", "d", 6000, {})]
    links += [("ob", "o", "b", 6000, {}), ("bd", "b", "d", 1000, NARROW_EXIT)]
    return network(3000, 2000, links + [("ab", "a", "b", 1000, {})] * shortcut)


# Each case has its scenario and its exact total time (veh s).
CASES = {
    "two routes": (two_routes(), two_routes_total()),
    # Half take each side, and nobody waits.
    "Braess without the shortcut": (braess(False), 2000 * 350),
    # One queue grows to 200 s and then the other. From then on every route takes 550 s.
    "Braess": (braess(True), 200 * 250 + 200 * 450 + 1600 * 550),
}


def error(name, rule):
    """The relative error of the case's total time under `rule`."""
    scenario, exact = CASES[name]
    return ut.TrafficLayer(scenario, rule).double()().total_travel_time().item() / exact - 1


if __name__ == "__main__":
    for name in CASES:
        for rule in (ut.LogitDUO(), ut.SmoothDUO(), ut.Equilibrium()):
            print(f"{name}, {type(rule).__name__}: {error(name, rule):+.2%}")
