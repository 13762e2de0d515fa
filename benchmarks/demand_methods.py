"""Ways to estimate demand from counts, compared at equal time; and the coverage of intervals.

    python benchmarks/demand_methods.py days
    python benchmarks/demand_methods.py one-day DATA/sioux-falls-counts
    python benchmarks/demand_methods.py coverage [DATA/sioux-falls-counts]

Errors are normalised RMSE. Times leave out compiling. SPSA lowers the encoder's
objective, and the search for its gain is not charged to it. Generated counts come from LogitDUO,
and the ensemble has its default rule, so it does not know how they were made.
"""

import argparse
import time
from pathlib import Path

import torch
from unsim_torch.fit.demand_problem import DemandProblem, as_layer, predicted

from unsim_torch import fit, io, nn, synthetic
from unsim_torch.losses import relative_rmse
from unsim_torch.nn.demand_encoder import DAILY_SPREADS

QUIET = {"progress": False}
DAILY = {"pair": 0, "entry": 0} | DAILY_SPREADS
COARSE = dict.fromkeys(["pair", "entry", "origin_period", "destination_period"], 0)
GAINS = (1.0, 3.0, 10.0)
DEFAULTS = fit.estimate_od.__kwdefaults__


def timed(function, *args, **options):
    start = time.perf_counter()
    return function(*args, **options), time.perf_counter() - start


def by_spsa(layer, counts, prior, spreads, a, seconds):
    """The demand and the objective that SPSA reaches, from the start that the gradient gets."""
    problem = DemandProblem(layer, counts, "squared", DEFAULTS["regularization"])
    model = nn.FactorDemand(layer, prior, spreads=spreads)
    observed = problem.values[0]
    centre = problem.start(model, observed)

    def objective(scores):
        return problem.objective(model(scores), observed, (scores - centre).square().sum())

    # The estimate's variance grows with the number of unknowns, so the gain shrinks with it.
    a *= 10 / len(model.scores)
    scores, history = fit.spsa(objective, model.scores, a=a, c=0.05, seconds=seconds)
    return model(scores), min(history.loss)


def show(layer, methods, counts, validation, truth):
    """Print and return each method's (fitted links, other links, demand) errors."""
    print("| method | seconds | fitted links | other links | demand |")
    found = {}
    for name, (demand, seconds) in methods.items():
        with torch.no_grad():
            result = layer(demand=demand)
        errors = [relative_rmse(predicted(result, c), c.values) for c in (counts, validation)]
        found[name] = [*errors, relative_rmse(demand, truth)]
        print(f"| {name} | {seconds:.3g} | " + " | ".join(f"{x:.3f}" for x in found[name]) + " |")
    return found


def train_encoder(layer, history, usual, unseen, steps):
    """Its demand for `unseen` with the time of that pass, and the time of the training."""
    fit.fit_encoder(layer, history, usual, steps=1, **QUIET)
    trained, seconds = timed(fit.fit_encoder, layer, history, usual, steps=steps, **QUIET)
    print(f"Encoder: {len(history.days)} simulated days, {seconds:.1f} s, {trained.history}")
    with torch.no_grad():
        return timed(trained.encoder, unseen), seconds


def days(args):
    """Unseen simulated days of a generated city."""
    city = synthetic.city(load=args.load, seed=args.seed)
    layer, (counted, others) = as_layer(city.survey(seed=args.seed)), city.detectors(seed=args.seed)
    past = synthetic.simulate_counts(layer, city.days(40 if args.quick else 200, seed=1), gaps=0.05)
    truth = city.days(8 if args.quick else 16, seed=2)
    unseen = synthetic.simulate_counts(layer, truth, gaps=0.05, seed=1)
    history, counts = past.select(links=counted), unseen.select(links=counted)
    steps = 15 if args.quick else 150

    fit.estimate_od(layer, history, steps=2, **QUIET)
    usual, usual_time = timed(lambda: fit.estimate_od(layer, history, steps=steps, **QUIET).demand)
    encoded, budget = train_encoder(layer, history, usual, counts, steps)
    methods = {"demand of the mean day": (usual, usual_time), "encoder": encoded}

    def alone(steps):
        options = {"prior": usual, "spreads": DAILY, "each_day": True, "steps": steps}
        return fit.estimate_od(layer, counts, **options, **QUIET)

    alone(2)
    clock = alone(5).history.seconds
    methods["each day alone"] = timed(
        lambda: alone(round(3 * budget / (clock[4] - clock[1]))).demand
    )

    def spsa(day, a):
        return by_spsa(layer, counts.select(days=[day]), usual, DAILY, a, budget / len(truth))

    gain = min(GAINS, key=lambda a: spsa(counts.days[0], a)[1])
    methods[f"SPSA, gain {gain:g}"] = timed(
        lambda: torch.stack([spsa(day, gain)[0] for day in counts.days])
    )
    found = show(layer, methods, counts, unseen.select(links=others), truth)
    means = [
        relative_rmse(
            torch.from_numpy(past.select(links=links).values).nanmean(0),
            unseen.select(links=links).values,
        )
        for links in (counted, others)
    ]
    print("| historical mean of the counts | | {:.3f} | {:.3f} | |".format(*means))
    return found | {"historical mean": means}


