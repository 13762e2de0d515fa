"""Does the exact gradient follow the trend of the loss? Each routing rule on public networks.

    python benchmarks/gradients.py [DATA] RESULTS [--networks ...] [--rules ...] [--by ...]
    python benchmarks/gradients.py [DATA] RESULTS --table
    python benchmarks/gradients.py [DATA] RESULTS --plot docs/images/trend.png

The networks come from `ut.datasets`, but for chicago-paper, which needs the folder DATA (see
README.md). Each test adds a line to the file RESULTS, and one that is there already is skipped.
"""

import argparse
import itertools
import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import _work
import networks
import unsim_torch as ut
from unsim_kernels.rules import register


@register("smooth-least-claim")
@dataclass(frozen=True)
class ClaimingDUO(ut.SmoothDUO):
    """With the node model of `Equilibrium`."""

    least_claim = ut.Equilibrium.least_claim


RULES = {
    "smooth": ut.SmoothDUO(),
    "smooth-least-claim": ClaimingDUO(),
    "logit": ut.LogitDUO(),
    "logit-feedback-0": ut.LogitDUO(feedback=0),
}
PLOTTED = ("smooth", "logit", "logit-feedback-0")
# The name of each network's files, and its spillback.
NETWORKS = {
    "anaheim": ("Anaheim", 1.0),
    "chicago-paper": ("chicago", 1.0),
    "berlin": ("Berlin-Friedrichshain", 0.5),
    "eastern-massachusetts": ("Eastern-Massachusetts", 1.0),
}
INPUTS = ("demand", "capacity", "toll")
COUNTED = 900  # s
SPREAD = 0.2  # of the factor on each origin in the demand that makes the counts


def build(data: Path | None, network: str, rule: str) -> ut.TrafficLayer:
    name, spillback = NETWORKS[network]
    with warnings.catch_warnings(action="ignore", category=ut.TrafficWarning):
        scenario = _work.load(name, data) if name == "chicago" else networks.load(data, name)
        return ut.TrafficLayer(scenario, RULES[rule], spillback=spillback)


def by_origin(layer: ut.TrafficLayer, seed: int) -> Tensor:
    """A standard normal number for each origin: (OD pairs, 1)."""
    s, generator = layer.scenario, torch.Generator().manual_seed(seed)
    rows = [s.origin_index(origin) for origin, _ in s.od_pairs]
    return torch.randn(len(s.origins), generator=generator)[rows, None]


def losses(layer: ut.TrafficLayer) -> Callable[[ut.Result], Tensor]:
    """Total time (veh h), and the squared error of counts that the same layer simulated."""
    demand = layer.default("demand") * torch.exp(SPREAD * by_origin(layer, seed=1))
    counts = layer(demand=demand).link_counts(COUNTED)
    return lambda out: torch.stack(
        [out.total_travel_time() / 3600, (out.link_counts(COUNTED) - counts).square().mean()]
    )


def measure(layer: ut.TrafficLayer, by: str, directions: int, seed: int) -> dict[str, Any]:
    out = layer()
    with warnings.catch_warnings(record=True, action="always") as caught:
        trend = ut.gradient_trend(layer, losses(layer), by, directions=directions, seed=seed)
    return {
        "routing": repr(layer.routing),
        "directions": directions,
        "hours": float(out.total_travel_time()) / 3600,
        "finished": float(out.completed_trips() / (out.completed_trips() + out.unfinished())),
        "cosine": trend.cosine.tolist(),
        "ratio": trend.ratio.tolist(),
        "warned": any("The gradient grew" in str(warning.message) for warning in caught),
    }


def read(results: Path) -> dict[tuple[str, ...], dict[str, Any]]:
    lines = results.read_text().splitlines() if results.exists() else []
    return {tuple(row["test"]): row for row in map(json.loads, lines)}


