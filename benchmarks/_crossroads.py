"""Single junctions side by side in one SUMO network, each with traffic of its own."""

import re
import subprocess
import xml.etree.ElementTree as ET
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import sumo

ARM = 300  # m
WARM_UP, END = 360, 3960  # s, whole cycles of 90
PLENTY = 2400  # veh/h
_ARMS = {"w": (-1, 0), "e": (1, 0), "s": (0, -1), "n": (0, 1)}


class Site(NamedTuple):
    """Four arms, with the major road from west to east.

    Attributes:
        control: SUMO's type of node, or "roundabout".
        watched: The arms by which the measured traffic comes and goes, such as "sn".
        flow: Its veh/h. By default more than can pass.
        others: (arms, veh/h) of the other streams, which arrive at random.
        green: For a signal, the major road's green in a cycle of 90 s.
        yellow: What follows it, s.
        speed: The limit, m/s.
        lanes: Of the major road, each way. The minor one has one.
        vehicle: Attributes of the vehicle type.
    """

    control: str
    watched: str
    flow: float = PLENTY
    others: tuple[tuple[str, float], ...] = ()
    green: float = 42
    yellow: float = 3
    speed: float = 13.89
    lanes: int = 1
    vehicle: str = ""


class Measured(NamedTuple):
    """After the warm-up: the watched stream's veh/h, and its mean trip (s)."""

    flow: float
    trip: float


def run(folder: Path, program: str, *options: str) -> None:
    command = [f"{sumo.SUMO_HOME}/bin/{program}", "-X", "never", *options]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def build(folder: Path, sites: list[Site]) -> Path:
    """Write the scenario, and give its configuration."""
    nodes, edges, routes = (defaultdict(str) for _ in range(3))
    for k, site in enumerate(sites):
        ring, y = site.control == "roundabout", 3 * ARM * k
        nodes[k] += "" if ring else f'<node id="{k}" x="0" y="{y}" type="{site.control}"/>'
        for arm, (east, north) in _ARMS.items():
            centre = f"{k}r{arm}" if ring else k
            nodes[k] += f'<node id="{k}{arm}" x="{ARM * east}" y="{y + ARM * north}"/>'
            nodes[k] += f'<node id="{centre}" x="{18 * east}" y="{y + 18 * north}"/>' * ring
            road = f'speed="{site.speed}" priority="{1 + abs(east)}"'
            road += f' numLanes="{site.lanes if east else 1}"'
            edges[k] += f'<edge id="{k}{arm}in" from="{k}{arm}" to="{centre}" {road}/>'
            edges[k] += f'<edge id="{k}{arm}out" from="{centre}" to="{k}{arm}" {road}/>'
        for a, b in ("ws", "se", "en", "nw") if ring else ():
            edges[k] += f'<edge id="{k}{a}{b}" from="{k}r{a}" to="{k}r{b}" speed="8.33"/>'
        edges[k] += f'<roundabout edges="{k}ws {k}se {k}en {k}nw"/>' * ring
        routes[k] += f'<vType id="{k}" {site.vehicle}/>'
        for number, ((start, end), flow) in enumerate([(site.watched, site.flow), *site.others]):
            period = f"exp({flow / 3600})" if flow < PLENTY else 3600 / flow
            routes[k] += (
                f'<flow id="{k}_{number}" type="{k}" from="{k}{start}in" to="{k}{end}out" '
                f'begin="0" end="{END}" period="{period}" departSpeed="max"/>'
            )
    for root, parts in {"nodes": nodes, "edges": edges, "routes": routes}.items():
        (folder / f"{root}.xml").write_text(f"<{root}>{''.join(parts.values())}</{root}>")
    run(folder, "netconvert", "-n", "nodes.xml", "-e", "edges.xml", "--no-turnarounds")
    ways = defaultdict(dict)
    for way in ET.parse(folder / "net.net.xml").iter("connection"):
        if "tl" in way.attrib:
            ways[int(way.attrib["tl"])][int(way.attrib["linkIndex"])] = way.attrib
    programs = (_program(k, sites[k], [x[n] for n in sorted(x)]) for k, x in ways.items())
    (folder / "signals.xml").write_text(f"<additional>{''.join(programs)}</additional>")
    (folder / "run.sumocfg").write_text(
        '<configuration><net-file value="net.net.xml"/><route-files value="routes.xml"/>'
        f'<additional-files value="signals.xml"/><end value="{END}"/></configuration>'
    )
    return folder / "run.sumocfg"


def _program(name: int, site: Site, ways: list[dict[str, str]]) -> str:
    """Two phases, in which left turns are permitted."""
    phases = ""
    for arms, time in (("we", site.green), ("sn", 90 - 2 * site.yellow - site.green)):
        state = "".join("r" if x["from"][-3] not in arms else "Gg"[x["dir"] == "l"] for x in ways)
        phases += f'<phase duration="{time}" state="{state}"/>'
        ending = re.sub("[Gg]", "y", state)
        phases += f'<phase duration="{site.yellow}" state="{ending}"/>' * (site.yellow > 0)
    return f'<tlLogic id="{name}" type="static" programID="1">{phases}</tlLogic>'


def in_sumo(config: Path, sites: list[Site]) -> list[Measured]:
    patient = "--max-depart-delay", "20", "--time-to-teleport", "-1", "--no-warnings"
    run(config.parent, "sumo", "-c", config.name, "--tripinfo-output", "trips.xml", *patient)
    trips = defaultdict(list)
    for trip in ET.parse(config.parent / "trips.xml").iter("tripinfo"):
        if float(trip.attrib["arrival"]) >= WARM_UP:
            site, number = trip.attrib["id"].split(".")[0].split("_")
            trips[int(site), number == "0"].append(float(trip.attrib["duration"]))
    hours = (END - WARM_UP) / 3600
    return [
        Measured(
            len(trips[k, True]) / hours,
            sum(trips[k, True]) / max(len(trips[k, True]), 1),
        )
        for k in range(len(sites))
    ]
