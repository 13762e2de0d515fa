import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from io_support import full_scenario, gmns, write
from unsim_torch._core import files
from unsim_torch._core.files import atomic, write_csv
from unsim_torch.io import load_scenario, read_gmns, save_scenario
from unsim_torch.io._parse.table import Table

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "scenario_format_1.json"


def held(scenario):
    """Every field, with its order."""
    return repr(vars(scenario))


def test_a_round_trip_keeps_every_field(tmp_path):
    assert full_scenario().destinations == ["NA", "007"]  # not the order of the demand
    for scenario in (
        full_scenario(),
        read_gmns(gmns(tmp_path), duration=1800, dt=7, start_time="7:00"),
    ):
        save_scenario(tmp_path / "s.json", scenario)
        assert held(load_scenario(tmp_path / "s.json")) == held(scenario)


def test_format_1_stays_readable():
    assert held(load_scenario(FORMAT_1)) == held(full_scenario())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "format 3.*Upgrade"),
        ({"version": "one"}, "damaged"),
        ({"format": "other"}, "not a scenario file"),
        ({"duration": -1}, "damaged: duration must be positive"),
        ({"links": {}}, "damaged: it lacks 'rows'"),
        ({"nodes": 3}, "damaged"),
    ],
)
def test_other_files_are_refused(tmp_path, change, message):
    path = write(tmp_path, "s.json", json.dumps(json.loads(FORMAT_1.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        load_scenario(path)


def test_a_cut_file_is_refused(tmp_path):
    with pytest.raises(ValueError, match="damaged"):
        load_scenario(write(tmp_path, "s.json", FORMAT_1.read_text()[:200]))


def test_a_failed_write_leaves_the_old_file_alone(tmp_path):
    path = write(tmp_path, "out.csv", "old")
    with pytest.raises(ZeroDivisionError):
        write_csv(path, ["x"], ([1 / n] for n in (1, 0)))
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])
    with atomic(path) as temporary:
        temporary.write_text("new")
        assert path.read_text() == "old"
    assert (path.read_text(), list(tmp_path.iterdir())) == ("new", [path])


def test_formulas_are_protected_and_numbers_are_not(tmp_path):
    cells = ["=1+1", "@a", "-a", "-1.5", -2, np.float32(-0.1), np.nan, None]
    write_csv(tmp_path / "out.csv", ["+x"], [cells])
    assert (tmp_path / "out.csv").read_text() == "'+x\n'=1+1,'@a,'-a,-1.5,-2,-0.1,,\n"


@given(st.text("'=+-@\t ,;\"\n1é#", max_size=5))
def test_text_survives_a_csv_file(tmp_path, text):
    write_csv(tmp_path / "out.csv", ["name", "n"], [[text + "x", 1]])
    assert Table(tmp_path / "out.csv", ["name"]).text("name") == [text + "x"]


# Loaded by its path, which spares the child the import of torch.
INTERRUPTED = """
import runpy, signal, sys
write_csv = runpy.run_path(sys.argv[1])["write_csv"]
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
write_csv(sys.argv[2], ["x"], ([signal.raise_signal(int(sys.argv[3]))] for _ in range(2)))
"""


@pytest.mark.skipif(os.name != "posix", reason="sends signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_an_interrupted_write_leaves_no_temporary_file(tmp_path, name):
    path, number = write(tmp_path, "out.csv", "old"), getattr(signal, name).value
    command = [sys.executable, "-c", INTERRUPTED, files.__file__, path, str(number)]
    assert subprocess.run(command, capture_output=True).returncode == -number
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_a_write_leaves_the_handlers_of_signals_as_they_were(tmp_path):
    before = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    write_csv(tmp_path / "out.csv", ["x"], [])
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == before
