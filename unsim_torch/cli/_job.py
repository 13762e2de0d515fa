"""One run of a command: its output folder, its progress and its report."""

import argparse
import itertools
import os
import tempfile
import textwrap
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from unsim_torch._core.files import FilePath, files_read, write_csv
from unsim_torch.cli._messages import say
from unsim_torch.cli._options import named_files
from unsim_torch.cli._report import Report
from unsim_torch.cli._report.record import add_record
from unsim_torch.cli._report.text import Clock
from unsim_torch.io._parse.xml import is_xml
from unsim_torch.layer import TrafficLayer
from unsim_torch.plot._axes import printable
from unsim_torch.result import Result
from unsim_torch.scenario import Scenario

_REPORT = "report.html"
_LINE = 100  # characters


class Job:
    """Checks at once that `outputs` can be written to `args.out`, and that none is an input.

    Args:
        args: The parsed arguments. Their `network` and the files of its options count as inputs.
        title: The heading of the report, which the network's name completes.
        outputs: Names of the files that the job may write, besides report.html.
        inputs: Other files and folders that must not be overwritten. `None` is skipped. Files that
            are opened within `reading` need not be listed.

    Attributes:
        report: What `finish` writes to report.html.
        progress: Whether the user wants progress shown.
        settings: The settings that the job chose itself, for the report's record of the run.
    """

    def __init__(
        self,
        args: argparse.Namespace,
        title: str,
        outputs: Iterable[str],
        inputs: Iterable[FilePath | None] = (),
    ) -> None:
        self.progress = not args.quiet
        name, credit = getattr(args, "dataset", ("", ""))
        if hasattr(args, "network"):
            title = f"{title} {name or _name(args.network)}"
        self.report = Report(title, args.warnings)
        self.settings: dict[str, str] = {"Source": credit} if credit else {}
        self._args, self._folder = args, Path(args.out)
        self._outputs = [*outputs, _REPORT]
        self._written: dict[str, None] = {}
        self._read: list[Path] = []
        named = (*inputs, getattr(args, "network", None), *named_files(args))
        self._check([Path(path) for path in named if path is not None])

    def path(self, name: str) -> Path:
        """Where to write the output `name`."""
        assert name in self._outputs, f"{name} was not declared, so it was not checked"
        self._written[name] = None
        self._folder.mkdir(parents=True, exist_ok=True)
        return self._folder / name

    def wrote(self, files: Iterable[Path]) -> None:
        """Record files that a writer has put in the folder under names that it chose."""
        self._written.update(dict.fromkeys(path.name for path in files))

    @contextmanager
    def stage(self, doing: str) -> Iterator[None]:
        """Announce a piece of work that has no progress bar, and say so if it took long."""
        start = time.perf_counter()
        if self.progress:
            say(f"{doing} ...")
        yield
        if self.progress and (seconds := time.perf_counter() - start) >= 2:
            say(f"  took {seconds:.0f} s")

    @contextmanager
    def reading(self, what: object) -> Iterator[None]:
        """The stage that reads the inputs. Each file that it opens is protected and reported."""
        with self.stage(f"Reading {what}"), files_read() as files:
            yield
        self._read += files
        self._check(files)

    def record_scenario(self, scenario: Scenario) -> None:
        """Record the network and its clock in `settings`, and say if the time step was picked."""
        self.report.clock = clock = Clock(scenario._layout and scenario._layout.start_time)
        self.report.streets = dict(scenario.street_names)
        from_sumo = is_xml(getattr(self._args, "network", None))
        self.report.coordinate_unit = 1.0 if from_sumo else None
        by_reader = from_sumo and self._args.dt is None
        picked = scenario._dt is None or by_reader
        step = (
            f"{scenario.dt:g} s, in {scenario.steps:,} steps" + ", picked from the links" * picked
        )
        self.settings |= {
            "Network": f"{len(scenario.nodes):,} nodes and {len(scenario.links):,} links",
            "Simulated time": f"{scenario.duration:g} s, {clock.span(0, scenario.duration)}",
            "Time step": step,
        }
        if picked and self.progress:
            say(f"The time step is {step}. --dt sets another.")

    def record_layer(self, layer: TrafficLayer) -> None:
        """Record the route choice rule, with its resolved defaults, and the backend that ran."""
        native = layer._plan.backend.is_native(layer.default("demand").device)
        self.settings["Route choice"] = repr(layer.routing)
        self.settings["Backend"] = "native" if native else "jax"

    def write_csv(self, name: str, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
        """Write a table atomically, with text that a spreadsheet will not run."""
        write_csv(self.path(name), header, rows)

    def write_link_counts(self, result: Result, intervals: Iterable[tuple[float, float]]) -> None:
        """Write link_counts.csv: every link, on each distinct (start, end) in seconds."""
        spans = sorted({(float(start), float(end)) for start, end in intervals})
        rows = [(link, *span) for link, span in itertools.product(result.scenario.links, spans)]
        links, start, end = zip(*rows, strict=True)
        counts = result.counts_between(list(links), np.array(start), np.array(end)).tolist()
        self.write_csv(
            "link_counts.csv",
            ("link_id", "start", "end", "count"),
            ((*row, round(max(0.0, count), 4)) for row, count in zip(rows, counts, strict=True)),
        )

    def finish(self) -> None:
        """Write the report, and print its verdict, its summary and the files written."""
        with self.stage("Writing the report"):
            add_record(self.report, self._args, self.settings, self._read)
            self.report.write(self.path(_REPORT))
        if self.progress:
            for text in self.report.verdict:
                print(textwrap.fill(printable(text), _LINE, break_on_hyphens=False))
            print(end="\n" * bool(self.report.verdict))
            width = max(map(len, self.report.figures), default=0)
            for name, value in self.report.figures.items():
                print(printable(f"{name:<{width}}  {value}"))
            written = [name for name in self._written if (self._folder / name).exists()]
            print(printable(f"Wrote {', '.join(written)} in {self._folder}"))

    def _check(self, inputs: list[Path]) -> None:
        # realpath sees through symlinks, and through ".." after a folder that is yet to be made.
        folder = Path(os.path.realpath(self._folder))
        files = [path for path in inputs if path.is_file()]
        for source in filter(Path.is_dir, inputs):
            if folder.exists() and folder.samefile(source):
                raise ValueError(
                    f"--out {self._folder} is the folder of the input, whose files could be "
                    f"replaced. Choose another, such as {source / 'results'}."
                )
            files += filter(Path.is_file, source.iterdir())
        for name in self._outputs:
            target = folder / name
            if target.is_dir():
                raise ValueError(f"{self._folder / name} is a folder. Choose another --out.")
            if target.exists() and (same := [file for file in files if target.samefile(file)]):
                raise ValueError(
                    f"Writing {self._folder / name} would replace the input {same[0]}. "
                    "Choose another --out."
                )
        existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        try:
            tempfile.TemporaryFile(dir=existing).close()
        except OSError as error:
            raise ValueError(
                f"Cannot write to {existing}: {error.strerror}. Choose another --out."
            ) from None


def _name(network: Path) -> str:
    """A folder's name, or a file's with that of its folder, since many are called net.xml."""
    path = Path(os.path.abspath(network))
    return path.name if path.is_dir() else f"{path.parent.name}/{path.name}"
