import csv
import errno
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import problems
import unsim_torch as ut
from report_support import Page
from unsim_torch.cli import _common, _parser, estimate_od, main, simulate
from unsim_torch.cli._messages import as_options
from unsim_torch.cli._report import Report
from unsim_torch.cli._report.page import SCRIPT
from unsim_torch.io import read_counts, save_scenario, write_gmns

MANUAL = Path(__file__).parents[2] / "docs" / "cli.md"
COMMANDS = (
    "demo",
    "simulate",
    "estimate-od",
    "calibrate-fd",
    "optimize-signals",
    "optimize-tolls",
)
CLOCK = ("--duration", 3000, "--dt", 5)
NET = "<NUMBER OF ZONES> 2\n<END OF METADATA>\n1 2 1800 1000 50 0.15 4 ;\n"


def run(*argv):
    return main([str(word) for word in argv])


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def close(values):
    """Equal but for the rounding of float32 counts of up to 1000 vehicles."""
    return pytest.approx(values, rel=1e-5, abs=2e-3)


def parse(*argv):
    return _parser().parse_args(["simulate", "--out", "unused", *map(str, argv)])


@pytest.fixture
def folder(tmp_path):
    """One link of 0.5 veh/s under 1 veh/s for 1000 s."""
    write_gmns(tmp_path / "net", problems.bottleneck())
    return tmp_path / "net"


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)


def test_simulate_writes_the_analytic_answer(folder, tmp_path, capsys, no_plots):
    out = tmp_path / "new" / "out"
    assert run("simulate", folder, *CLOCK, "--interval", 800, "--out", out) == 0
    summary = {row["measure"]: float(row["value"]) for row in table(out / "summary.csv")}
    expected = {
        "trips": 1000,
        "unfinished_trips": 0,
        "total_travel_time": 550_000 / 3600,
        "total_delay": 500_000 / 3600,
        "mean_trip_time": 550 / 60,
        "total_distance": 1000,
    }
    assert summary == close(expected)
    assert list(table(out / "link_counts.csv")[0]) == ["link_id", "start", "end", "count"]
    counts = read_counts(out / "link_counts.csv", problems.bottleneck())
    assert counts.end.tolist() == [800, 1600, 2400, 3000]
    assert counts.values[0] == close([400, 400, 200, 0])
    steady = list(table(out / "link_states.csv")[1].values())
    assert [float(x) for x in steady[1:]] == close([800, 1600, 1800, 25, 72, 50])
    (link,) = table(out / "link_totals.csv")
    assert list(link.values())[:3] == ["l", "o", "d"]
    assert [float(x) for x in list(link.values())[3:]] == close([1000, 50_000 / 3600, 0])
    ends = {r.pop("node_id"): [float(x) for x in r.values()] for r in table(out / "trip_ends.csv")}
    assert ends == {"o": close([1000, 0, 0]), "d": close([0, 0, 1000])}
    assert {path.name for path in out.iterdir()} == {*simulate._OUTPUTS, "report.html"}
    assert 'pip install ".[plot]"' in "".join(Page(out / "report.html").text)
    printed = capsys.readouterr()
    assert "152.8" in printed.out and "Simulating" in printed.err


def test_tntp_and_saved_scenarios_give_the_same_counts(tmp_path, no_plots):
    (tmp_path / "tntp").mkdir()
    (tmp_path / "tntp" / "a_net.tntp").write_text(NET)
    (tmp_path / "tntp" / "a_trips.tntp").write_text("Origin 1\n2 : 500;\n")
    save_scenario(tmp_path / "s.json", problems.bottleneck())
    tntp = "--length-unit", "m", "--time-unit", "s", "--demand-scale", 2, "--profile", "0:1000:1"
    assert run("simulate", tmp_path / "tntp", *CLOCK, *tntp, "--out", tmp_path / "a") == 0
    assert run("simulate", tmp_path / "s.json", "--out", tmp_path / "b") == 0
    a, b = ([float(r["count"]) for r in table(tmp_path / x / "link_counts.csv")] for x in "ab")
    assert a == b == close([150] * 6 + [100] + [0] * 3)


