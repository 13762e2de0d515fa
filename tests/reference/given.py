"""The turns of vehicles on given routes, by their place in the order of free flow."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from reference.roads import Curve


class GivenTurns:
    """`run` is the `Simulation`, and `knot` the time between the rows of the table (s)."""

    def __init__(self, run, routes, knot):
        self.run, s = run, run.scenario
        edges, end = np.array(s.demand_times), s.steps * s.dt
        times = np.append(knot * np.arange(np.ceil(end / knot - 1e-9) + 1), np.inf)
        passed = defaultdict(lambda: defaultdict(float))
        for route, flows in zip(routes, run.inputs["route_demand"], strict=True):
            departed, lag = np.append(0, np.cumsum(flows * np.diff(edges))), 0.0
            for inlink, outlink in pairwise([("queue", route.origin), *route.links, None]):
                passed[inlink][outlink] += np.interp((times - lag).clip(max=end), edges, departed)
                if outlink is not None:
                    time = s.link(outlink).length / s.link(outlink).free_flow_speed
                    time += run.junctions.groups[outlink].crossing_time if run.junctions else 0
                    lag += max(time, s.dt)
        self.order = {name: Curve(turns) for name, turns in passed.items()}
        for name, turns in passed.items():
            for k in range(1, len(times)):
                self.order[name].extend(k, {o: x[k] - x[k - 1] for o, x in turns.items()})

    def shares(self, name, t):
        """{outlink: share} of the vehicles that `name` offers."""
        road = self.run.roads[name]
        sending = road.sending(t, self.run.dt)
        if name not in self.order or sending <= 0:
            return {}
        due = self.order[name].row_when_total_was(road.down.total(t) + sending)
        inlink = name if name in self.run.links else None
        due = {o: x - self.run.turned[road.head, inlink, o] for o, x in due.items()}
        due = {o: x for o, x in due.items() if x > 1e-13}
        return {o: x / sum(due.values()) for o, x in due.items()}
