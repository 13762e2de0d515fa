import numpy as np
import pytest

from io_support import gmns, strict, write
from unsim_torch import TrafficWarning
from unsim_torch.io import (
    Observations,
    ProbeTrips,
    read_counts,
    read_detectors,
    read_gmns,
    read_probes,
    read_speeds,
)

pytestmark = strict

HEADER = "link_id,start,end,count\n"


@pytest.fixture
def scenario(tmp_path):
    return read_gmns(gmns(tmp_path), duration=1800)


@pytest.fixture
def read(tmp_path, scenario):
    def read(text, reader=read_counts, **options):
        return reader(write(tmp_path, "seen.csv", text), scenario, **options)

    return read


@pytest.mark.parametrize(
    ("times", "start_time", "day"),
    [
        (("0", "300", "1200"), None, "1"),
        (("7:00", "07:05:00", "07:20"), "07:00", "1"),
        (("12:55 PM", "1:00 pm", "1:15 PM"), "12:55", "1"),
        (("23:50", "23:55", "00:10"), "23:50", "1"),
        (
            ("2024-03-01T23:55+01:00", "2024-03-02T00:00+01:00", "2024-03-02T00:15+01:00"),
            "23:55",
            "2024-03-01",
        ),
        (("2024-03-01", "2024-03-01 00:05", "2024-03-01 00:20"), "2024-03-01 00:00", "2024-03-01"),
        (("01.03.2024 07:00", "01.03.2024 07:05", "01.03.2024 07:20"), 25200, "2024-03-01"),
        (("3/13/24 7:00", "3/13/24 7:05", "3/13/24 7:20"), "7:00", "2024-03-13"),
    ],
)
def test_kinds_of_time(read, times, start_time, day):
    a, b, c = times
    counts = read(f"{HEADER}ab,{a},{b},12\nab,{b},{c},\nbc,{b},{c},7.5\n", start_time=start_time)
    assert (counts.links, counts.days, counts.kind) == (["ab", "ab", "bc"], [day], "count")
    np.testing.assert_array_equal([counts.start, counts.end], [[0, 300, 300], [300, 1200, 1200]])
    np.testing.assert_array_equal(counts.values, [[12, np.nan, 7.5]])


def test_several_days_with_gaps_and_a_window(read):
    text = "link_id,time,flow_vph\n" + "".join(
        f"ab,2024-03-0{day} {time},{flow}\n"
        for day, time, flow in [
            (2, "07:00", 40),
            (1, "06:45", 4),
            (1, "07:00", 80),
            (1, "07:15", 120),
        ]
    )
    with pytest.warns(TrafficWarning, match="row 3: left out 1 of 4 rows"):
        counts = read(text, start_time="07:00", interval=900)
    assert counts.days == ["2024-03-01", "2024-03-02"]
    np.testing.assert_array_equal(counts.values, [[20, 30], [10, np.nan]])
    np.testing.assert_array_equal(counts.select(days=["2024-03-02"]).values, [[10, np.nan]])
    with pytest.warns(TrafficWarning, match="earliest, 06:45:00|cover 900 s|left out"):
        assert read(text).start.tolist() == [900, 0]


def test_a_day_column(read):
    counts = read("day," + HEADER + "10,ab,0,60,3\n9,ab,0,60,4\n")
    assert (counts.days, counts.values.tolist()) == (["9", "10"], [[4], [3]])


def test_the_demands_clock_is_the_default(tmp_path):
    s = read_gmns(gmns(tmp_path), duration=1800, start_time="07:00")
    assert read_counts(write(tmp_path, "c.csv", HEADER + "ab,07:10,07:15,3\n"), s).start == [600]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("", "no rows"),
        ("ab,0,60,\n", "no count"),
        ("ab,0,60,1\nabb,0,60,1\n", "seen.csv, row 3: Unknown link 'abb'. Did you mean 'ab'"),
        ("ab,0,60,1\n\nab,0,60,2\n", "row 4: .* repeats .*row 2"),
        ("ab,0,60,-1\n", "row 2: count must not be negative"),
        ("ab,60,60,1\n", "row 2: end must be after start"),
        ("ab,0,60,1\nab,1500,2100,1\n", "row 3: 1500-2100 s is outside"),
        ("ab,07:00,07:05,1\nab,300,600,1\n", "row 3: start '300' is not a time"),
        ("ab,01/02/2024 07:00,01/02/2024 07:05,1\n", "row 2: .*day_first"),
        ("ab,2024-02-30 07:00,2024-02-30 07:05,1\n", "row 2: .*not a time"),
    ],
)
def test_bad_counts(read, rows, message):
    with pytest.raises(ValueError, match=message):
        read(HEADER + rows)


def test_rows_past_the_end_can_be_dropped(read):
    with pytest.warns(TrafficWarning, match="left out 1 of 2"):
        assert len(read(HEADER + "ab,0,60,1\nab,1500,2100,1\n", drop_outside=True)) == 1