def test_names_stay_text_and_warnings_reach_the_report(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    names = "<script>alert(1)</script>", '=1+1 $\\oops{$ "><b>\u9053'
    links = [(names[0], "$\\a{$", "m", {"length": 50}), (names[1], "m", "<i>")]
    s = problems.build(3000, links, [("$\\a{$", "<i>", 0, 3000, 1.0)])
    s.add_node("end")
    s.add_link("narrow", "<i>", "end", length=100, capacity=0.1)
    s.add_demand("$\\a{$", "end", 0, 3000, 0.5)
    write_gmns(tmp_path / "<u>", s)
    assert run("simulate", tmp_path / "<u>", *CLOCK, "--quiet", "--out", tmp_path / "out") == 0
    page = Page(tmp_path / "out" / "report.html")
    assert not page.tags & {"b", "u", "link"} and page.scripts == [SCRIPT]
    assert set(page.maps["Delay (veh h)"]) == {*names, "narrow"}
    assert page.maps["Delay (veh h)"][names[1]].startswith(f"{names[1]}: from m to <i>.")
    assert set(names) <= set(page.text) and "Simulation of <u>" in page.text
    assert [source[:27] for source in page.sources] == ["data:image/png;base64,iVBOR"] * 4
    assert table(tmp_path / "out" / "link_totals.csv")[1]["link_id"] == "'" + names[1]
    printed = capsys.readouterr()
    short, unfinished = (line.removeprefix("warning: ") for line in printed.err.splitlines())
    assert "shorter than one step" in short and "have not finished" in unfinished
    assert {short, unfinished} <= set(page.text) and not printed.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "Pass --duration"),
        (("--duration", "nan"), "finite"),
        (("--duration", 100, "--dt", -1), "positive"),
        ((*CLOCK, "--interval", 1e-4), "limit is 2,000,000"),
        ((*CLOCK, "--length-unit", "furlong"), "furlong"),
        ((*CLOCK, "--speed-unit", "1000"), "--no-check"),
        ((*CLOCK, "--time-unit", "s"), "--time-unit does not apply to a GMNS folder"),
        ((*CLOCK, "--routing", "duo", "--loop-free"), "--loop-free does not apply"),
        ((*CLOCK, "--demand", "absent.csv"), "absent.csv not found"),
        ((*CLOCK, "--demand", "demand.csv", "--demand", "b.csv"), "takes one --demand"),
        ((*CLOCK, "--additional", "a.xml"), "--additional does not apply to a GMNS folder"),
        ((*CLOCK, "--profile", "0:x"), "must be a number"),
        (("--duration", 3000, "--dt", 1e-9), "GB"),
    ],
)
def test_bad_options_exit_with_2_and_write_nothing(folder, tmp_path, capsys, options, message):
    assert run("simulate", folder, *options, "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ("absent", "not found"),
        ("net/link.csv", "Give its folder"),
        ("empty", "no node.csv"),
        ("tntp", "--length-unit mi --time-unit min"),
        ("s.json", "--duration does not apply to a saved scenario"),
    ],
)
def test_bad_networks_are_explained(folder, tmp_path, capsys, network, message):
    for name in ("empty", "tntp"):
        (tmp_path / name).mkdir()
    (tmp_path / "tntp" / "a_net.tntp").write_text(NET)
    save_scenario(tmp_path / "s.json", problems.bottleneck())
    assert run("simulate", tmp_path / network, *CLOCK, "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("way", ["same", "dots", "folder link", "symlink", "hard link", "demand"])
def test_an_input_is_never_written_over(folder, tmp_path, capsys, way):
    out, options = tmp_path / "out", []
    if way in ("same", "dots"):
        out = folder if way == "same" else folder / "absent" / ".."
    elif way == "folder link":
        out.symlink_to(folder)
    else:
        out.mkdir()
        link = os.symlink if way == "symlink" else os.link
        link(folder / "demand.csv", out / "summary.csv")
        if way == "demand":
            (folder / "demand.csv").unlink()
            options = ["--demand", out / "summary.csv"]
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.csv")}
    assert run("simulate", folder, *CLOCK, *options, "--out", out) == 2
    (line,) = capsys.readouterr().err.splitlines()  # before any work
    assert "input" in line and "Choose another" in line
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.csv")} == before


def test_an_unusable_output_folder_is_refused_before_the_work(folder, tmp_path, capsys):
    (tmp_path / "file").touch()
    (tmp_path / "out" / "report.html").mkdir(parents=True)
    for out in ("file", "file/out", "out"):
        assert run("simulate", folder, *CLOCK, "--out", tmp_path / out) == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert line.endswith("Choose another --out.")


@pytest.mark.parametrize(
    ("error", "code", "line"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (MemoryError(), 2, "error: Out of memory. Try --composition mixed or a longer dt."),
        (OSError(errno.ENOSPC, "No space left", "a.csv"), 2, "error: a.csv: No space left."),
        (ValueError("bell \a and \udce9"), 2, "error: bell \ufffd and \ufffd"),
    ],
)
def test_failures_end_in_one_line(monkeypatch, tmp_path, capsys, error, code, line):
    def fail(args):
        raise error

    monkeypatch.setattr(_common, "read_scenario", fail)
    assert run("simulate", "net", "--quiet", "--out", tmp_path) == code
    assert capsys.readouterr().err == line + "\n"


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Pass length_unit='ft'.", "Pass --length-unit ft."),
        ("Or pass check=False.", "Or pass --no-check."),
        ("Pass length_unit and speed_unit, such", "Pass --length-unit and --speed-unit, such"),
        ('composition="mixed" (2 GB) or dt=7.5.', "--composition mixed (2 GB) or --dt 7.5."),
        ("Its capacity is 0. Pass dt.", "Its capacity is 0. Pass --dt."),
        ("Pass the others as additional.", "Pass the others as --additional."),
        ("Link 'dt=3' of a/start_time.csv, or other=1", None),
        ("Its config.csv's unit is odd: pass speed_unit='mph'.", "--speed-unit mph."),
    ],
)
def test_messages_name_options_instead_of_arguments(message, expected):
    assert as_options(message, parse("net").parser).endswith(expected or message)


