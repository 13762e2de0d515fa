"""Train a graph network from counts to demand on one city, and use it on others unchanged.

    python examples/graph_network.py
    python examples/graph_network.py DATA/sioux-falls-counts DATA/anaheim-counts

The network corrects a poor prior. It learns through the simulator from counts alone, and never
sees a true OD matrix. The cities are generated, and their counts are simulated. A folder holds a
GMNS scenario with counts.csv, and the counts of hidden links in counts_validation.csv.
"""

import argparse
from pathlib import Path

import torch
from torch import nn

import unsim_torch as ut
from unsim_torch import losses, synthetic

FEW = 10  # vehicles added to both sides of a ratio of counts, to calm those of quiet links
BATCH = 8


def mean_at(index, values, size):
    """The mean of the `values` (batch, rows, periods, features) that share an entry of `index`."""
    total = values.new_zeros(len(values), size, *values.shape[2:]).index_add(1, index, values)
    return total / index.bincount(minlength=size).clamp(min=1)[:, None, None]


class GraphNetwork(nn.Module):
    """Passes the links' errors along the turns, and gathers them by path and by zone."""

    def __init__(self, width=24, rounds=2):
        super().__init__()

        def block(inputs):
            return nn.Sequential(nn.Linear(inputs, width), nn.SiLU())

        self.links, self.pairs = block(4), block(4 * width)
        self.rounds = nn.ModuleList(block(3 * width) for _ in range(rounds))
        self.factor = nn.Linear(width, 1)
        nn.init.zeros_(self.factor.weight)

    def forward(self, graph, counted, expected):
        """Factors on the prior, from both its and the detectors' counts (batch, links, periods)."""
        level, seen = scale(counted, expected), counted.isfinite()
        error = ((counted + FEW) / (level * expected + FEW)).log().nan_to_num()
        weight = seen * expected / (expected + 5 * FEW)
        lasting = error.mean(-1, keepdim=True).expand_as(error)
        state = self.links(torch.stack([3 * error, 3 * lasting, weight, seen], -1))
        for update in self.rounds:
            ways = graph.turn_index, graph.turn_index.flip(0)
            heard = [mean_at(to, state[:, source], len(graph.edge_attr)) for source, to in ways]
            state = state + update(torch.cat([state, *heard], -1))
        pair, link = graph.path_index
        path = mean_at(pair, state[:, link], graph.od_index.shape[1])
        zones = [mean_at(end, path, len(graph.x))[:, end] for end in graph.od_index]
        everywhere = path.mean(1, keepdim=True).expand_as(path)
        change = self.factor(self.pairs(torch.cat([path, *zones, everywhere], -1)))
        return level * (2 * (change[..., 0] / 2).tanh()).exp()


def scale(counted, expected):
    """The baseline: one factor for each period, which matches the total count."""
    totals = (x.nansum(1, keepdim=True) + FEW for x in (counted, expected + 0 * counted))
    return torch.div(*totals)


@torch.no_grad()
def simulated_days(city, layer, count):
    """Priors, with their own counts and the true ones by period, and detectors on some links."""
    prior = city.days(count, variation=0.4, seed=1).mean(-1, keepdim=True)
    prior = (prior * (0.5 + 0.6 * torch.rand(count, 1, 1))).expand_as(city.days(count))
    edges = city.scenario.demand_times
    expected, truth = (layer(demand=x).link_counts(edges) for x in (prior, city.days(count)))
    truth = torch.poisson(truth.clamp(min=0))
    hidden = torch.rand(*truth.shape[:2], 1) > 0.25 + 0.5 * torch.rand(count, 1, 1)
    return prior, expected, truth, hidden


def train(city, steps):
    layer, graph = (
        ut.TrafficLayer(city.scenario, ut.SmoothDUO()),
        ut.nn.graph_tensors(city.scenario),
    )
    network, days = GraphNetwork(), simulated_days(city, layer, min(steps, 400))

    def loss(rows):
        prior, expected, truth, hidden = (x[rows] for x in days)
        demand = prior * network(graph, truth.masked_fill(hidden, torch.nan), expected)
        counts = layer(demand=demand).link_counts(city.scenario.demand_times)
        return losses.squared_error(counts, truth)

    ut.fit.minimize(
        lambda: loss(torch.randint(2 * BATCH, len(days[0]), (BATCH,))),
        network,
        steps=steps,
        lr=0.01,
        final_lr=0.001,
        clip=0.1,
        score=lambda: loss(slice(2 * BATCH)),
        score_every=25,
    )
    return network


@torch.no_grad()
def errors(network, scenario, counts, hidden):
    """Each method's RMSE over the mean count, on the `hidden` counts of one day."""
    layer, edges = ut.TrafficLayer(scenario, ut.SmoothDUO()), torch.tensor(scenario.demand_times)
    # A count is shared among the demand's periods by the time that it overlaps each.
    start, end = (torch.tensor(x).float()[:, None] for x in (counts.start, counts.end))
    share = edges.clamp(start, end).diff() / (end - start)
    link = torch.tensor([scenario.link_index(name) for name in counts.links])
    own = layer().counts_between(counts.links, counts.start, counts.end)
    covered, counted, expected = (
        torch.zeros(len(scenario.links), len(edges) - 1).index_add(0, link, x[:, None] * share)[
            None
        ]
        for x in (torch.ones_like(own), torch.tensor(counts.values[0]).float(), own)
    )
    counted = counted.masked_fill(covered == 0, torch.nan)
    prior = layer.default("demand")
    demands = {
        "prior": prior,
        "scaled prior": prior * scale(counted, expected),
        "graph network": prior * network(ut.nn.graph_tensors(scenario), counted, expected),
    }
    rows = hidden.links, hidden.start, hidden.end
    return {
        name: losses.relative_rmse(layer(demand=demand).counts_between(*rows), hidden.values)
        for name, demand in demands.items()
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="*", type=Path, help="more networks to try")
    parser.add_argument("--duration", type=float, default=5400, help="of their runs, in seconds")
    parser.add_argument("--quick", action="store_true", help="smaller cities and fewer steps")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    size, steps, cities = (3, 100, 3) if args.quick else (4, 600, 5)
    network = train(synthetic.city(size, load=0.8), steps)

    found = []
    for seed in range(1, cities + 1):
        city = synthetic.city(size + (1 if args.quick else 2), load=0.8, seed=seed)
        everywhere = synthetic.simulate_counts(ut.TrafficLayer(city.scenario, ut.SmoothDUO()))
        parts = (everywhere.select(links=x) for x in city.detectors(0.5, seed=seed))
        found.append(errors(network, city.survey(seed=seed), *parts))
    table = {"larger cities": {key: sum(x[key] for x in found) / cities for key in found[0]}}
    for folder in args.folders:
        scenario = ut.read_gmns(folder, duration=args.duration)
        files = "counts.csv", "counts_validation.csv"
        parts = (ut.io.read_counts(folder / name, scenario) for name in files)
        table[folder.name] = errors(network, scenario, *parts)
    for place, row in table.items():
        print(f"{place}, hidden links:", ", ".join(f"{key} {x:.3f}" for key, x in row.items()))
    return table


if __name__ == "__main__":
    main()
