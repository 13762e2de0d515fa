"""The capacity of a lane in SUMO, beside the one that `read_sumo` gives it.

Each road is overloaded for 15 minutes, and the last 10 are counted after its bottleneck: a zipper
merge, a lane that ends, or a signal with 30 s of green in 60. Needs the package eclipse-sumo.
"""

import subprocess
import tempfile
from pathlib import Path

import sumo

import unsim_torch as ut

CONTROLS = {"zipper": "zipper", "lane end": "priority", "signal": "traffic_light"}
ROADS = [(kind, *road) for kind in CONTROLS for road in ((1, 13.89), (3, 29.0))]
MESO = ["--mesosim", "--meso-junction-control"]
RUNS = {
    "meso, speedDev 0": (MESO, 'speedDev="0"'),
    "meso": (MESO, ""),
    "micro": (["--max-depart-delay", "5"], ""),
}


def run(folder: Path, program: str, *options: str) -> None:
    command = [f"{sumo.SUMO_HOME}/bin/{program}", "-X", "never", *options]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def build(folder: Path) -> None:
    nodes = edges = signals = ""
    for road, (kind, lanes, speed) in enumerate(ROADS):
        for k, x in enumerate((0, 500, 1000, 1300)):
            control = CONTROLS[kind] if k == 1 else "priority"
            nodes += f'<node id="{road}_{k}" x="{x}" y="{100 * road}" type="{control}"/>'
        for k in range(3):
            ends = f'from="{road}_{k}" to="{road}_{k + 1}"'
            width = lanes + (kind != "signal" and k == 0)
            edges += f'<edge id="{road}_{k}" {ends} numLanes="{width}" speed="{speed}"/>'
        if kind == "signal":
            phases = zip((30, 3, 27), "Gyr", strict=True)
            program = "".join(f'<phase duration="{t}" state="{s * lanes}"/>' for t, s in phases)
            signals += f'<tlLogic id="{road}_1" type="static" programID="0">{program}</tlLogic>'
    for root, text in {"nodes": nodes, "edges": edges, "tlLogics": signals}.items():
        (folder / f"{root}.xml").write_text(f"<{root}>{text}</{root}>")
    run(folder, "netconvert", "-n", "nodes.xml", "-e", "edges.xml", "-i", "tlLogics.xml")
    (folder / "add.xml").write_text(
        '<additional><edgeData id="a" file="out.xml" begin="300" end="900"/></additional>'
    )


def main(folder: Path) -> None:
    build(folder)
    s = ut.read_sumo(folder / "net.net.xml", duration=900)
    roads = range(len(ROADS))
    ours = [s.link(f"{r}_0").outflow_capacity or s.link(f"{r}_1").capacity for r in roads]
    columns = {"read_sumo": [3600 * flow for flow in ours]}
    flows = "".join(
        f'<flow id="{r}" from="{r}_0" to="{r}_2" end="900" period="{0.75 / ours[r]}" '
        'begin="0" departLane="best" departSpeed="max"/>'
        for r in roads
    )
    for name, (options, kind) in RUNS.items():
        routes = f'<routes><vType id="DEFAULT_VEHTYPE" {kind}/>{flows}</routes>'
        (folder / "routes.xml").write_text(routes)
        files = ["-n", "net.net.xml", "-r", "routes.xml", "-a", "add.xml"]
        run(folder, "sumo", *files, "-e", "900", *options)
        counts = ut.read_counts(folder / "out.xml", s)
        columns[name] = [6 * counts.select(links=[f"{r}_2"]).values.item() for r in roads]
    print("| bottleneck | lanes | km/h |", " | ".join(columns), "|")
    for road, (kind, lanes, speed) in enumerate(ROADS):
        cells = " | ".join(f"{column[road] / lanes:,.0f}" for column in columns.values())
        print(f"| {kind} | {lanes} | {3.6 * speed:.0f} | {cells} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
