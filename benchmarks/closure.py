"""Forecasts after a lane closure that no training day had, in a generated city.

    python benchmarks/closure.py --seed 1

One network reads the traffic now and another forecasts the demand. The simulator rolls both
forward, and all three learn together. The data are simulated.
"""

import argparse

import numpy as np
import torch
from torch.utils.data import DataLoader, RandomSampler

import unsim_torch as ut
from unsim_torch import losses, nn, synthetic

PAST, FUTURE, HORIZONS, HOUR, BATCH = 1800, 1800, (900, 1800), 3600, 16  # s, and windows
TEST_DAYS, NOISE = 8, 0.03


class Hybrid(torch.nn.Module):
    """Readings to a state and a demand, and through the simulator to the coming readings."""

    def __init__(self, layer, history, network):
        super().__init__()
        self.layer, self.where = layer, (history.interval, history.links)
        self.is_speed = torch.tensor([kind == "speed" for kind in history.kinds])[:, None]
        self.state = nn.StateEncoder(layer, history)
        self.demand = nn.DemandForecaster(layer, history)
        self.demand.readings.load_state_dict(network.state_dict())

    def forward(self, past, usual, diverted=0, **inputs):
        state, demand = self.state(past, usual), self.demand(past - diverted, usual)
        out = self.layer(state=state, demand=demand, until=FUTURE, **inputs)
        return torch.where(self.is_speed, out.link_speed(*self.where), out.link_counts(*self.where))

    def during_closure(self, past, usual, limit, closed):
        """`limit` is the links' inflow capacity, and `closed` marks the past intervals under it."""
        # Diverted traffic would be read as other demand, so simulate the diversion and take it out.
        effect = self(past, usual, inflow_capacity=limit) - self(past, usual)
        earlier, later = usual.tensor_split([past.shape[-1]], -1)
        share = effect[..., 2:].mean(-1) / later[..., 2:].mean(-1)  # once it has settled
        return self(past, usual, share[..., None] * earlier * closed, inflow_capacity=limit)


def train(model, windows, steps, decay):
    """On the squared errors of counts and of speeds, each over its mean."""
    is_speed = torch.tensor([kind == "speed" for kind in windows.kinds])
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02, weight_decay=decay)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    draws = RandomSampler(windows, num_samples=steps * BATCH)
    for past, future, usual, *_ in DataLoader(windows, BATCH, sampler=draws):
        found = model(past, usual)
        loss = sum(losses.squared_error(found[:, x], future[:, x]) for x in (is_speed, ~is_speed))
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.1)
        optimizer.step()
        schedule.step()
    return model


@torch.no_grad()
def forecasts(network, hybrid, window):
    """By each method. Only the `past` and the `usual` of a window are read."""
    past, usual, count = window.past, window.usual, window.future.shape[-1]
    latest = usual[..., 0]
    for reading in past.unbind(-1):
        latest = torch.where(reading.isnan(), latest, reading)
    return {
        "persistence": latest[..., None].expand(-1, -1, count),
        "historical mean": usual[..., -count:],
        "network alone": network(past, usual),
        "hybrid": hybrid(past, usual),
    }


def score(title, found, windows, window):
    """RMSE in the interval that ends each horizon ahead."""
    print(f"{title}\n{'':18}{'speed (km/h)':>16}{'flow (veh/h)':>16}\n{'minutes ahead':18}", end="")
    print("".join(f"{horizon // 60:8}" for horizon in HORIZONS * 2))
    table = {}
    for name, readings in found.items():
        errors, table[name] = readings - window.future, {}
        for kind, unit in (("speed", 3.6), ("count", HOUR / windows.interval)):
            channels = [row for row, its in enumerate(windows.kinds) if its == kind]
            for horizon in HORIZONS:
                error = errors[:, channels, round(horizon / windows.interval) - 1]
                table[name][kind, horizon] = unit * float(error.square().nanmean().sqrt())
        print(f"{name:18}" + "".join(f"{error:8.1f}" for error in table[name].values()))
    return table


def detectors(out):
    """Five-minute counts and speeds on every link while trips start, each a little off."""
    edges, links = np.arange(0, 2 * HOUR + 1, 300), out.scenario.links
    rows = (
        np.repeat(links, len(edges) - 1),
        *(np.tile(x, len(links)) for x in (edges[:-1], edges[1:])),
    )
    return [
        ut.Observations(*rows, (x * (NOISE * torch.randn_like(x)).exp()).flatten(1), kind=kind)
        for kind, x in (("count", out.link_counts(edges)), ("speed", out.link_speed(edges)))
    ]


def in_a_city(load, seed, days, steps):
    """Drivers have tastes that the model must learn, and it starts from a poor survey."""
    city = synthetic.city(duration=3 * HOUR, periods=12, load=load)
    truth = ut.TrafficLayer(city.scenario, ut.SmoothDUO())
    capacity = truth.default("capacity")
    lanes = torch.tensor([city.scenario.link(name).lanes for name in city.scenario.links])
    tastes = (0.2 * torch.randn(len(lanes), 1)).exp()

    # On each test day another of the fullest links is hit, from half an hour in.
    fullest = (truth(cost_factor=tastes).cum_in[:, -1] / capacity).topk(TEST_DAYS).indices
    hit = torch.nn.functional.one_hot(fullest, len(lanes))
    cases = {"ordinary days": 0 * hit, "a lane closed": hit / lanes, "capacity halved": hit / 2}
    lost = torch.cat([torch.zeros(days, len(lanes)), *cases.values()])[..., None]
    limit = capacity[:, None] * (1 - lost * (torch.arange(0, 3 * HOUR, PAST) > 0))
    demand = torch.cat(
        [city.days(days, seed=2 * seed), *[city.days(TEST_DAYS, seed=2 * seed + 1)] * len(cases)]
    )
    data = detectors(truth(demand=demand, cost_factor=tastes, inflow_capacity=limit))
    labels = data[0].days
    cut = {"past": PAST, "future": FUTURE, "usual_days": labels[:days]}
    history = ut.Windows(*data, days=labels[:days], **cut)

    survey = synthetic.city(duration=1.5 * FUTURE, periods=history.future, load=load).survey()
    layer = ut.TrafficLayer(survey, ut.SmoothDUO(), learn=["cost_factor"])
    network = train(nn.ReadingForecaster(history), history, steps, 1e-5)
    hybrid = train(Hybrid(layer, history, network), history, steps, 1e-5)

    tables = {}
    for first, name in zip(range(days, len(labels), TEST_DAYS), cases, strict=True):
        test = ut.Windows(*data, days=labels[first : first + TEST_DAYS], **cut)
        window = test[:]
        found = forecasts(network, hybrid, window)
        if cases[name].any():
            closed = (
                window.time[:, None, None] - PAST + test.interval * torch.arange(test.past) >= PAST
            )
            found["hybrid, not told"] = found.pop("hybrid")
            with torch.no_grad():
                told = limit[first + window.day, :, -1:], closed
                found["hybrid"] = hybrid.during_closure(window.past, window.usual, *told)
        tables[name] = score(f"RMSE with {name}", found, test, window)
    return tables


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--load", type=float, default=0.45, help="scales the city's demand")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="fewer days and steps")
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    return in_a_city(args.load, args.seed, *((12, 60) if args.quick else (40, 400)))


if __name__ == "__main__":
    main()
