"""Junctions from SUMO's files, against what SUMO itself does at them."""

import numpy as np
import pytest
import torch

import unsim_torch as ut
from io_support import strict
from sumo_support import ENTRY, call, config, convert, elements, xml
from unsim_torch.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*shorter than one step")

HOUR = 'begin="0" end="3000"'


def crossroads(folder, control, lanes=1, *options):
    """The major road runs from "wc" to "ce", and the minor one from "sc" to "cn"."""
    nodes = {"w": (-400, 0), "e": (400, 0), "s": (0, -400), "n": (0, 400), "c": (0, 0, control)}
    widths = {"wc": lanes, "ce": max(lanes - 1, 1), "sc": 1, "cn": 1}
    edges = "".join(
        f'<edge id="{x}" from="{x[0]}" to="{x[1]}" numLanes="{n}" priority="{1 + (x in "wce")}"/>'
        for x, n in widths.items()
    )
    return convert(folder, nodes, edges, *options)


def flow(first, last, hourly, at_random=False):
    period = f"exp({hourly / 3600})" if at_random else 3600 / hourly
    return f'<flow id="{first}{last}" from="{first}" to="{last}" {HOUR} period="{period}" {ENTRY}/>'


def plan(*phases, more='type="static" offset="0"'):
    listed = "".join(f'<phase duration="{time}" state="{state}"/>' for time, state in phases)
    return f'<tlLogic id="c" programID="own" {more}>{listed}</tlLogic>'


def both(path, last):
    """The trips that end on an edge and their mean time (s), in SUMO and in the model."""
    call(path.parent, "sumo", "-c", path, "--tripinfo", "trips.xml", "--time-to-teleport", -1)
    trips = elements(path.with_name("trips.xml"), "tripinfo")
    times = [float(x["duration"]) for x in trips if x["arrivalLane"].startswith(last)]
    s = ut.read_sumo(path)
    out = ut.TrafficLayer(s, ut.GivenRoutes())()
    ours = out.cum_out[s.link_index(last), -1].item(), out.average_travel_time().item()
    return (len(times), np.mean(times)), ours


def test_trips_below_capacity_wait_at_red(tmp_path):
    net = crossroads(tmp_path, "traffic_light")
    theirs, ours = both(config(tmp_path, net, flow("wc", "ce", 500)), "ce")
    assert ours[1] == pytest.approx(theirs[1], rel=0.05)
    assert ours[1] > 800 / 13.89 + 48**2 / 180


def test_a_turn_has_the_capacity_of_its_own_lane(tmp_path):
    path = config(tmp_path, crossroads(tmp_path, "traffic_light", 3), flow("wc", "cn", 1500))
    theirs, ours = both(path, "cn")
    assert ours[0] == pytest.approx(theirs[0], rel=0.07)
    groups = ut.TrafficLayer(ut.read_sumo(path), ut.GivenRoutes()).lane_groups
    assert [x[1:3] for x in groups if x.link == "wc"] == [(("ce",), 2), (("cn",), 1)]


def test_a_minor_road_waits_for_gaps(tmp_path):
    flows = flow("wc", "ce", 1190, at_random=True) + flow("sc", "cn", 900)
    theirs, ours = both(config(tmp_path, crossroads(tmp_path, "priority"), flows), "cn")
    assert ours[0] == pytest.approx(theirs[0], rel=0.15)


def test_everybody_halts_at_a_stop_sign(tmp_path):
    net = crossroads(tmp_path, "priority_stop")
    theirs, ours = both(config(tmp_path, net, flow("sc", "cn", 900)), "cn")
    assert ours[0] == pytest.approx(theirs[0], rel=0.15)


def test_the_plan_of_an_additional_file_runs(tmp_path):
    phases = (75, "rrGG"), (3, "rryy"), (9, "GGrr"), (3, "yyrr")
    net = crossroads(tmp_path, "traffic_light")
    theirs, ours = both(config(tmp_path, net, flow("wc", "ce", 1300), plan(*phases)), "ce")
    assert ours[0] == pytest.approx(theirs[0], rel=0.01)


def test_who_gets_junctions_by_default(tmp_path):
    net = crossroads(tmp_path, "traffic_light")
    path = config(tmp_path, net, flow("wc", "ce", 500))
    bare = {"duration": 3000, "demand": "in.rou.xml"}
    assert ut.read_sumo(path).has_junctions and ut.read_sumo(net, **bare, junctions=True).signals
    assert not (
        ut.read_sumo(net, **bare).has_junctions or ut.read_sumo(path, junctions=False).signals
    )
    delays = []
    for flags in ([], ["--no-junctions"]):
        words = f"simulate {net} --demand in.rou.xml --duration 3000 --quiet --out {tmp_path}/out"
        assert main([*words.split(), *flags]) == 0
        rows = dict(
            x.split(",")[:2] for x in (tmp_path / "out/summary.csv").read_text().split("\n")[:-1]
        )
        delays.append(3600 * float(rows["total_delay"]) / float(rows["trips"]))
    assert delays[0] > 48**2 / 180 and delays[1] < 0.01


def test_a_configuration_has_the_capacities_of_its_model(tmp_path):
    net, cars = crossroads(tmp_path, "priority"), flow("wc", "ce", 500)
    micro = ut.read_sumo(config(tmp_path, net, cars), capacity_scale=0.5).link("wc").capacity
    meso = ut.read_sumo(config(tmp_path, net, cars, "", '<mesosim value="true"/>')).link("wc")
    assert 2 * 3600 * micro == pytest.approx(1864, abs=1)
    assert meso.capacity == ut.read_sumo(net, duration=60).link("wc").capacity


