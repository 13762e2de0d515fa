"""Each routing rule of docs/model.md again, and the variants of the rules that the tests run."""

import math

import unsim_torch as ut
from unsim_kernels.rules import RULES

INTERVAL = 42  # off the steps


class FreeFlow:
    """`run` is the `Simulation`. One instance lasts for the run."""

    def __init__(self, run):
        self.run, self.rule = run, run.routing

    def times(self, t):
        return {name: link.free_time for name, link in self.run.links.items()}

    def weights(self, ways, column):
        return {min(ways, key=lambda out: sum(ways[out])): 1.0}


class Shortest(FreeFlow):
    def times(self, t):
        links = self.run.links
        return {name: link.travel_time(t, self.rule.travel_time) for name, link in links.items()}


class Logit(Shortest):
    def weights(self, ways, column):
        inputs, here = self.run.inputs, min(map(sum, ways.values()))
        return {
            out: self.factor(cost, here - beyond)
            * math.exp(
                inputs["route_bias"][self.run.scenario.link_index(out)][column]
                - inputs["logit_scale"] * (cost + beyond - here)
            )
            for out, (cost, beyond) in ways.items()
        }

    def factor(self, cost, fall):
        return float(fall > 0 or not self.rule.loop_free)


class Smooth(Logit):
    def __init__(self, run):
        super().__init__(run)
        self.queues = dict.fromkeys(run.links, (0.0, 0.0))

    def factor(self, cost, fall):
        return max(fall / cost, 0.0)

    def times(self, t):
        run, past, times = self.run, self.rule.smoothing, {}
        waiting = {
            name: max(road.up.total(t - road.free_time) - road.down.total(t), 0.0)
            for name, road in run.roads.items()
        }
        for i, (name, link) in enumerate(run.links.items()):
            tail, q = run.scenario.link(name).from_node, link.capacity
            now = waiting[name], sum(waiting[x] for x, r in run.roads.items() if r.head == tail)
            at_exit, at_entry = self.queues[name] = [
                past * old + (1 - past) * new
                for old, new in zip(self.queues[name], now, strict=True)
            ]
            width = sum(road.capacity for road in run.roads.values() if road.head == link.head)
            node = self._recent(t, "node_capacity", run.scenario.node_index(link.head), width)
            out = min(q, node, self._recent(t, "outflow_capacity", i, q))
            if run.junctions:
                out = min(out, max(q * run.junctions.mean(name, "share", 1), 1e-4))
            into = min(q, self._recent(t, "inflow_capacity", i, q))
            leaving, entering = (at_exit + 1) / out - 1 / q, (at_entry + 1) * (1 / into - 1 / q)
            times[name] = link.free_time + leaving + entering
        return times

    def _recent(self, t, name, row, ceiling):
        dt = self.run.dt
        starts = [max(t - k * dt, 0.0) for k in range(round(120 / dt))]
        limits = [self.run.during(start, name, row, ceiling) for start in starts]
        return max(sum(limits) / len(limits), 1e-4)


# A registered rule with destinations that is missing here fails the reference tests.
REFERENCES = {"free-flow": FreeFlow, "duo": Shortest, "logit": Logit, "smooth": Smooth}


def for_tests(rule, **options):
    """The rule, with several updates in a short run if it has any."""
    return rule(**{"interval": INTERVAL} if "interval" in rule.options() else {}, **options)


EVERY_RULE = {name: for_tests(rule) for name, rule in RULES.items() if not rule.is_iterated}
VARIANTS = {
    "logit-segments": for_tests(ut.LogitDUO, travel_time="segments"),
    "logit-loop-free": for_tests(ut.LogitDUO, loop_free=True),
    "duo-segments": for_tests(ut.DUO, travel_time="segments"),
}
