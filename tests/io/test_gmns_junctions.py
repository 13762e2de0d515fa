"""Lane groups, signs and signal plans from GMNS's tables."""

import math

import pytest

import unsim_torch as ut
from gmns_support import ENDS, heard, network, read

ARMS = {"w": (-1, 0), "e": (1, 0), "s": (0, -1), "n": (0, 1)}
MOVEMENT = "mvmt_id,node_id,ib_link_id,ob_link_id,start_ib_lane,end_ib_lane,type,capacity,penalty,"
MOVEMENT += """ctrl_type
1,c,wc,ce,1,,thru,,,signal
2,c,wc,cn,-1,,left,1440,4,signal
3,c,ec,cw,1,,thru,,,signal
4,c,sc,cn,1,,thru,,,signal_with_RTOR
5,c,sc,ce,1,,right,,,signal_with_RTOR
6,c,nc,cs,1,,thru,,,signal
"""
SIGNALS = {
    "movement": MOVEMENT,
    "signal_timing_plan": "timing_plan_id,controller_id,time_day,cycle_length\n"
    "night,k,,\npeak,k,01111100_0700_0900,80\n",
    "signal_timing_phase": """\
timing_phase_id,timing_plan_id,signal_phase_num,min_green,max_green,clearance,ring,barrier,position
a,peak,5,10,,4,2,1,1
b,peak,6,26,,5,2,1,2
c,peak,2,40,,5,1,1,1
d,peak,4,30,,5,1,2,1
e,night,2,8,20,3,1,1,1
f,night,4,8,12,3,1,2,1
""",
    "signal_phase_mvmt": "timing_phase_id,mvmt_id,protection\na,2,protected\nb,3,\nc,1,\n"
    "c,2,permitted\nd,4,\nd,5,\nd,6,\ne,1,\ne,2,permitted\ne,3,\nf,4,\nf,5,\nf,6,\n",
    "signal_coordination": "timing_plan_id,coord_phase,coord_ref_to,offset\n"
    "peak,6,begin_of_green,20\n",
}


def crossroads(folder, control="", **tables):
    nodes = "".join(f"{name},{x},{y},\n" for name, (x, y) in ARMS.items())
    node = f"node_id,x_coord,y_coord,ctrl_type\n{nodes}c,0,0,{control}\n"
    links = [f"{a}{b},{a},{b}" for arm in ARMS for a, b in (arm + "c", "c" + arm)]
    return network(folder, ENDS, *links, node=node, **tables)


def test_a_ring_and_barrier_plan_with_its_offset(tmp_path):
    s, said = heard(
        crossroads(tmp_path, "signal", **SIGNALS), junctions=True, start_time="07:00:10"
    )
    (signal,) = s.signals
    assert [x.duration for x in signal.phases] == [10, 3, 1, 26, 3, 2, 30, 3, 2]
    left, right = ("wc", "cn"), ("sc", "ce")
    lights = [
        [
            "".join(c for c, turns in zip("Ggy", x[1:4], strict=True) if turn in turns) or "r"
            for x in signal.phases
        ]
        for turn in (("wc", "ce"), left, ("ec", "cw"), right)
    ]
    assert list(map("".join, lights)) == ["GGGGyrrrr", "Ggggyrrrr", "rrrGyrrrr", "ggggggGyg"]
    # Phase 6 starts 14 s into the plan, and 25,200 s are whole cycles.
    assert signal.offset == pytest.approx((20 - 14 - 10) % 80)
    movements = {x[:2]: x for x in s.movements}
    assert movements[left][2:4] == (1, 0.4)
    assert {x[:2] for x in movements[left].yields_to} == {("ec", "cw"), ("sc", "cn"), ("nc", "cs")}
    assert {x[:2] for x in movements[right].yields_to} == {("wc", "ce")}
    assert [x[1:] for x in s.lane_groups if x.link == "wc"] == [(("ce",), 1, 0), (("cn",), 1, 4)]
    assert s.link("wc").capacity == 1
    assert len(said) == 2 and "turning pocket" in said[0]
    assert "('night')" in said[1] and "signal" not in said[1].split(": ")[1]


