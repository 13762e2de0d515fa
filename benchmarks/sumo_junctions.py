"""Single junctions in microscopic SUMO, beside the model that `read_sumo` gives them.

The constants of `unsim_torch/io/sumo/_driving.py` are fitted to such runs, and to no city. Each
site runs for an hour after a warm-up. Needs the package eclipse-sumo.
"""

import tempfile
import warnings
from pathlib import Path

import unsim_torch as ut
from _crossroads import END, PLENTY, WARM_UP, Measured, Site, build, in_sumo

SIGNAL, SLOW = "traffic_light", 'accel="0.8"'


def against(control: str, watched: str, major: str, *flows: float, **more) -> list[Site]:
    return [Site(control, watched, others=((major, x),) * (x > 0), **more) for x in flows]


CAPACITIES = {
    "signal, straight, 12 and 42 s": [Site(SIGNAL, "we", green=x) for x in (12, 42)],
    "signal, straight, no yellow": [Site(SIGNAL, "we", green=x, yellow=0) for x in (12, 42)],
    "signal, straight, 30 and 70 km/h": [Site(SIGNAL, "we", speed=x) for x in (8.33, 19.44)],
    "signal, straight, accel 0.8": [Site(SIGNAL, "we", green=x, vehicle=SLOW) for x in (12, 42)],
    "signal, straight, short cars": [Site(SIGNAL, "we", vehicle='length="4.3" minGap="1.5"')],
    "signal, right and left": [Site(SIGNAL, turn) for turn in ("ws", "wn")],
    "permitted left, 300 and 600": against(SIGNAL, "wn", "ew", 300, 600),
    "permitted left over 2 lanes, 400 and 900": against(SIGNAL, "wn", "ew", 400, 900, lanes=2),
    "minor road across 0, 300, 1,000": against("priority", "sn", "we", 0, 300, 1000),
    "minor road across 2 lanes, 600": against("priority", "sn", "we", 600, lanes=2),
    "minor road across 600, accel 0.8": against("priority", "sn", "we", 600, vehicle=SLOW),
    "minor road joins 300 and 1,000": against("priority", "se", "we", 300, 1000),
    "major left across 600": against("priority", "wn", "ew", 600),
    "stop sign across 0 and 600": against("priority_stop", "sn", "we", 0, 600),
    "stop sign joins 600": against("priority_stop", "se", "we", 600),
    "all-way stop, 300": against("allway_stop", "sn", "we", 300),
    "right before left, 600": against("right_before_left", "we", "sn", 600),
    "roundabout, 300 and 600": against("roundabout", "se", "we", 300, 600),
}
TRIPS = {
    "major road, 100 and 600 veh/h": [Site("priority", "we", x) for x in (100, 600)],
    "right and left turn": [Site("priority", turn, 200) for turn in ("ws", "wn")],
    "minor road across 0 and 600": against("priority", "sn", "we", 0, 600, flow=250),
    "stop sign": [Site("priority_stop", "sn", 100)],
    "roundabout": [Site("roundabout", "we", 200)],
    "signal, 100, 500 and 700 veh/h": [Site(SIGNAL, "we", x) for x in (100, 500, 700)],
}


def in_the_model(config: Path, sites: list[Site]) -> list[Measured]:
    with warnings.catch_warnings(action="ignore", category=ut.TrafficWarning):
        layer = ut.TrafficLayer(ut.read_sumo(config), ut.GivenRoutes(), record_turns=True)
        result = layer()
    found = []
    for k, site in enumerate(sites):
        first, last = f"{k}{site.watched[0]}in", f"{k}{site.watched[1]}out"
        links = next(x.links for x in layer.routes if (x.links[0], x.links[-1]) == (first, last))
        count = float(result.turning_counts([WARM_UP, END], [links[:2]]))
        trip = 0.0
        if site.flow < PLENTY:
            trip = float(result.path_travel_time(links, list(range(900, 1800))).mean())
        found.append(Measured(3600 * count / (END - WARM_UP), trip))
    return found


def main(folder: Path) -> None:
    sites = [site for table in (CAPACITIES, TRIPS) for row in table.values() for site in row]
    config = build(folder, sites)
    results = iter(zip(in_sumo(config, sites), in_the_model(config, sites), strict=True))
    for field, table, unit in (("flow", CAPACITIES, "veh/h"), ("trip", TRIPS, "s a trip")):
        print(f"| {unit} | SUMO | the model |")
        for name, row in table.items():
            columns = zip(*(next(results) for _ in row), strict=True)
            cells = (", ".join(f"{getattr(x, field):.0f}" for x in column) for column in columns)
            print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
