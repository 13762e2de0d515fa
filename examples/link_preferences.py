"""Learn which roads drivers like from counts, through an equilibrium, and predict a closure.

    python examples/link_preferences.py

The city and its counts are simulated. Its drivers weigh a minute on each link by a factor that
depends on the link's features. A small network has to find that rule from counts on half of the
links. It is then asked about a day on which the busiest road is closed.
"""

import argparse
import warnings

import torch
from torch import nn

import unsim_torch as ut

COUNTED = 900  # s


def error(predicted, observed):
    """The RMSE over the mean count."""
    return (predicted - observed).square().mean().sqrt() / observed.mean()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="fewer steps")
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    warnings.filterwarnings("ignore", "The equilibrium has not converged")

    s = ut.synthetic.city(5, load=0.7, seed=args.seed).scenario
    layer = ut.TrafficLayer(s, ut.Equilibrium())
    features = torch.rand(len(s.links), 3) - 0.5  # rough surface, shops, and one that is irrelevant
    rough, shops, _ = features.T
    true_factor = torch.exp(0.8 * rough + 0.6 * shops.clamp(min=0))[:, None]
    counts = layer(cost_factor=true_factor).link_counts(COUNTED)
    counted = torch.randperm(len(s.links))[: len(s.links) // 2]
    observed = torch.poisson(counts[counted].clamp(min=0))

    network = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1, bias=False))
    nn.init.zeros_(network[-1].weight)
    optimizer, routes = torch.optim.Adam(network.parameters(), lr=0.01), layer().routes
    for step in range(80 if args.quick else 300):
        out = layer(cost_factor=network(features).exp(), routes=routes, iterations=1)
        routes, loss = out.routes, error(out.link_counts(COUNTED)[counted], observed)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step % 50 == 0:
            print(f"step {step:3}: count error {loss.item():.3f}, gap {out.gap():.2%}")

    closed, busiest = layer.default("inflow_capacity"), int(counts.sum(1).argmax())
    closed[busiest] = 0
    with torch.no_grad():
        true, plain, learned = (
            layer(cost_factor=factor, inflow_capacity=closed).link_counts(COUNTED)
            for factor in (true_factor, None, network(features).exp())
        )
    errors = {
        "the usual day's counts": float(error(counts, true)),
        "equilibrium by time alone": float(error(plain, true)),
        "learned preferences": float(error(learned, true)),
    }
    print(f"Error on all links with {s.links[busiest]!r} closed:")
    for name, value in errors.items():
        print(f"  {name}: {value:.3f}")
    return errors


if __name__ == "__main__":
    main()
