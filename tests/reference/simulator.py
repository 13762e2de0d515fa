"""The equations of docs/model.md as loops over Python floats: vehicle counts, link by link."""

import math
from collections import defaultdict
from functools import partial
from itertools import pairwise

import numpy as np

from reference.given import GivenTurns
from reference.nodes import incremental_node_model
from reference.roads import ConcaveRoad, Road
from reference.routes import allowed_turns, route_shares
from reference.rules import REFERENCES


def period_mean(values, duration, start, end, ceiling=math.inf):
    """The mean from start to end of values that fill equal periods. The last one goes on."""
    edges = [duration * k / len(values) for k in range(len(values))] + [math.inf]
    total = 0.0
    for value, (left, right) in zip(values, pairwise(edges), strict=True):
        overlap = min(end, right) - max(start, left)
        if overlap > 0:
            total += overlap * min(value, ceiling)
    return total / (end - start)


class Simulation:
    """One run. `inputs` holds every input of the layer that `routing` uses, as nested lists.

    `turns` names the rows of `turning_fraction`, and `given` holds the arguments of `GivenTurns`.
    With `junctions`, the other arguments are those of its network of lane groups.
    """

    def __init__(self, scenario, routing, composition, inputs, turns, given=None, junctions=None):
        self.junctions, self.crossing = junctions, junctions.crossing if junctions else {}
        self.scenario, self.routing, self.composition = scenario, routing, composition
        self.inputs, self.turns, self.dt = inputs, turns, scenario.dt
        self.rows = given[0] if given else scenario.od_pairs
        self.fixed = not routing.has_destinations
        self.destinations = [None] if self.fixed else scenario.destinations
        self.links = {name: self._link(i, name) for i, name in enumerate(scenario.links)}
        self.queues = {("queue", origin): self._queue(origin) for origin in scenario.origins}
        self.roads = self.links | self.queues
        self.arrived = {node: [0.0] for node in scenario.nodes}
        self.turned = defaultdict(float)

        self.rule = None if self.fixed or routing.is_iterated else REFERENCES[routing.name](self)
        self.given = given and GivenTurns(self, *given)
        self.updates = []  # the costs and the shares of each

        updated = None
        for step in range(scenario.steps):
            t = step * self.dt
            period = math.floor(t / routing.interval + 1e-9)
            if self.fixed or period != updated:
                shares, updated = self._shares(t), period
            self._advance(t, shares)

    def curves(self):
        """What a `Result` holds, by the name of its attribute."""
        queues = self.queues.values()
        departed = np.array([queue.down.totals for queue in queues])
        times = self.dt * np.arange(self.scenario.steps + 1)
        wanted = np.array([[queue.up.total(t) for t in times] for queue in queues])
        return {
            "cum_in": np.array([link.up.totals for link in self.links.values()]),
            "cum_out": np.array([link.down.totals for link in self.links.values()]),
            "departed": departed,
            "origin_queue": wanted - departed,
            "arrived": np.array([self.arrived[node] for node in self.scenario.destinations]),
        }

    def unfinished_by_destination(self):
        """(links then origins, destinations), at the end."""
        end = self.scenario.steps * self.dt
        return np.array(
            [
                [road.up.row(end)[d] - road.down.row(end)[d] for d in self.destinations]
                for road in self.roads.values()
            ]
        )

    def _link(self, i, name):
        record, priority = self.scenario.link(name), self.inputs["merge_priority"][i]
        if "diagram" in self.inputs:
            density, flow, apex = self.inputs["diagram"]
            shape = record.length, density[i], flow[i], apex
            return ConcaveRoad(record.to_node, *shape, priority, self.dt, self.destinations)
        u, q, jam = (self.inputs[key][i] for key in ("free_flow_speed", "capacity", "jam_density"))
        times = record.length / u + self.crossing.get(name, 0), record.length * (jam / q - 1 / u)
        times = (max(time, self.dt) for time in times)
        return Road(record.to_node, q, priority, *times, self.destinations)

    def _stretch(self, name):
        """What route choice takes off the one step of a short link that is no connector."""
        i, length = self.scenario.link_index(name), self.scenario.link(name).length
        if "diagram" in self.inputs:
            speed = self.inputs["diagram"][1][i][0] / self.inputs["diagram"][0][i][0]
        else:
            speed = self.inputs["free_flow_speed"][i]
        time = length / speed + self.crossing.get(name, 0)
        return max(self.dt - max(time, self.dt / 100), 0) if 0 < length < 1e4 * time else 0

    def _outlinks(self, node):
        return [name for name in self.links if self.scenario.link(name).from_node == node]

    def _queue(self, origin):
        capacity = sum(self.links[name].capacity for name in self._outlinks(origin))
        rivals = [link.priority for link in self.links.values() if link.head == origin] or [1.0]
        queue = Road(origin, capacity, sum(rivals) / len(rivals), 0.0, 0.0, self.destinations)
        edges = self.scenario.demand_times
        if edges[0] > 0:
            queue.up.extend(edges[0], {})
        for k, (start, end) in enumerate(pairwise(edges)):
            added = defaultdict(float)
            demand = self.inputs.get("route_demand") or self.inputs["demand"]
            for (o, d, *_), flows in zip(self.rows, demand, strict=True):
                if o == origin:
                    added[None if self.fixed else d] += flows[k] * (end - start)
            queue.up.extend(end, added)
        return queue

    def during(self, t, name, row, ceiling=math.inf):
        values = self.inputs[name][row]
        return period_mean(values, self.scenario.duration, t, t + self.dt, ceiling)

    def _shares(self, t):
        """{destination: {inlink: {outlink: share}}}."""
        if self.given:
            return {None: {name: self.given.shares(name, t) for name in self.roads}}
        if self.fixed:
            shares = {name: {} for name in self.roads}
            for row, (node, inlink, outlink) in enumerate(self.turns):
                fraction = self.during(t, "turning_fraction", row)
                shares[inlink or ("queue", node)][outlink] = fraction
            return {None: shares}

        if self.routing.is_iterated:  # the shares are given, as `Result.route_shares` has them
            shares = {d: {name: {} for name in self.roads} for d in self.destinations}
            for (node, inlink, outlink), row in zip(
                self.turns, self.inputs["route_shares"], strict=True
            ):
                for d, values in zip(self.destinations, row, strict=True):
                    shares[d][inlink or ("queue", node)][outlink] = values[len(self.updates)]
            self.updates.append((None, shares))
            return shares

        time = {name: x - self._stretch(name) for name, x in self.rule.times(t).items()}
        if self.junctions:
            time = {name: x + self.junctions.mean(name, "wait", 0) for name, x in time.items()}
        cost = time
        if "cost_factor" in self.inputs:
            factors = (self.during(t, "cost_factor", i) for i in range(len(cost)))
            cost = {name: cost[name] * factor for name, factor in zip(cost, factors, strict=True)}
        if "toll" in self.inputs:
            cost = {name: cost[name] + self.during(t, "toll", i) for i, name in enumerate(cost)}
        for name in cost:
            if "cost_factor" in self.inputs or self._stretch(name):
                cost[name] = max(cost[name], time[name] / 1000)
        for i, name in enumerate(cost):
            cost[name] += 1e5 * (self.routing.reacts and self.during(t, "inflow_capacity", i) == 0)
        turns = allowed_turns(self.scenario)
        head = {name: road.head for name, road in self.roads.items()}
        shares = {}
        for k, d in enumerate(self.destinations):
            shares[d] = route_shares(turns, head, cost, d, partial(self.rule.weights, column=k))
        self.updates.append((cost, shares))
        return shares

    def _ending(self, packet, shares, name):
        ending = sum(count * shares[d][name].get(None, 0.0) for d, count in packet.items())
        return ending / sum(packet.values()) if ending else 0.0

    def _advance(self, t, shares):
        dt = self.dt
        sending = {name: road.sending(t, dt) for name, road in self.roads.items()}
        demand, supply, floor = dict(sending), {}, {}
        for i, (name, link) in enumerate(self.links.items()):
            exit_limit = self.during(t, "outflow_capacity", i, link.capacity) * dt
            entry_limit = self.during(t, "inflow_capacity", i, link.capacity) * dt
            demand[name] = min(sending[name], exit_limit)
            has_room = link.receiving(t, dt) > -2 and entry_limit >= 0.999 * link.capacity * dt
            floor[name] = 1e-3 if self.routing.reacts and not entry_limit else 1e-9
            floor[name] = 0.1 if has_room and self.junctions else floor[name]
            least = (1 - self.inputs.get("spillback", 1)) * link.capacity * dt
            supply[name] = min(max(link.receiving(t, dt), least), entry_limit)
        packets = {
            name: road.packet(t, sending[name], self.composition if name in self.links else "fifo")
            for name, road in self.roads.items()
        }

        entering = {name: defaultdict(float) for name in self.links}
        leaving = {name: {} for name in self.roads}
        for n, node in enumerate(self.scenario.nodes):
            inlinks = [name for name, road in self.roads.items() if road.head == node]
            width = sum(self.roads[name].capacity for name in inlinks)
            inlinks = [name for name in inlinks if sending[name] > 0]
            outlinks = self._outlinks(node)
            fraction = [
                [
                    sum(count * shares[d][i].get(o, 0.0) for d, count in packets[i].items())
                    / sending[i]
                    for o in outlinks
                ]
                for i in inlinks
            ]
            for i, row in zip(inlinks, fraction, strict=True):
                if self.junctions and i in self.links:
                    mix = dict(
                        zip(
                            [*outlinks, None],
                            [*row, self._ending(packets[i], shares, i)],
                            strict=True,
                        )
                    )
                    offer = self.links[i].capacity, sending[i], mix
                    demand[i] = min(demand[i], self.junctions.limit(i, *offer, round(t / dt)))
            flows = incremental_node_model(
                [demand[i] for i in inlinks],
                [*(supply[o] for o in outlinks), self.during(t, "node_capacity", n, width) * dt],
                [[*row, 1.0] for row in fraction],
                [self.roads[i].priority for i in inlinks],
                [*(floor[o] for o in outlinks), 0],
                self.routing.least_claim,
            )
            exits = 0.0
            for i, flow in zip(inlinks, flows, strict=True):
                for d, count in packets[i].items():
                    leaving[i][d] = count * flow / sending[i]
                    for o, share in shares[d][i].items():
                        self.turned[node, i if i in self.links else None, o] += (
                            leaving[i][d] * share
                        )
                        if self.junctions and i in self.links:
                            self.junctions.note(i, o, round(t / dt), leaving[i][d] * share)
                        if o is None:
                            exits += leaving[i][d] * share
                        else:
                            entering[o][d] += leaving[i][d] * share
            self.arrived[node].append(self.arrived[node][-1] + exits)

        for name, road in self.roads.items():
            road.down.extend(t + dt, leaving[name])
            if name in self.links:
                road.up.extend(t + dt, entering[name])