def test_outside_its_hours_the_other_plan_runs_at_its_longest_greens(tmp_path):
    s, said = heard(crossroads(tmp_path, "signal", **SIGNALS), junctions=True)
    assert [(x.duration, x.min_duration) for x in s.signals[0].phases] == [
        (20, 8),
        (3, 3),
        (12, 8),
        (3, 3),
    ]
    assert "('k') run as fixed plans" in said[0]


def test_a_folder_keeps_its_plain_reading_unless_asked(tmp_path):
    s, (said,) = heard(crossroads(tmp_path, "signal", **SIGNALS))
    assert not s.has_junctions
    assert "signal_timing_plan.csv" in said and "signals at nodes" in said


@pytest.mark.filterwarnings("ignore::unsim_torch.TrafficWarning")
def test_a_stop_sign_gives_the_capacity_of_the_manual(tmp_path):
    rows = "wc,ce,thru,\nec,cw,thru,\nec,cs,left,\nsc,cn,thru,stop\nnc,cw,right,yield\n"
    s = read(
        crossroads(tmp_path, movement=f"ib_link_id,ob_link_id,type,ctrl_type\n{rows}"),
        junctions=True,
        dt=2,
    )
    foes = {x[:2]: {foe[:2] for foe in x.yields_to} for x in s.movements}
    assert foes == {
        ("ec", "cs"): {("wc", "ce")},
        ("sc", "cn"): {("wc", "ce"), ("ec", "cw"), ("ec", "cs")},
        ("nc", "cw"): {("ec", "cw")},
    }
    for origin, destination, flow in (("w", "e", 0.1), ("e", "w", 0.15), ("s", "n", 0.3)):
        s.add_demand(origin, destination, 0, 2400, flow)
    count = ut.TrafficLayer(s, ut.GivenRoutes()).double()().link_counts([1200, 2400], "cn").item()
    assert count / 1200 == pytest.approx(math.exp(-0.25 * (6.5 - 2)) / 4, rel=1e-9)


def test_signal_tables_of_another_version_are_left_out_and_named(tmp_path):
    older = SIGNALS["signal_phase_mvmt"].replace("timing_phase_id", "signal_phase_id")
    s, said = heard(
        crossroads(tmp_path, "signal", **SIGNALS | {"signal_phase_mvmt": older}), junctions=True
    )
    assert not s.signals and s.lane_groups
    assert "no column 'timing_phase_id'" in said[-1] and "signals at nodes" in said[-1]


def test_the_control_of_a_node_alone(tmp_path):
    s, said = heard(crossroads(tmp_path, "4_stop"), junctions=True)
    assert {x.follow_up for x in s.movements} == {6.3} and len(s.movements) == 16 and not said
    # Among equal roads nothing tells which ones the signs face.
    s, (said,) = heard(crossroads(tmp_path, "stop"), junctions=True)
    assert not s.has_junctions and "stop control at nodes ('c')" in said


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("signal_phase_mvmt", "a,2,protected", "a,9,protected", "row 2: Unknown movement '9'"),
        ("signal_phase_mvmt", "protected", "maybe", "row 2: protection must be"),
        ("signal_timing_phase", "5,10,", "5,,", "row 2: the phase has no green time"),
        ("signal_timing_plan", "night", "peak", "Unknown timing plan 'night'"),
        ("signal_coordination", "begin_of_green", "noon", "row 2: coord_ref_to must be"),
    ],
)
def test_a_fault_names_its_row(tmp_path, table, old, new, message):
    folder = crossroads(tmp_path, **SIGNALS | {table: SIGNALS[table].replace(old, new)})
    with pytest.raises(ValueError, match=message):
        read(folder, junctions=True)