def read_case(folder):
    scenario = io.read_gmns(folder, duration=5400, dt=30)
    true = io.read_gmns(folder, duration=5400, dt=30, demand=folder / "demand_true.csv")
    truth = true.demand_matrix()[[true.od_index(*pair) for pair in scenario.od_pairs]]
    files = ("counts.csv", "counts_validation.csv")
    counts, validation = (io.read_counts(folder / name, scenario) for name in files)
    return as_layer(scenario), counts, validation, torch.from_numpy(truth).float()


def generated_case(seed):
    city = synthetic.city(seed=seed)
    layer = as_layer(city.survey(seed=seed))
    truth = torch.from_numpy(city.scenario.demand_matrix()).float()
    everywhere = synthetic.simulate_counts(layer, truth, seed=seed)
    return layer, *(everywhere.select(links=links) for links in city.detectors(seed=seed)), truth


def one_day(args):
    """One day's counts. The encoder trains on days that are drawn from the prior and simulated."""
    case = read_case(args.folder) if args.folder else generated_case(args.seed)
    layer, counts, validation, truth = case
    steps = 15 if args.quick else 200
    layer = fit.estimate_od(layer.scenario, counts, steps=2, **QUIET).layer
    estimate, budget = timed(fit.estimate_od, layer, counts, steps=steps, **QUIET)
    methods = {"prior": (estimate.prior, 0), "estimate_od": (estimate.demand, budget)}
    for name, spreads in (("all factors", None), ("coarse factors", COARSE)):
        runs = {a: by_spsa(layer, counts, None, spreads, a, budget) for a in GAINS}
        gain = min(runs, key=lambda a: runs[a][1])
        methods[f"SPSA, {name}, gain {gain:g}"] = runs[gain][0], budget

    # The prior is raised to the level of the counts, and nothing else is taken from them.
    usual = estimate.prior * counts.values.sum() / predicted(estimate.prior_result, counts).sum()
    model = nn.FactorDemand(layer, usual, spreads=DAILY)
    draws = torch.randn(96, len(model.scores), generator=torch.Generator().manual_seed(args.seed))
    with torch.no_grad():
        noisy = [predicted(layer(demand=model(part)), counts) for part in draws.split(8)]
    torch.manual_seed(args.seed)
    values = torch.poisson(torch.cat(noisy).clamp(min=0))
    history = io.Observations(counts.links, counts.start, counts.end, values)
    methods["encoder"], _ = train_encoder(layer, history, usual, counts, 100)
    return show(layer, methods, counts, validation, truth)


def coverage(args):
    """The share of true values inside the intervals, and in brackets their width over the mean."""
    seeds = range(args.seed, args.seed + (1 if args.quick else 3))
    options = {"members": 8, "steps": 30} if args.quick else {}
    cases = [read_case(args.folder)] if args.folder else [generated_case(s) for s in seeds]
    found = {}
    for layer, counts, validation, truth in cases:
        ensemble = fit.estimate_od_ensemble(layer.scenario, counts, **options, **QUIET)
        print(f"Widening {ensemble.widening:.2f}, {ensemble.history}")
        for level in (0.5, 0.9):
            for name, (low, high), actual in (
                ("other links", ensemble.count_interval(validation, level), validation.values),
                ("demand", ensemble.demand_interval(level), truth),
            ):
                actual = torch.as_tensor(actual)
                inside = ((low <= actual) & (actual <= high)).double().mean()
                width = (high - low).mean() / actual.mean()
                found.setdefault((name, level), []).append((float(inside), float(width)))
    for (name, level), rows in found.items():
        print(f"{name}, {level:.0%}: " + ", ".join(f"{x:.0%} ({width:.2f})" for x, width in rows))
    return found


def main(argv=None):
    parts = {"days": days, "one-day": one_day, "coverage": coverage}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", nargs="?", type=Path, help="by default, generated cities")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--load", type=float, default=0.8, help="of the city, for days")
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args(argv)
    if args.part == "days" and args.folder:
        parser.error("days runs on a generated city, and takes no folder")
    return parts[args.part](args)


if __name__ == "__main__":
    main()
