"""Small scenarios with known answers, shared so that their compiled code is too."""

import unsim_torch as ut


def build(duration, links, demands, dt=5):
    """Links are (name, from, to, options) and default to 1000 m, 20 m/s, 0.8 veh/s, 0.2 veh/m."""
    s = ut.Scenario(duration=duration, dt=dt)
    for node in dict.fromkeys(node for link in links for node in link[1:3]):
        s.add_node(node)
    for name, tail, head, *options in links:
        s.add_link(name, tail, head, **{"length": 1000, **(options[0] if options else {})})
    for demand in demands:
        s.add_demand(*demand)
    return s


def fork():
    links = [("trunk", "o", "m"), ("a", "m", "A"), ("b", "m", "B")]
    return build(2000, links, [("o", "A", 0, 500, 0.4), ("o", "B", 500, 1000, 0.4)])


def bottleneck():
    return build(3000, [("l", "o", "d", {"capacity": 0.5})], [("o", "d", 0, 1000, 1.0)])


def chain():
    links = [(f"l{i}", f"n{i}", f"n{i + 1}", {"length": 200}) for i in range(30)]
    return build(2000, links, [("n0", "n30", 0, 500, 0.4)])


def merge():
    """The paper's merge network."""
    links = [("1", "o1", "m"), ("2", "o2", "m"), ("3", "m", "d")]
    return build(2000, links, [("o1", "d", 0, 1000, 0.45), ("o2", "d", 400, 1000, 0.6)])


def two_routes():
    """The paper's two-route network, which it runs with a logit scale of 1/60."""
    slow = {"free_flow_speed": 10, "jam_density": 0.24}
    links = [
        ("fast1", "o", "f"),
        ("fast2", "f", "d", {"length": 500, "capacity": 0.6, "jam_density": 0.15}),
        ("slow1", "o", "s", slow),
        ("slow2", "s", "d", {"length": 500, **slow}),
    ]
    return build(4000, links, [("o", "d", 0, 3000, 0.6), ("o", "d", 500, 2000, 0.2)])