def test_hourly_flows_given_as_counts_are_noticed(read):
    with pytest.warns(TrafficWarning, match="above capacity.*flow_vph"):
        read(HEADER + "bc,0,300,800\n")


def test_speeds_need_a_plausible_unit(read):
    text = "link_id,start,end,speed\nab,0,60,54\n"
    assert read(text, read_speeds, unit="km/h").values.item() == pytest.approx(15)
    mph = read(text.replace("speed", "Speed (mph)"), read_speeds)
    assert (mph.kind, mph.values.item()) == ("speed", pytest.approx(24.14016))
    with pytest.raises(ValueError, match="does not give the unit"):
        read(text, read_speeds)
    with pytest.raises(ValueError, match="194 km/h"):
        read(text, read_speeds, unit="m/s")


def test_frames_read_like_files(scenario):
    pd = pytest.importorskip("pandas")
    times = pd.date_range("2024-03-01 07:00", periods=2, freq="5min", name="time")
    frame = pd.DataFrame({"link_id": "ab", "count": [3, None]}, index=times)
    counts = read_counts(frame, scenario, start_time="07:00", interval=300)
    np.testing.assert_array_equal([counts.end, *counts.values], [[300, 600], [3, np.nan]])


def test_probes(read):
    trips = read("origin,destination,depart,travel_time\na,c,30,95.5\n", read_probes)
    assert (trips.origins, trips.destinations, trips.day) == (["a"], ["c"], ["1"])
    assert (trips.depart.item(), trips.travel_time.item()) == (30, 95.5)
    text = "o_zone_id,d_zone_id,depart,arrive\n"
    text += "10,30,2024-03-01 07:01,2024-03-01 07:03:10\n10,30,2024-03-01 07:02,\n"
    with pytest.warns(TrafficWarning, match="row 3: left out 1 unfinished"):
        trips = read(text, read_probes, start_time="07:00")
    assert (trips.origins, trips.day) == (["a"], ["2024-03-01"])
    assert (trips.depart.item(), trips.travel_time.item()) == (60, 130)
    with pytest.raises(ValueError, match="row 2: travel_time must be positive"):
        read("origin,destination,depart,travel_time\na,c,30,0\n", read_probes)


def test_detectors(tmp_path, scenario):
    write(tmp_path, "detectors.csv", "detector_id,link_id,kind\n1,ab,freeway\n2,ab,on-ramp\n")
    rows = [
        f"2024-03-0{day} 07:{minute},{detector},{120 * day},{45 if detector == 1 else ''}\n"
        for day in (1, 2)
        for detector in (1, 2)
        for minute in ("00", "15", "30")
    ]
    write(tmp_path, "measurements.csv", "time,detector_id,flow_vph,speed_mph\n" + "".join(rows))
    found = read_detectors(tmp_path, scenario, start_time="07:15", days=["2024-03-02"])
    assert found.counts.detectors == ["1", "1", "2", "2"]
    np.testing.assert_array_equal(
        [found.counts.start, *found.counts.values], [[0, 900] * 2, [60] * 4]
    )
    np.testing.assert_allclose(found.speeds.values, [[20.1168] * 2])
    assert len(found.counts.select(detectors=found.of_kind("on-ramp"))) == 2
    with pytest.raises(ValueError, match="Unknown day '2024-03-09'"):
        read_detectors(tmp_path, scenario, start_time="07:15", days=["2024-03-09"])


def test_i210(data):
    s = read_gmns(data / "i210-corridor", duration=86400)
    found = read_detectors(data / "i210-corridor", s, start_time="00:00")
    assert (found.counts.values.shape, found.speeds.values.shape) == ((3, 18 * 288), (3, 9 * 288))
    assert found.counts.values[0, :2].tolist() == [1272 / 12, 1368 / 12]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": [0]}, r"start must have shape \(2,\)"),
        ({"values": [[1, 2, 3]]}, r"2 rows, got \(1, 3\)"),
        ({"values": [1, -2]}, r"Row 1 \(link 'b'\) has a negative"),
        ({"end": [60, np.nan]}, "Row 1"),
        ({"days": ["x", "y"]}, "days must have 1 entries"),
        ({"kind": "flow"}, "kind must be"),
    ],
)
def test_observations_from_arrays_are_checked(change, message):
    good = {"links": [1, "b"], "start": [0, 0], "end": [60, 60], "values": [1, np.nan]}
    assert (Observations(**good).links, Observations(**good).values.shape) == (["1", "b"], (1, 2))
    with pytest.raises(ValueError, match=message):
        Observations(**good | change)


def test_probe_trips_from_arrays_are_checked():
    with pytest.raises(ValueError, match=r"Row 0 .* travel_time > 0"):
        ProbeTrips(["a"], ["b"], [0], [np.nan])
