"""Learn a freeway's fundamental diagrams from detectors, and predict a day that was held out.

python examples/corridor.py                       # a generated freeway, simulated detectors
python examples/corridor.py DATA/i210-corridor    # I-210 West, measured by Caltrans PeMS
"""

import argparse

from unsim_torch.fit import calibrate_fd
from unsim_torch.io import read_corridor
from unsim_torch.synthetic import freeway

WARM_UP = 900  # s


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", help="with detectors.csv and measurements.csv")
    parser.add_argument("--train", nargs="+", help="days to learn from (default: the others)")
    parser.add_argument("--test", nargs="+", help="days to predict (default: the last)")
    parser.add_argument("--start", default="04:45", help="of the warm-up (default: 04:45)")
    parser.add_argument("--hours", type=float, default=5, help="after the warm-up (default: 5)")
    parser.add_argument("--quick", action="store_true", help="fewer steps")
    args = parser.parse_args(argv)

    if args.folder:
        duration = WARM_UP + 3600 * args.hours
        scenario, data = read_corridor(args.folder, start_time=args.start, duration=duration)
    else:
        scenario, data = freeway()
    fit = calibrate_fd(
        scenario,
        data,
        train=args.train,
        test=args.test,
        warm_up=WARM_UP,
        steps=25 if args.quick else 80,
        progress=not args.quick,
    )

    print(f"Learned on {', '.join(fit.train)}. RMSE on {', '.join(fit.test or fit.train)}:")
    errors = fit.errors()
    for method, (flow, speed) in errors.items():
        print(f"{method:16} flow {flow * 3600:4.0f} veh/h   speed {speed * 3.6:5.2f} km/h")
    return errors


if __name__ == "__main__":
    main()