def states_in_sumo(path):
    """The signal's state in each second."""
    call(path.parent, "sumo", "-c", path)
    return [x["state"] for x in elements(path.with_name("states.xml"), "tlsState")]


def states_of(signal, seconds, durations=None, offset=None):
    ends = np.cumsum([x.duration for x in signal.phases] if durations is None else durations)
    time = (np.arange(seconds) - (signal.offset if offset is None else offset)) % ends[-1]
    return [signal.phases[k].label for k in np.searchsorted(ends, time, "right")]


SAVE = '<timedEvent type="SaveTLSStates" source="c" dest="states.xml"/>'
PHASES = (30, "rrGg"), (4, "rryy"), (2, "rrrr"), (20, "GGrr"), (3, "yyrr")


@strict
@pytest.mark.parametrize("offset", ["17", "-80", "begin"])
def test_plans_are_read_and_written_on_sumos_clock(tmp_path, offset):
    net = crossroads(tmp_path, "traffic_light")
    program = plan(*PHASES, more=f'type="static" offset="{offset}"')
    late = flow("wc", "ce", 100).replace('begin="0"', 'begin="2500"')
    path = config(tmp_path, net, late, program + SAVE, '<begin value="2500"/><scale value="2"/>')
    s = ut.read_sumo(path)
    (signal,) = s.signals
    assert states_of(signal, 500) == states_in_sumo(path)
    assert [(x.kind, x.min_duration) for x in signal.phases] == [
        *(("green", 5), ("yellow", 4), ("red", 2), ("green", 5), ("yellow", 3))
    ]
    assert signal.phases[0][1:3] == ((("wc", "ce"),), (("wc", "cn"),))

    # Twice, since the second plan has to replace the first one as well.
    for name, durations in (("first", [41, 4, 2, 12, 3]), ("second", [9, 4, 2, 33, 3])):
        file, new = tmp_path / f"{name}.add.xml", tmp_path / f"{name}.sumocfg"
        ut.io.write_sumo_signals(file, s, torch.tensor(durations), [-7])
        ut.io.write_sumo_config(new, path, scenario=s, additional=[file])
        (states,) = tmp_path.glob(f"{name}.*in.add.xml")
        call(tmp_path, "sumo", "-c", new)
        (saved,) = (x["dest"] for x in elements(states, "timedEvent"))
        shown = [x["state"] for x in elements(tmp_path / saved, "tlsState")]
        assert shown == states_of(signal, 500, durations, -7)
        again = ut.read_sumo(new)
        assert states_of(again.signals[0], 500) == shown and again.demands == s.demands
        s, path = again, new


def test_the_writer_refuses_what_sumo_could_not_run(tmp_path):
    net = crossroads(tmp_path, "traffic_light")
    s, file = ut.read_sumo(config(tmp_path, net, flow("wc", "ce", 100))), tmp_path / "plan.xml"
    for options, message in [
        ({"phase_duration": [1, 2]}, r"must have shape \(4,\)"),
        ({"phase_duration": [9, 0, 9, 3]}, "phase 1 of signal 'c' is 0"),
        ({"signal_offset": [np.nan]}, "holds a NaN"),
        ({"signals": ["d"]}, "Unknown signal 'd'"),
    ]:
        with pytest.raises(ValueError, match=message):
            ut.io.write_sumo_signals(file, s, **options)
    with pytest.raises(ValueError, match="has no signals"):
        ut.io.write_sumo_signals(file, ut.read_sumo(net, duration=60))
    assert not file.exists()


def test_an_actuated_plan_runs_as_a_fixed_one(tmp_path):
    net = crossroads(tmp_path, "traffic_light")
    path = config(tmp_path, net, flow("wc", "ce", 100), plan(*PHASES, more='type="actuated"'))
    with pytest.warns(ut.TrafficWarning) as caught:
        (signal,) = ut.read_sumo(path).signals
    assert ["('c') run as fixed plans" in str(x.message) for x in caught] == [True]
    assert [(x.duration, x.label) for x in signal.phases] == list(PHASES)


def test_a_dual_ring_plan_becomes_one_sequence(tmp_path):
    settings = {"ring1": "1,2,0,4", "ring2": "0,6,0,4", "barrierPhases": "4,4"}
    settings |= {"coordinatePhases": "2,6"}
    greens = {"1": (10, "rrrG"), "2": (30, "rrrg"), "6": (20, "rrGr"), "4": (25, "GGrr")}
    program = "".join(f'<param key="{key}" value="{value}"/>' for key, value in settings.items())
    program += "".join(
        f'<phase duration="99" name="{name}" minDur="8" maxDur="{time}" yellow="3" red="2" '
        f'state="{state}"/>'
        for name, (time, state) in greens.items()
    )
    file = xml(
        tmp_path, "n.add.xml", "additional", plan(more='type="NEMA"').replace("><", f">{program}<")
    )
    net = crossroads(tmp_path, "traffic_light")
    with pytest.warns(ut.TrafficWarning, match="run as fixed plans"):
        (signal,) = ut.read_sumo(net, duration=60, additional=file, junctions=True).signals
    assert [(x.duration, x.label, x.min_duration) for x in signal.phases] == [
        *((10, "rrGG", 8), (3, "rrGy", 3), (2, "rrGr", 2), (30, "rrGg", 8), (3, "rryy", 3)),
        *((2, "rrrr", 2), (25, "GGrr", 8), (3, "yyrr", 3), (2, "rrrr", 2)),
    ]
