"""Links and origin queues, as pairs of cumulative curves."""

import math
from itertools import pairwise

import numpy as np


class Curve:
    """A cumulative count, by destination, that is linear between its knots."""

    def __init__(self, destinations):
        self.times, self.totals, self.rows = [0.0], [0.0], [dict.fromkeys(destinations, 0.0)]

    def extend(self, time, added):
        self.times.append(time)
        self.rows.append({d: count + added.get(d, 0.0) for d, count in self.rows[-1].items()})
        self.totals.append(sum(self.rows[-1].values()))

    def total(self, time):
        return float(np.interp(time, self.times, self.totals))

    def row(self, time):
        return self._where(self.times, time)

    def row_when_total_was(self, total):
        return self._where(self.totals, total)

    def _where(self, axis, value):
        if value >= axis[-1]:
            return self.rows[-1]
        k = len(axis) - 1
        while k > 0 and axis[k - 1] >= value:
            k -= 1
        if k == 0:
            return self.rows[0]
        part = (value - axis[k - 1]) / (axis[k] - axis[k - 1])
        return {d: low + part * (self.rows[k][d] - low) for d, low in self.rows[k - 1].items()}


class Road:
    """A link, or an origin's queue: vehicles between two cumulative curves."""

    def __init__(self, head, capacity, priority, free_time, wave_time, destinations):
        self.head, self.capacity, self.priority = head, capacity, priority
        self.free_time, self.wave_time = free_time, wave_time
        self.storage = capacity * (free_time + wave_time)
        self.up, self.down = Curve(destinations), Curve(destinations)

    def most_out(self, t):
        return self.up.total(t - self.free_time)

    def most_in(self, t):
        return self.down.total(t - self.wave_time) + self.storage

    def sending(self, t, dt):
        return max(min(self.most_out(t + dt) - self.down.total(t), self.capacity * dt), 0.0)

    def receiving(self, t, dt):
        return min(self.most_in(t + dt) - self.up.total(t), self.capacity * dt)

    def packet(self, t, sending, composition):
        entered, left = self.up.row(t), self.down.row(t)
        if composition == "fifo":
            front = self.up.row_when_total_was(self.down.total(t) + sending)
            return {d: front[d] - left[d] for d in left}
        mix = entered if composition == "cumulative" else {d: entered[d] - left[d] for d in left}
        return {d: sending * mix[d] / sum(mix.values()) if sending else 0.0 for d in mix}

    def travel_time(self, t, method):
        if method == "average":
            return self._time_when_holding(self.up.total(t) - self.down.total(t))
        cuts = [
            min(
                self.up.total(t - x * self.free_time),
                self.down.total(t - (1 - x) * self.wave_time) + (1 - x) * self.storage,
            )
            for x in (0, 0.2, 0.4, 0.6, 0.8, 1)
        ]
        cuts[0] = self.up.total(t)  # with all that an overfull link holds
        return sum(self._time_when_holding(5 * (a - b)) for a, b in pairwise(cuts)) / 5

    def _time_when_holding(self, n):
        return max(self.free_time, self.wave_time * n / max(self.storage - n, self.storage / 100))


class ConcaveRoad(Road):
    """Variational theory: the least, over all travel times of a wave, of a count plus its cost."""

    def __init__(self, head, length, density, flow, apex, priority, dt, destinations):
        self.dt, self.pieces = dt, []
        corners = [(0.0, 0.0)]  # (vehicles on the link, flow)
        for (k0, q0), (k1, q1) in pairwise([(0.0, 0.0), *zip(density, flow, strict=True)]):
            time = max(length * (k1 - k0) / abs(q1 - q0), dt)
            self.pieces.append((math.copysign(time, q1 - q0), *corners[-1]))
            corners.append((corners[-1][0] + time * abs(q1 - q0), q1))
        self.rising, self.falling = corners[: apex + 2], corners[apex + 1 :]
        self.forward = [time for time, _, _ in self.pieces if time > 0]
        self.backward = [-time for time, _, _ in reversed(self.pieces) if time < 0]
        times = self.forward[0], self.backward[0]
        super().__init__(head, flow[apex], priority, *times, destinations)
        self.storage = corners[-1][0]

    def most_out(self, t):
        return min(
            self.up.total(t - lag) + max(q * lag - n for n, q in self.rising)
            for lag in self._corners(self.forward)
        )

    def most_in(self, t):
        return min(
            self.down.total(t - lag) + max(q * lag + n for n, q in self.falling)
            for lag in self._corners(self.backward)
        )

    def _corners(self, lags):
        """A sum of two piecewise-linear functions is least at a corner of one of them."""
        steps = range(math.ceil(lags[0] / self.dt), math.floor(lags[-1] / self.dt) + 1)
        return [*lags, *(step * self.dt for step in steps)]

    def _time_when_holding(self, n):
        """Vehicles over flow, where each piece's line keeps 1% of its flow at zero density."""
        flows = [max(q + (n - n0) / time, (q - n0 / time) / 100) for time, n0, q in self.pieces[1:]]
        return max(self.free_time, *(n / flow for flow in flows if flow > 1e-12), 0.0)
