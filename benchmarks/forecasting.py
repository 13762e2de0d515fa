"""Forecasts on measured freeways, by the hybrid and by its baselines.

python benchmarks/forecasting.py DATA/i405-north --train 9 --seeds 3
python benchmarks/forecasting.py DATA/i210-long
"""

import argparse
import time

import numpy as np

import unsim_torch as ut

AHEAD = 900, 1800  # s


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("--train", type=int, help="the first N days (default: all but each one)")
    parser.add_argument("--hours", nargs=2, default=("12:00", "20:00"), metavar="HH:MM")
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()

    scenario, data = ut.io.read_corridor(args.folder)
    days = data.counts.days
    tests = [days[args.train :]] if args.train else [[day] for day in days]
    print("RMSE 15 and 30 minutes ahead: speed (km/h), then flow (veh/h)")
    tables = []
    for test in tests:
        for seed in range(args.seeds):
            start = time.perf_counter()
            fit = ut.fit.fit_forecaster(scenario, data, test=test, hours=args.hours, seed=seed)
            print(f"{', '.join(test)}, seed {seed}: {time.perf_counter() - start:.0f} s")
            flow, speed = np.array([list(fit.errors(ahead).values()) for ahead in AHEAD]).T
            tables.append(np.hstack([speed * 3.6, flow * 3600]))
            show(fit.forecasts, tables[-1])
    print("The mean of those")
    show(fit.forecasts, np.mean(tables, 0))


def show(methods, table):
    for method, row in zip(methods, table, strict=True):
        print(f"  {method:16}{row[0]:7.2f}{row[1]:7.2f}{row[2]:7.0f}{row[3]:7.0f}", flush=True)


if __name__ == "__main__":
    main()