def print_tables(rows: dict[tuple[str, ...], dict[str, Any]]) -> None:
    def table(head: list[str], cells: Callable[[list[Any]], list[str]]) -> None:
        print(f"| network | rule | {' | '.join(head)} |\n" + "| --- " * (len(head) + 2) + "|")
        for network, rule in itertools.product(NETWORKS, RULES):
            found = [rows.get((network, rule, by)) for by in INPUTS]
            if any(found):
                print("| " + " | ".join([network, rule, *cells(found)]) + " |")
        print()

    def cell(row: dict[str, Any] | None, loss: int) -> str:
        if row is None:
            return "not run"
        ratio = row["ratio"][loss]
        size = f"{ratio:.2f}" if ratio < 10 else f"{ratio:,.0f}" if ratio < 1e6 else f"{ratio:.0e}"
        return f"{row['cosine'][loss]:.2f}, {size}x"

    def totals(found: list[Any]) -> list[str]:
        row = next(filter(None, found))
        return [f"{row['hours']:,.0f}", f"{row['finished']:.1%}", "yes" if row["warned"] else "no"]

    head = [f"{loss} by {by}" for by in INPUTS for loss in ("time", "counts")]
    table(head, lambda found: [cell(row, loss) for row in found for loss in (0, 1)])
    table(["total time (veh h)", "trips finished", "warning"], totals)


def plot(data: Path | None, network: str, path: Path) -> None:
    """The count loss along one direction in demand, with tangents."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.4), layout="constrained")
    shifts, half = torch.linspace(-0.04, 0.04, 41), 0.004
    for axes, rule in zip(figure.subplots(1, len(PLOTTED)), PLOTTED, strict=True):
        layer = build(data, network, rule)
        loss, demand, direction = losses(layer), layer.default("demand"), by_origin(layer, seed=2)
        values = []
        for number, shift in enumerate(shifts):
            shift = shift.clone().requires_grad_(number % 5 == 0)
            value = loss(layer(demand=demand * (1 + shift * direction)))[1]
            values.append(value.item())
            if shift.requires_grad:
                ends = torch.tensor([-half, half])
                line = value.item() + ends * torch.autograd.grad(value, shift)[0]
                (tangent,) = axes.plot(100 * (shift.item() + ends), line, color="C3", zorder=3)
        (curve,) = axes.plot(100 * shifts, values, ".-", color="C0", linewidth=1, markersize=3)
        margin = 0.15 * (max(values) - min(values))
        axes.set_ylim(min(values) - margin, max(values) + margin)
        name = "LogitDUO(feedback=0)" if "feedback" in rule else f"{type(RULES[rule]).__name__}()"
        axes.set(title=name, xlabel="step along the direction (%)")
    figure.axes[0].set_ylabel("mean squared error of counts (veh²)")
    figure.axes[0].legend([curve, tangent], ["loss", "slope from backward()"], frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("results", type=Path)
    for name, choices in (("networks", NETWORKS), ("rules", RULES), ("by", INPUTS)):
        parser.add_argument(f"--{name}", nargs="+", choices=list(choices), default=list(choices))
    parser.add_argument("--directions", type=int, default=12)
    parser.add_argument(
        "--seed", type=int, default=0, help="of the directions; give each its own RESULTS"
    )
    parser.add_argument("--table", action="store_true", help="only print what RESULTS holds")
    parser.add_argument("--plot", type=Path, help="only draw the first network's loss, to a file")
    args = parser.parse_args()
    if args.data is None and "chicago-paper" in args.networks and not args.table:
        print("Leaving out chicago-paper, which needs DATA.")
        args.networks.remove("chicago-paper")
    warnings.simplefilter("ignore", ut.TrafficWarning)
    if args.plot:
        return plot(args.data, args.networks[0], args.plot)
    for test in () if args.table else itertools.product(args.networks, args.rules, args.by):
        if test not in read(args.results):
            row = measure(build(args.data, *test[:2]), test[2], args.directions, args.seed)
            with args.results.open("a") as file:
                print(json.dumps({"test": test} | row), file=file)
    print_tables(read(args.results))


if __name__ == "__main__":
    main()
