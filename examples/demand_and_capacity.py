"""Learn demand and capacities together, from simulated counts and speeds.

    python examples/demand_and_capacity.py

The survey is poor and the map overrates the roads. A free parameter for every entry lowers the
loss and learns neither. Priors say which errors go together: those of a zone's trips, and those
of all the roads. The few links that reach their capacity then determine a factor common to all.
"""

import argparse

import torch

import unsim_torch as ut
from unsim_torch import fit, losses, nn, synthetic

INTERVAL, SPEED_NOISE = 300, 0.1
SHARED_SPREAD, LINK_SPREAD = 0.2, 0.05  # of a capacity's logarithm


class Estimate(torch.nn.Module):
    """Every parameter is a standard score, so the prior is the sum of their squares."""

    def __init__(self, layer):
        super().__init__()
        self.demand, self.mapped = nn.FactorDemand(layer), layer.default("capacity")
        # A capacity that no flow reaches has no gradient, so start low.
        self.shared = torch.nn.Parameter(torch.tensor(-2.0))
        self.by_link = torch.nn.Parameter(torch.zeros_like(self.mapped))

    def forward(self):
        change = SHARED_SPREAD * self.shared + LINK_SPREAD * self.by_link
        return {"demand": self.demand(), "capacity": self.mapped * change.exp()}


def with_priors(layer, counts, speeds, steps):
    """The most probable values, if counts are Poisson and speeds are off by a tenth."""
    estimate = Estimate(layer)

    def loss():
        out = layer(**estimate())
        misfit = losses.poisson_deviance(out.link_counts(INTERVAL), counts) * counts.sum()
        if speeds is not None:
            error = (out.link_speed(INTERVAL) - speeds) / (
                SPEED_NOISE * out.diagram.free_flow_speed[:, None]
            )
            misfit = misfit + 4 * (error.square() / 4).log1p().sum()  # a queue may be misplaced
        return (misfit + sum(x.square().sum() for x in estimate.parameters())) / counts.numel()

    fit.minimize(loss, estimate, steps=steps, lr=0.1, final_lr=0.005, clip=1)
    return estimate()


def without_priors(survey, counts, steps):
    layer = ut.TrafficLayer(survey, ut.SmoothDUO(), learn=["demand", "capacity"])
    fit.minimize(
        lambda: (layer().link_counts(INTERVAL) - counts).square().mean(),
        layer,
        steps=steps,
        lr=0.02,
    )
    return {"demand": layer.demand, "capacity": layer.capacity}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0, help="of the city and its errors")
    parser.add_argument("--quick", action="store_true", help="fewer steps")
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    steps = 120 if args.quick else 300

    city = synthetic.city(load=0.9, seed=args.seed)
    survey = city.survey(seed=args.seed)
    layer = ut.TrafficLayer(survey, ut.SmoothDUO())
    start = {name: layer.default(name) for name in ("demand", "capacity")}
    real = 0.8 * (LINK_SPREAD * torch.randn(len(survey.links))).exp()
    truth = {
        "demand": torch.tensor(city.scenario.demand_matrix()).float(),
        "capacity": real * start["capacity"],
    }
    out = layer(**truth)
    counts = torch.poisson(out.link_counts(INTERVAL).clamp(min=0))
    speeds = out.link_speed(INTERVAL) * (0.03 * torch.randn(counts.shape)).exp()
    full = out.link_counts(INTERVAL).amax(1) > 0.95 * INTERVAL * truth["capacity"]

    found = {
        "survey and map": start,
        "no priors": without_priors(survey, counts, steps),
        "priors": with_priors(layer, counts, None, steps),
        "priors and speeds": with_priors(layer, counts, speeds, steps),
    }
    print(f"Normalised RMSE. {int(full.sum())} of {len(full)} links reach their capacity.")
    print(f"{'':18}{'counts':>10}{'demand':>10}{'capacity':>10}")
    errors = {}
    for method, values in found.items():
        errors[method] = {
            "counts": losses.relative_rmse(layer(**values).link_counts(INTERVAL), counts)
        }
        errors[method] |= {name: losses.relative_rmse(values[name], truth[name]) for name in truth}
        print(f"{method:18}" + "".join(f"{error:10.3f}" for error in errors[method].values()))
    return errors


if __name__ == "__main__":
    main()
