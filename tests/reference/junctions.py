"""The equations of docs/junctions.md as loops. Lane groups become links that lie side by side."""

import math
from collections import defaultdict
from itertools import pairwise

import numpy as np

import unsim_torch as ut

SHARED = ("capacity", "jam_density", "merge_priority", "outflow_capacity", "inflow_capacity")
COPIED = ("free_flow_speed", "toll", "cost_factor", "route_bias")


class Light:
    """The effective greens of one turn, as (start, end, permitted) within a cycle."""

    def __init__(self, signal, turn, durations, offset):
        self.cycle, self.offset, self.greens, time = sum(durations), offset, [], 0.0
        for k, (phase, duration) in enumerate(zip(signal.phases, durations, strict=True)):
            before = signal.phases[k - 1]
            was_green = turn in (*before.green, *before.permitted)
            if turn in (*phase.green, *phase.permitted):
                lost = 0 if was_green else min(signal.start_loss, duration)
                self.greens.append((time + lost, time + duration, turn in phase.permitted))
            elif turn in phase.yellow and was_green:
                used = min(signal.end_gain, duration)
                self.greens.append((time, time + used, turn in before.permitted))
            time += duration
        permitted = sum(end - start for start, end, yields in self.greens if yields)
        self.sneaking = min(2 * signal.sneakers / permitted, 1) if permitted else 0
        self.share = sum(end - start for start, end, _ in self.greens) / self.cycle
        ring = pairwise([*self.greens, (self.greens[0][0] + self.cycle,)])
        self.wait = sum((later[0] - green[1]) ** 2 for green, later in ring) / (2 * self.cycle)

    def during(self, t, dt):
        """The protected and the permitted share of a step."""
        shares, first = [0.0, 0.0], math.floor((t - self.offset) / self.cycle)
        for k in range(first, first + math.ceil(dt / self.cycle) + 1):
            zero = self.offset + k * self.cycle
            for start, end, yields in self.greens:
                shares[yields] += max(min(zero + end, t + dt) - max(zero + start, t), 0) / dt
        return shares[0] + self.sneaking * shares[1], (1 - self.sneaking) * shares[1]


