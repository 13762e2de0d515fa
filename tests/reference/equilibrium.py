"""The response of docs/equilibrium.md as plain loops, for a finished `Simulation`."""

import functools
import math

import numpy as np

from reference.routes import allowed_turns, costs_beyond


def waits(reached, left, capacity, dt):
    """Steps, for whoever reaches the exit at each step."""
    end, recent = len(left) - 1, round(120 / dt)
    queued = [out < count - 1e-6 for out, count in zip(left, reached, strict=True)]
    found = [0.0] * len(left)
    for now in (now for now in range(end + 1) if queued[now]):
        step = next((k for k in range(now + 1, end + 1) if left[k] >= reached[now] - 1e-6), None)
        if step is None:
            rate = max((left[end] - left[end - recent]) / recent, 0.1 * capacity * dt)
            found[now] = end - now + (reached[now] - left[end]) / rate
            continue
        rate = left[step] - left[step - 1]
        if not queued[step]:
            rate = max(rate, left[step - 1] - left[step - 2])
        found[now] = step - 1 - now + min((reached[now] - left[step - 1]) / rate, 1)
    return found


def at(function, time, end):
    early = math.floor(time)
    before, after = function(min(early, end)), function(min(early + 1, end))
    return before if before == after else before + (time - early) * (after - before)


def nearest_shares(wish):
    """By sorting, where the kernels drop outlinks in rounds."""
    ranked = np.sort(wish)[::-1]
    level = ((ranked.cumsum() - 1) / np.arange(1, len(wish) + 1)).max()
    return np.maximum(np.array(wish) - level, 0)


class Response:
    """`starts` are the first steps of the route intervals."""

    def __init__(self, run, starts):
        self.run, self.starts, self.end = run, starts, run.scenario.steps
        self.turns, dt, steps = allowed_turns(run.scenario), run.dt, range(self.end + 1)
        self.time, self.cost = {}, {}
        for row, (name, road) in enumerate(run.roads.items()):
            reached = [road.up.total(k * dt - road.free_time) for k in steps]
            wait, lag = waits(reached, road.down.totals, road.capacity, dt), road.free_time / dt
            self.time[name] = [lag + at(wait.__getitem__, k + lag, self.end) for k in steps]
            if name in run.links:
                tolls = [run.during(max(k - 1, 0) * dt, "toll", row) for k in steps]
                time = np.array(self.time[name]) * dt - run._stretch(name)
                least = time / 1000 if run._stretch(name) else -math.inf
                self.cost[name] = np.maximum(time + tolls, least)
        self.least, self.excess = functools.cache(self._least), functools.cache(self._excess)

    def beyond(self, table, link, d, now):
        return at(lambda k: table(link, d, k), now + self.time[link][now], self.end)

    def total(self, link, d, now):
        return self.cost[link][now] + self.beyond(self.least, link, d, now)

    def _least(self, inlink, d, now):
        head = {name: road.head for name, road in self.run.roads.items()}
        if head[inlink] == d:
            return 0.0
        if now < self.end:
            return min([math.inf, *(self.total(x, d, now) for x in self.turns[inlink])])
        cost = {name: values[-1] for name, values in self.cost.items()}
        beyond = costs_beyond(self.turns, head, cost, d)
        return min([math.inf, *(cost[x] + beyond[x] for x in self.turns[inlink])])

    def _excess(self, inlink, d, now):
        if now == self.end:
            return 0.0
        shares = self.run.updates[max(np.searchsorted(self.starts, now) - 1, 0)][1][d][inlink]
        return sum(
            share
            * (
                self.total(x, d, now)
                - self.least(inlink, d, now)
                + self.beyond(self.excess, x, d, now)
            )
            for x, share in shares.items()
            if x is not None and share > 0
        )

    def gap(self):
        lost = best = 0.0
        for name, queue in self.run.queues.items():
            for now in range(1, self.end + 1):
                before, after = (queue.up.row(k * self.run.dt) for k in (now - 1, now))
                for d in (d for d in after if after[d] > before[d]):
                    trips, wait = after[d] - before[d], self.time[name][now] * self.run.dt
                    lost += trips * self.beyond(self.excess, name, d, now)
                    best += trips * (wait + self.beyond(self.least, name, d, now))
        return lost / best

    def next_shares(self, inlink, d, rate, band):
        """{outlink: share} for each interval."""
        ways = [x for x in self.turns[inlink] if self.least(x, d, self.end) < math.inf]
        change = np.zeros(len(ways))
        for (_, shares), now in zip(self.run.updates, [*self.starts[1:], self.end], strict=True):
            astray = [max(self.beyond(self.excess, x, d, now) - band, 0) for x in ways]
            total = np.array([self.total(x, d, now) for x in ways]) + 0.3 * np.array(astray)
            before = np.array([shares[d][inlink][x] for x in ways])
            after = nearest_shares((before - rate * total - 0.4 * change) / (1 + rate * band))
            change = 0.5 * change + after - before
            yield dict(zip(ways, after, strict=True))
