"""Estimate OD demand from link counts, first with `estimate_od` and then in a plain loop.

    python examples/estimate_od.py                   # a generated city with simulated counts
    python examples/estimate_od.py FOLDER --duration 5400 --dt 30

FOLDER is a GMNS network with demand.csv (the prior), counts.csv and counts_validation.csv.
"""

import argparse
from pathlib import Path

import torch

import unsim_torch as ut
from unsim_torch import fit, io, losses, nn, synthetic


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--duration", type=float, default=5400)
    parser.add_argument("--dt", type=float, default=30)
    parser.add_argument("--quick", action="store_true", help="fewer steps")
    args = parser.parse_args(argv)
    steps, routing = 30 if args.quick else 150, ut.SmoothDUO()

    if args.folder:
        scenario = io.read_gmns(args.folder, duration=args.duration, dt=args.dt)
        counts = io.read_counts(args.folder / "counts.csv", scenario)
        validation = io.read_counts(args.folder / "counts_validation.csv", scenario)
    else:
        city = synthetic.city()
        everywhere = synthetic.simulate_counts(ut.TrafficLayer(city.scenario, routing))
        counts, validation = (everywhere.select(links=links) for links in city.detectors())
        scenario = city.survey()
    layer = ut.TrafficLayer(scenario, routing)

    estimate = fit.estimate_od(layer, counts, validation=validation, steps=steps)

    # The same parts in your own loop, where any other loss can be added.
    model = nn.FactorDemand(layer)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(steps):
        demand = model()
        loss = losses.count_loss(layer(demand=demand), counts, "poisson")
        loss = loss + 1e-4 * model.penalty() + 0.01 * losses.smoothness_loss(demand)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    with torch.no_grad():
        looped = losses.count_loss(layer(demand=model()), validation).sqrt().item()
    errors = {
        "prior": estimate.prior_validation_error,
        "estimate_od": estimate.validation_error,
        "plain loop": looped,
    }
    print("RMSE over the mean count, on links that were not fitted:")
    for name, error in errors.items():
        print(f"  {name:12} {error:.3f}")
    return errors


if __name__ == "__main__":
    main()