class Junctions:
    """`scenario`, `inputs`, `turns` and `routes` are those of the network of lane groups."""

    def __init__(self, layer, inputs):
        self.whole = s = layer.scenario
        self.groups = {f"group {k}": group for k, group in enumerate(layer.lane_groups)}
        self.crossing = dict(zip(self.groups, inputs["crossing_time"], strict=True))
        self.owner = {(x.link, o): name for name, x in self.groups.items() for o in x.outlinks}
        self.share = {
            name: x.lanes
            / sum(other.lanes for other in self.groups.values() if other.link == x.link)
            for name, x in self.groups.items()
        }
        self.movements = {movement[:2]: movement for movement in s.movements}
        durations, self.lights = iter(inputs["phase_duration"]), {}
        for signal, offset in zip(s.signals, inputs["signal_offset"], strict=True):
            own = [next(durations) for _ in signal.phases]
            self.lights |= {turn: Light(signal, turn, own, offset) for turn in signal.turns}
        self.passed = defaultdict(float)  # by turn and step
        self.scenario, self.inputs = self._side_by_side(), self._by_group(inputs)
        self.turns = self._fractions(layer.turns, inputs) if "turning_fraction" in inputs else None
        self.routes = layer.routing.has_routes and [
            x._replace(links=[self.owner[turn] for turn in pairwise([*x.links, None])])
            for x in layer.routes
        ]

    def by_link(self, rows):
        """Sums of the first rows, which are the lane groups."""
        links = np.array([group.link for group in self.groups.values()])
        sums = [rows[: len(links)][links == name].sum(0) for name in self.whole.links]
        return np.array([*sums, *rows[len(links) :]])

    def mean(self, name, field, otherwise):
        """Of a field of the group's lights, by the lanes of their turns."""
        group = self.groups[name]
        turns = [(group.link, o) for o in group.outlinks if (group.link, o) in self.lights]
        lanes = [self._lanes(name, turn) for turn in turns]
        values = [getattr(self.lights[turn], field) for turn in turns]
        return np.average(values, weights=lanes) if turns else otherwise

    def limit(self, name, capacity, sending, mix, step):
        """The most that may leave a group whose offer splits as {group or None: share}."""
        dt, group, shares = self.whole.dt, self.groups[name], defaultdict(float)
        for outlink, share in mix.items():
            shares[self._turn(name, outlink)] += share
        lights = {turn: self._light(turn, step * dt) for turn in shares}
        green = sum(share * sum(lights[turn]) for turn, share in shares.items())
        if green <= 1e-9:
            return 0.0
        lane = self.whole.link(group.link).capacity * self.share[name] / group.lanes
        times = {}
        for turn, (protected, permitted) in lights.items():
            move, saturation, gaps = self.movements.get(turn), lane, lane
            if move is not None:
                saturation = min(move.saturation_flow or lane, lane)
                follow_up = move.follow_up or 1 / saturation
                flow = sum(weight * self._recent((i, o), step) for i, o, weight in move.yields_to)
                gap = max(move.critical_gap - follow_up / 2, 0)
                gaps = min(1 / follow_up, saturation) * math.exp(-flow * gap)
            rate = (protected * saturation + permitted * gaps) / lane
            if (lacking := green - protected - permitted) > 1e-5 * green:
                rate += 0.1 * lacking
            times[turn] = shares[turn] / max(rate, 1e-12)
        own = [time * group.lanes / self._lanes(name, turn) for turn, time in times.items()]
        passing = 1 - min(6 / dt, 1) * (1 - green) * (sending > 1e-6)
        return min(capacity * dt / max(sum(times.values()), *own), passing * sending)

    def note(self, name, outlink, step, vehicles):
        self.passed[self._turn(name, outlink), step] += vehicles

    def _turn(self, name, outlink):
        return self.groups[name].link, outlink and self.groups[outlink].link

    def _lanes(self, name, turn):
        return (turn in self.movements and self.movements[turn].lanes) or self.groups[name].lanes

    def _light(self, turn, t):
        if turn in self.lights:
            return self.lights[turn].during(t, self.whole.dt)
        move = self.movements.get(turn)
        return (0, 1) if move and (move.yields_to or move.follow_up) else (1, 0)

    def _recent(self, turn, step):
        steps = max(round(6 / self.whole.dt), 1)
        return sum(self.passed[turn, step - k - 1] for k in range(steps)) / (steps * self.whole.dt)

    def _side_by_side(self):
        whole = self.whole
        s = ut.Scenario(whole.duration, whole.dt)
        for node in whole.nodes:
            s.add_node(node, through=whole.node(node).through)
        for name, group in self.groups.items():
            s.add_link(name, *whole.link(group.link)[1:4])
        for name, group in self.groups.items():
            for after, other in self.groups.items():
                meet = s.link(name).to_node == s.link(after).from_node
                if meet and other.link not in group.outlinks:
                    s.ban_turn(name, after)
        for demand in whole.demands:
            s.add_demand(*demand)
        s.demand_times = whole.demand_times
        return s

    def _by_group(self, inputs):
        rows = [self.whole.link_index(group.link) for group in self.groups.values()]
        share = np.array(list(self.share.values()))

        def shared(values):
            return (np.array(values)[rows].T * share).T.tolist()

        found = inputs | {name: shared(inputs[name]) for name in SHARED if name in inputs}
        return found | {x: [inputs[x][row] for row in rows] for x in COPIED if x in inputs}

    def _fractions(self, turns, inputs):
        """A group gets the traffic of its turns. Where that is none, its turns share evenly."""
        rows = dict(zip(turns, np.array(inputs["turning_fraction"]), strict=True))
        bound = defaultdict(float)
        for turn, row in rows.items():
            bound[self.owner.get(turn[1:])] += row
        found = {}
        for (node, inlink, outlink), row in rows.items():
            name = self.owner.get((inlink, outlink))
            if name is not None:
                even = np.full_like(row, 1 / len(self.groups[name].outlinks))
                row = np.divide(row, bound[name], out=even, where=bound[name] > 0)
            for after in [x for x, group in self.groups.items() if group.link == outlink] or [None]:
                found[node, name, after] = row if after is None else row * bound[after]
        self.inputs["turning_fraction"] = [row.tolist() for row in found.values()]
        return list(found)