@pytest.mark.parametrize(
    ("options", "routing"),
    [
        ("", ut.LogitDUO()),
        ("--logit-scale 2 --route-interval 60 --loop-free", ut.LogitDUO(2, 60, loop_free=True)),
        ("--routing duo --travel-time segments", ut.DUO(travel_time="segments")),
        ("--routing smooth", ut.SmoothDUO()),
        ("--routing smooth --smoothing 0.5 --logit-scale 2", ut.SmoothDUO(2, smoothing=0.5)),
        ("--routing free-flow", ut.FreeFlowRoutes()),
        ("--routing fixed-turns", ut.FixedTurns()),
    ],
)
def test_routing_options(options, routing):
    assert _common.read_routing(parse("net", *options.split())) == routing


def test_the_model_options_reach_the_layer():
    args = parse("net", "--routing", "smooth", "--route-interval", "20", "--spillback", "0.5")
    layer = _common.build_layer(args, problems.merge())
    assert (layer.routing.interval, layer.default("spillback")) == (20, 0.5)
    with pytest.raises(ValueError, match="--smoothing does not apply to --routing logit"):
        _common.read_routing(parse("net", "--smoothing", "0.5"))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", None),
        ("--spillback 0.5 --composition mixed", {"spillback": 0.5, "composition": "mixed"}),
    ],
)
def test_the_fit_chooses_its_rule_whatever_the_layers_options(
    folder, tmp_path, monkeypatch, options, expected
):
    def fit(model, **given):
        assert isinstance(model, ut.Scenario) and given.get("layer_options") == expected
        raise KeyboardInterrupt

    monkeypatch.setattr(estimate_od, "estimate_od", fit)
    (folder / "counts.csv").write_text("link_id,start,end,count\nl,0,900,400\n")
    words = "estimate-od", folder, *CLOCK, "--counts", "counts.csv", *options.split()
    assert run(*words, "--out", tmp_path / "out") == 130


def test_a_report_lists_only_the_files_that_were_read(folder, tmp_path, no_plots):
    (folder / "a,b.csv").write_bytes((folder / "demand.csv").read_bytes())
    assert len(ut.read_gmns(folder, demand="a,b.csv", duration=3000).od_pairs) == 1
    assert run("simulate", folder, *CLOCK, "--demand", "a,b.csv", "--out", tmp_path / "out") == 0
    listed = {
        Path(row[0]).name for row in Page(tmp_path / "out" / "report.html").tables["Input files"]
    }
    assert listed == {"config.csv", "node.csv", "link.csv", "zone.csv", "a,b.csv"}


