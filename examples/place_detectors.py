"""Put intervals on an OD matrix by a Laplace approximation, and choose where to count next.

    python examples/place_detectors.py

The scores of `FactorDemand` have a standard normal prior. With the counts taken as linear in them
about the best fit, their posterior is normal too, and one Jacobian gives it. The cities are
generated and their counts are simulated, so the truth is known. A quarter of the links have
detectors. Half of the rest may get one, and the other half stay hidden to score the choice.
"""

import argparse

import torch

import unsim_torch as ut
from unsim_torch import losses, synthetic

INTERVAL = 600  # s
Z = 1.645  # A normal value lies within this many standard deviations nine times in ten.


def variance(counts):
    """Of a count about the model's: Poisson noise, and a tenth for what the model gets wrong."""
    return 1 + counts + (0.1 * counts) ** 2


def best_fits(layer, counts, placements, steps):
    """The most probable demand for each day's counts and its list of links with detectors."""
    model, weight = ut.nn.FactorDemand(layer, batch=[len(counts)]), torch.zeros_like(counts)
    for day, links in enumerate(placements):
        weight[day, links] = 1 / variance(counts[day, links])

    def loss():
        error = layer(demand=model()).link_counts(INTERVAL) - counts
        return (weight * error.square()).sum() + model.penalty().sum()

    ut.fit.minimize(loss, model, steps=steps, lr=0.1, final_lr=0.005, betas=(0.8, 0.99))
    return model.requires_grad_(False)


def given(covariance, rows, noise):
    """What is left of a covariance once `rows` are measured, with the variance `noise`."""
    measured = covariance[rows][:, rows] + noise[rows].diag()
    return covariance - covariance[:, rows] @ torch.linalg.solve(measured, covariance[rows])


def choose(covariance, noise, rows, candidates, hidden, count):
    """One by one, the links whose `rows` leave the least variance on the `hidden` links."""
    chosen = []
    for _ in range(count):
        after = {x: given(covariance, rows[x], noise) for x in candidates if x not in chosen}
        chosen.append(min(after, key=lambda x: after[x].diag()[rows[hidden]].sum()))
        covariance = after[chosen[-1]]
    return chosen


def study(size, load, seed, new, days, steps):
    city = synthetic.city(size, load=load, seed=seed)
    layer = ut.TrafficLayer(city.survey(seed=seed), ut.SmoothDUO())
    demand = city.days(1, seed=seed)[0]
    truth = layer(demand=demand).link_counts(INTERVAL).clamp(min=0)
    counts, order = torch.poisson(truth), torch.randperm(len(truth)).tolist()
    counted, rest = order[: len(order) // 4], order[len(order) // 4 :]
    candidates, hidden = rest[::2], rest[1::2]

    model = best_fits(layer, counts[None], [counted], steps)

    def predict(scores):
        return layer(demand=model(scores)).link_counts(INTERVAL).flatten()

    scores = model.scores[0]
    fitted, jacobian = predict(scores).double(), torch.func.jacrev(predict)(scores).double()
    rows, noise = torch.arange(truth.numel()).view_as(truth), variance(fitted)
    # The logarithm of the demand is linear in the scores, so it joins the same normal distribution.
    slopes = torch.func.jacrev(lambda x: model(x).log().flatten())(scores).double()
    joint = torch.cat([jacobian, slopes])
    covariance = given(joint @ joint.T, rows[counted].flatten(), noise)
    on_links, on_demand = covariance.diag().split([len(jacobian), len(slopes)])

    found = {}
    reach = Z * on_demand.sqrt()
    found["OD entries inside"] = ((demand / model(scores)).log().flatten().abs() < reach).double()
    found["OD interval, upper end over estimate"] = reach.exp()
    reach = Z * (on_links + noise).sqrt()[rows[rest]]
    found["uncounted links inside"] = ((counts[rest] - fitted[rows[rest]]).abs() < reach).double()
    found["their interval, width over mean"] = 2 * reach / counts[rest].mean()

    covariance = covariance[: len(jacobian), : len(jacobian)]
    chosen = choose(covariance, noise, rows, candidates, hidden, new)

    # Detectors stay, so they are judged on later days. Each day has another random choice.
    truth = layer(demand=city.days(days, seed=1000 + seed)).link_counts(INTERVAL).clamp(min=0)
    counts = torch.poisson(truth)
    drawn = [[candidates[k] for k in torch.randperm(len(candidates))[:new]] for _ in range(days)]
    for name, added in {
        "hidden links' error, before": [[]] * days,
        "with the chosen detectors": [chosen] * days,
        "with random ones": drawn,
    }.items():
        refits = best_fits(layer, counts, [counted + links for links in added], steps)
        runs = layer(demand=refits()).link_counts(INTERVAL)
        found[name] = torch.tensor(losses.relative_rmse(runs[:, hidden], truth[:, hidden]))
    return {name: float(values.mean()) for name, values in found.items()}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cities", type=int, default=10)
    parser.add_argument("--load", type=float, default=0.5, help="scales their demand")
    parser.add_argument("--quick", action="store_true", help="smaller cities and fewer steps")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    size, *effort = (3, 2, 4, 60) if args.quick else (4, 4, 6, 150)
    cities = [study(size, args.load, seed, *effort) for seed in range(1, args.cities + 1)]
    means = {name: sum(city[name] for city in cities) / len(cities) for name in cities[0]}
    for name, value in means.items():
        print(f"{name:38}{value:.3f}")
    wins = sum(city["with the chosen detectors"] < city["with random ones"] for city in cities)
    print(f"The chosen detectors beat the random ones in {wins} of {len(cities)} cities.")
    return means


if __name__ == "__main__":
    main()
