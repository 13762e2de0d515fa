"""Single junctions side by side in one SUMO network, each with traffic of its own."""

import subprocess
import xml.etree.ElementTree as ET
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import sumo

ARM = 300  # m
WARM_UP, END = 360, 7560  # s, whole cycles of 90
_ARMS = {"w": (-1, 0), "e": (1, 0), "s": (0, -1), "n": (0, 1)}


class Site(NamedTuple):
    """Four arms of one lane each way, with the major road from west to east.

    Attributes:
        control: SUMO's type of node, or "roundabout".
        watched: The arms by which the measured traffic comes and goes, such as "sn".
        flow: Its veh/h. By default more than can pass.
        others: (arms, veh/h) of the other streams, which arrive at random.
        green: For a signal, the major road's green in a cycle of 90 s.
        speed: The limit, m/s.
        vehicle: Attributes of the vehicle type.
    """

    control: str
    watched: str
    flow: float = 2600
    others: tuple[tuple[str, float], ...] = ()
    green: float = 42
    speed: float = 13.89
    vehicle: str = ""


class Measured(NamedTuple):
    """After the warm-up: the watched stream's veh/h and mean trip (s), and the others' veh/h."""

    flow: float
    trip: float
    others: float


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
            edges[k] += f'<edge id="{k}{arm}in" from="{k}{arm}" to="{centre}" {road}/>'
            edges[k] += f'<edge id="{k}{arm}out" from="{centre}" to="{k}{arm}" {road}/>'
        for a, b in ("ws", "se", "en", "nw") if ring else ():
            edges[k] += f'<edge id="{k}{a}{b}" from="{k}r{a}" to="{k}r{b}" speed="8.33"/>'
        edges[k] += f'<roundabout edges="{k}ws {k}se {k}en {k}nw"/>' * ring
        routes[k] += f'<vType id="{k}" {site.vehicle}/>'
        for number, ((start, end), flow) in enumerate([(site.watched, site.flow), *site.others]):
            period = f"exp({flow / 3600})" if flow < 2600 else 3600 / flow
            routes[k] += (
                f'<flow id="{k}_{number}" type="{k}" from="{k}{start}in" to="{k}{end}out" '
                f'begin="0" end="{END}" period="{period}" departSpeed="max"/>'
            )
    for root, parts in {"nodes": nodes, "edges": edges, "routes": routes}.items():
        (folder / f"{root}.xml").write_text(f"<{root}>{''.join(parts.values())}</{root}>")
    run(folder, "netconvert", "-n", "nodes.xml", "-e", "edges.xml", "--no-turnarounds")
    # SUMO numbers the arms clockwise from the north, and each arm's turns from the right.
    states = "rrrGGgrrrGGg", "rrryyyrrryyy", "GGgrrrGGgrrr", "yyyrrryyyrrr"
    programs = (
        f'<tlLogic id="{k}" type="static" programID="1">'
        + "".join(
            f'<phase duration="{time}" state="{state}"/>'
            for time, state in zip((site.green, 3, 84 - site.green, 3), states, strict=True)
        )
        + "</tlLogic>"
        for k, site in enumerate(sites)
        if site.control == "traffic_light"
    )
    (folder / "signals.xml").write_text(f"<additional>{''.join(programs)}</additional>")
    (folder / "run.sumocfg").write_text(
        '<configuration><net-file value="net.net.xml"/><route-files value="routes.xml"/>'
        f'<additional-files value="signals.xml"/><end value="{END}"/></configuration>'
    )
    return folder / "run.sumocfg"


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
            len(trips[k, False]) / hours,
        )
        for k in range(len(sites))
    ]
