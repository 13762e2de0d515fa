"""Small SUMO networks, made and run by SUMO's own programs."""

import subprocess
import xml.etree.ElementTree as ET
from collections import Counter

import numpy as np
import pytest

SUMO_HOME = pytest.importorskip("sumo", reason="needs the package eclipse-sumo").SUMO_HOME
ENTRY = 'departLane="best" departSpeed="max"'
STEADY = '<vType id="DEFAULT_VEHTYPE" speedDev="0"/>'

# w1 and w2 join at a. The road from a to b is two-way, and forks at b. Only cycles use path.
NODES = {"w1": (0, 100), "w2": (0, -100), "a": (400, 0), "b": (900, 0), "n": (1300, 200)}
NODES |= {"s": (1300, -200)}
EDGES = """
<edge id="in1" from="w1" to="a" speed="20"/>
<edge id="in2" from="w2" to="a" speed="20"/>
<edge id="main" from="a" to="b" speed="25" numLanes="3" length="500">
    <lane index="0" allow="bus"/>
</edge>
<edge id="-main" from="b" to="a" speed="25"/>
<edge id="north" from="b" to="n" speed="15"/>
<edge id="south" from="b" to="s" speed="15"/>
<edge id="back" from="s" to="b" speed="15"/>
<edge id="path" from="n" to="s" speed="5" allow="bicycle"/>
"""
TAZ = """
<taz id="west"><tazSource id="in1" weight="3"/><tazSource id="in2" weight="1"/></taz>
<taz id="east" edges="north south"/>
<taz id="town"><tazSource id="in2" weight="1"/><tazSink id="-main" weight="1"/>
    <tazSink id="south" weight="1"/></taz>
"""


def xml(folder, name, root, text):
    (folder / name).write_text(f"<{root}>{text}</{root}>", encoding="utf-8")
    return folder / name


def call(folder, program, *options):
    command = [f"{SUMO_HOME}/bin/{program}", "-X", "never", *map(str, options)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0 and "sorted" not in done.stderr, done.stderr


def convert(folder, nodes, edges, *options, turnarounds=False):
    """net.xml from netconvert. A node is (x, y) or (x, y, type)."""
    rows = [(name, *node, "priority")[:4] for name, node in nodes.items()]
    text = "".join('<node id="{}" x="{}" y="{}" type="{}"/>'.format(*row) for row in rows)
    files = "-n", xml(folder, "n.xml", "nodes", text), "-e", xml(folder, "e.xml", "edges", edges)
    call(
        folder,
        "netconvert",
        *files,
        f"--no-turnarounds={not turnarounds}",
        "-o",
        "net.xml",
        *options,
    )
    return folder / "net.xml"


def simulate(folder, net, routes, end, *options, period=None):
    """Run SUMO, and return its edgeData file."""
    data = f'<edgeData id="all" file="edges.xml" period="{period or end}"/>'
    extra = xml(folder, "add.xml", "additional", data)
    call(folder, "sumo", "-n", net, "-r", routes, "-a", extra, "-e", end, *options)
    return folder / "edges.xml"


def elements(path, *tags):
    return [element.attrib for element in ET.parse(path).iter() if element.tag in tags]


def config(folder, net, routes, additional="", options=""):
    """A run.sumocfg that ends at 3,000 s, with its route file and its additional file."""
    xml(folder, "in.rou.xml", "routes", routes)
    xml(folder, "in.add.xml", "additional", additional)
    files = f'<n value="{net}"/><r value="in.rou.xml"/><a value="in.add.xml"/>'
    return xml(folder, "in.sumocfg", "configuration", f'{files}<e value="3000"/>{options}')


def driven(path):
    """The vehicles on each route when SUMO runs a configuration, from another folder."""
    output = path.with_name("driven.xml")
    options = "--vehroutes", output, "--vehroutes.last-route", "--vehroute-output.write-unfinished"
    call(path.anchor, "sumo", "-c", path, *options)
    return dict(Counter(route["edges"] for route in elements(output, "route")))


def by_route(scenario):
    """The same for a scenario."""
    found = Counter()
    volumes = scenario.route_matrix() @ np.diff(scenario.demand_times)
    for route, volume in zip(scenario.routes, volumes.tolist(), strict=True):
        found[" ".join(link for link in route.links if "|" not in link)] += round(volume, 9)
    return dict(found)


def make_grid(folder):
    """Three by three junctions, A0 to C2, with blocks of unequal sides so that no routes tie."""
    xs, ys = {"A": 0, "B": 210, "C": 390}, {"0": 0, "1": 170, "2": 400}
    nodes = {a + b: (x + 7 * int(b) ** 2, y) for a, x in xs.items() for b, y in ys.items()}
    edges = "".join(
        f'<edge id="{a}{b}" from="{a}" to="{b}"/>'
        for a in nodes
        for b in nodes
        if abs(ord(a[0]) - ord(b[0])) + abs(int(a[1]) - int(b[1])) == 1
    )
    return convert(folder, nodes, edges, turnarounds=True)
