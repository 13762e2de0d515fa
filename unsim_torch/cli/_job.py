"""One run of a command: its output folder, its progress and its report."""

import argparse
import itertools
import os
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from unsim_torch._core.files import FilePath, write_csv
from unsim_torch.cli._messages import say
from unsim_torch.cli._options import locate
from unsim_torch.cli._report import Report
from unsim_torch.plot._axes import printable
from unsim_torch.result import Result

_REPORT = "report.html"


class Job:
    """Checks at once that `outputs` can be written to `args.out`, and that none is an input.

    Args:
        args: The parsed arguments. Their `network`, `demand`, `zones` and `net` count as inputs.
        title: The heading of the report.
        outputs: Names of the files that the job may write, besides report.html.
        inputs: The other files that it reads. `None` is skipped.

    Attributes:
        report: What `finish` writes to report.html.
        progress: Whether the user wants progress shown.
    """

    def __init__(
        self,
        args: argparse.Namespace,
        title: str,
        outputs: Iterable[str],
        inputs: Iterable[FilePath | None] = (),
    ) -> None:
        self.progress = not args.quiet
        self.report = Report(title, args.warnings)
        self._folder = Path(args.out)
        self._outputs = [*outputs, _REPORT]
        self._written: dict[str, None] = {}
        named = [*inputs, *(getattr(args, name, None) for name in ("network", "net"))]
        files = (getattr(args, name, None) for name in ("demand", "zones"))
        named += [locate(path, args.network) for path in files if path is not None]
        self._check([Path(path) for path in named if path is not None])

    def path(self, name: str) -> Path:
        """Where to write the output `name`."""
        assert name in self._outputs, f"{name} was not declared, so it was not checked"
        self._written[name] = None
        self._folder.mkdir(parents=True, exist_ok=True)
        return self._folder / name

    @contextmanager
    def stage(self, doing: str) -> Iterator[None]:
        """Announce a piece of work that has no progress bar, and say so if it took long."""
        start = time.perf_counter()
        if self.progress:
            say(f"{doing} ...")
        yield
        if self.progress and (seconds := time.perf_counter() - start) >= 2:
            say(f"  took {seconds:.0f} s")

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
        """Write the report, and print its summary and the files written."""
        with self.stage("Writing the report"):
            self.report.write(self.path(_REPORT))
        if self.progress:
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