def test_writers_warn_of_the_routes_that_they_leave_out(tmp_path):
    s = problems.bottleneck()
    s.add_demand("o", "d", 0, 100, volume=5, route=["l"])
    with pytest.warns(ut.TrafficWarning, match=r"Left out the given routes .* \('o', 'd'\)"):
        write_gmns(tmp_path, s)


def test_fixed_turns_report_where_traffic_leaves(tmp_path, no_plots):
    s = problems.build(1000, [("t", "o", "m"), ("a", "m", "A"), ("b", "m", "B")], [])
    s.add_demand("o", None, 0, 500, 0.4)
    s.set_turning_fraction("t", "a", 0.25)
    s.set_turning_fraction("t", "b", 0.75)
    save_scenario(tmp_path / "s.json", s)
    assert run("simulate", tmp_path / "s.json", "--routing", "fixed-turns", "--out", tmp_path) == 0
    arrived = {row["node_id"]: float(row["arrived"]) for row in table(tmp_path / "trip_ends.csv")}
    assert arrived == close({"o": 0, "A": 50, "B": 150})


def test_a_long_table_is_cut_and_a_failing_plot_is_left_out(tmp_path):
    pytest.importorskip("matplotlib")
    report = Report("title")
    report.section("part")
    report.table("rows", {"n": ".0f", "x": ",.0f"}, ((n, 1234.5678) for n in range(250)))
    report.plot("broken", lambda ax: ut.plot.observed_vs_fitted([], [], ax=ax))
    with pytest.warns(ut.TrafficWarning, match="'broken' is left out"):
        report.write(tmp_path / "r.html")
    text = Page(tmp_path / "r.html").text
    assert text.count("1,235") == 200 and "50 more rows are not shown." in text


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_the_module_ends_cleanly_when_interrupted(folder, tmp_path):
    options = ["simulate", folder, "--duration", "2000", "--dt", "4", "--out", tmp_path / "out"]
    # A shell that starts the tests in the background has turned SIGINT off.
    start = (
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "runpy.run_module('unsim_torch', run_name='__main__')"
    )
    command = [sys.executable, "-c", start, *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("Simulating"))
        process.send_signal(signal.SIGINT)
        assert process.stderr.read() == "interrupted\n"
    assert process.returncode == 130 and not (tmp_path / "out").exists()


def test_version_and_a_missing_command(capsys):
    assert run() == 2 and "COMMAND" in capsys.readouterr().err
    assert run("--version") == 0
    assert capsys.readouterr().out.startswith("unsim-torch 0.")


@pytest.mark.parametrize("command", COMMANDS)
def test_the_examples_in_help_and_in_the_manual_are_valid(command, capsys):
    assert run(command, "--help") == 0
    for text in (capsys.readouterr().out, MANUAL.read_text(encoding="utf-8")):
        lines = [line.strip() for line in text.replace("\\\n", " ").splitlines()]
        examples = [line for line in lines if line.startswith(f"unsim-torch {command}")]
        parsed = [_parser().parse_args(shlex.split(line)[1:]) for line in examples]
        assert {args.parser.prog for args in parsed} == {f"unsim-torch {command}"}


def test_the_manual_names_only_real_options(capsys):
    for command in COMMANDS:
        run(command, "--help")
    texts = capsys.readouterr().out, MANUAL.read_text(encoding="utf-8")
    real, named = (set(re.findall(r"--[a-z][a-z-]+", text)) for text in texts)
    assert named - real == {"--version"}


def test_periods_are_cut_only_within_the_run():
    s = ut.Scenario(2000, 5)
    s.add_node("o"), s.add_node("d"), s.add_link("l", "o", "d", 1000)
    s.add_demand("o", "d", 200, 1e9, 0.1)
    estimate_od._cut_periods(s, 900)
    assert s.demand_times == [200, 1100, 2000, 1e9]


def test_an_absurd_duration_is_named(folder, tmp_path, capsys):
    assert run("simulate", folder, "--duration", "1e9", "--out", tmp_path / "out") == 2
    assert "error: --duration 1e+09 is in seconds" in capsys.readouterr().err
