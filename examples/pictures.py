"""Draw the picture of the README from a generated city: its delay, a gradient, and a queue.

python examples/pictures.py docs/images/overview.png
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import unsim_torch as ut
from unsim_torch import plot, synthetic


def overview(size: int) -> Figure:
    scenario = synthetic.city(size, duration=4500).scenario
    layer = ut.TrafficLayer(scenario, ut.LogitDUO(scale=0.02, interval=60))
    toll = layer.default("toll").requires_grad_()
    result = layer(toll=toll)
    hours = result.total_travel_time() / 3600
    hours.backward()

    figure = Figure(figsize=(13.5, 3.7), layout="constrained")
    left, middle, right = figure.subplots(
        1, 3, width_ratios=[1, 1, 1.35], gridspec_kw={"wspace": 0.05}
    )
    delay = result.link_delay() / 3600
    plot.network_map(scenario, delay, label="Delay (veh h)", ax=left)
    plot.network_map(scenario, 60 * toll.grad, label="veh h per minute of toll", ax=middle)
    worst = scenario.link(scenario.links[int(delay.argmax())])
    trips = [result.fastest_path(o, d, 0) for o, d in scenario.od_pairs if d == worst.to_node]
    path = max(trips, key=lambda links: sum(delay[scenario.link_index(x)].item() for x in links))
    plot.time_space(result, path, ax=right)
    right.set_xlim(0, 60)
    left.set_title("Simulate: where traffic waits", loc="left")
    middle.set_title("Differentiate: total time by tolls", loc="left")
    right.set_title("Measure: queues and trajectories", loc="left")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path, help="the PNG file to write")
    parser.add_argument("--size", type=int, default=7, help="nodes along each side of the city")
    args = parser.parse_args()
    overview(args.size).savefig(args.out, dpi=110, pil_kwargs={"optimize": True})


if __name__ == "__main__":
    main()
