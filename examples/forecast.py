"""Forecast a freeway's flows and speeds 15 and 30 minutes ahead, with and without physics.

    python examples/forecast.py
    python examples/forecast.py FOLDER

A folder holds detectors.csv and measurements.csv. Without one, the freeway is generated and its
detectors are simulated. The last third of the days is the test.
"""

import argparse

import unsim_torch as ut


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--quick", action="store_true", help="fewer steps")
    args = parser.parse_args(argv)

    scenario, data = ut.io.read_corridor(args.folder) if args.folder else ut.synthetic.freeway(24)
    test = data.counts.days[len(data.counts.days) * 2 // 3 :]
    steps = 100 if args.quick else 500
    fit = ut.fit.fit_forecaster(scenario, data, test=test, steps=steps, progress=not args.quick)
    for ahead in (900, 1800):
        print(f"RMSE {ahead // 60} minutes ahead")
        for method, (flow, speed) in fit.errors(ahead).items():
            print(f"  {method:16} flow {flow * 3600:5.0f} veh/h   speed {speed * 3.6:5.2f} km/h")
    return fit


if __name__ == "__main__":
    main()
