"""One self-contained HTML page: summary, warnings, and sections of tables, maps and plots."""

import base64
import hashlib
import importlib.util
import io
import shlex
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import resources
from typing import TYPE_CHECKING, Any, NamedTuple

from unsim_torch._core.errors import warn
from unsim_torch._core.files import FilePath, atomic
from unsim_torch.cli._report.text import LINK, TEXT, Clock, Columns, escape, table, tag

if TYPE_CHECKING:
    from matplotlib.axes import Axes

STYLE, SCRIPT = (
    resources.files(__package__).joinpath(name).read_text("utf-8")
    for name in ("report.css", "report.js")
)
_DIGEST = base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()
_POLICY = (
    f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{_DIGEST}'"
)
_NO_PLOTS = 'Plots need matplotlib. In a clone of unsim-torch, run: pip install ".[plot]"'


class _Plot(NamedTuple):
    title: str
    draw: Callable[["Axes"], object]
    note: str
    wide: bool


class Report:
    """Collects a job's findings. All text is escaped, and the page fetches nothing.

    Args:
        title: The heading.
        warned: The warnings. Read when the page is written, so it may still grow.

    Attributes:
        verdict: The paragraphs that open the page.
        figures: The summary.
        clock: How times are shown.
        streets: The street of each link or site that has one, which tables show beside it.
        coordinate_unit: Metres in a unit of the nodes' coordinates, if the format says.
    """

    def __init__(self, title: str, warned: Sequence[str] = ()) -> None:
        self.figures: dict[str, str] = {}
        self.verdict: list[str] = []
        self.clock = Clock()
        self.streets: dict[str, str] = {}
        self.coordinate_unit: float | None = None
        self._title, self._warnings = title, warned
        self._notes: list[str] = []
        self._sections: list[tuple[str, str, list[str | _Plot]]] = []
        self._has_maps = False

    def summary(self, figures: Mapping[str, str]) -> None:
        """Add headline figures, such as {"Total travel time": "120.5 veh h"}."""
        self.figures.update(figures)

    def note(self, text: str) -> None:
        """Add a paragraph under the heading."""
        self._notes.append(text)

    def section(self, title: str, text: str = "") -> None:
        """Start a section, which takes the tables, maps and plots that follow."""
        self._sections.append((title, text, []))

    def table(
        self,
        title: str,
        columns: Columns,
        rows: Iterable[Sequence[Any]],
        note: str = "",
        *,
        wide: bool = True,
    ) -> None:
        """Add a table. `columns` gives each heading its format."""
        if self.streets and next(iter(columns.values())) == LINK:
            rows = list(rows)
            if any(row[0] in self.streets for row in rows):
                columns = {next(iter(columns)): LINK, "Street": TEXT, **columns}
                rows = [(name, self.streets.get(name, ""), *rest) for name, *rest in rows]
        self._add(_figure(title, table(columns, rows), note, "wide" * wide))

    def command(self, words: Sequence[str]) -> None:
        """Add a command line, which wraps between its words."""
        line = " ".join(tag("span", shlex.quote(word)) for word in words)
        self._add(_figure("Command", f"<pre>{line}</pre>", "", "wide"))

    def map(self, title: str, drawing: str, note: str = "") -> None:
        """Add what `Network.draw` or `Network.draw_sites` made."""
        self._has_maps = True
        self._add(_figure(title, drawing, note, "map"))

    def plot(
        self, title: str, draw: Callable[["Axes"], object], note: str = "", *, wide: bool = False
    ) -> None:
        """Add a plot. `draw(ax)` runs when the page is written, if matplotlib is installed."""
        self._add(_Plot(title, draw, note, wide))

    def write(self, path: FilePath) -> None:
        """Write the page atomically."""
        can_plot = importlib.util.find_spec("matplotlib") is not None
        sections, contents = [], []
        for number, (title, text, blocks) in enumerate(self._sections, 1):  # drawing may warn
            if parts := [x if isinstance(x, str) else _drawn(x) for x in _usable(blocks, can_plot)]:
                contents.append(f'<a href="#part-{number}">{escape(title)}</a>')
                sections.append(
                    f'<h2 id="part-{number}">{escape(title)}</h2>{tag("p", text)}'
                    f'<div class="blocks">{"".join(parts)}</div>'
                )
        figures = (f"<div>{tag('dt', k)}{tag('dd', v)}</div>" for k, v in self.figures.items())
        items = "".join(tag("li", text) for text in self._warnings)
        verdict = "".join(tag("p", text) for text in self.verdict)
        page = [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"{tag('title', self._title)}<style>{STYLE}</style></head><body>",
            tag("h1", self._title),
            f'<div class="verdict">{verdict}</div>' * bool(verdict),
            *(tag("p", text) for text in self._notes),
            "" if can_plot else tag("p", _NO_PLOTS, "note"),
            f"<nav>{''.join(contents)}</nav>",
            f"<h2>Summary</h2><dl>{''.join(figures)}</dl>",
            "<h2>Warnings</h2>" + (f"<ul>{items}</ul>" if items else "<p>None.</p>"),
            *sections,
            f"<script>{SCRIPT}</script>" * self._has_maps,
            "</body></html>\n",
        ]
        with atomic(path) as temporary:
            temporary.write_text("\n".join(page), encoding="utf-8")

    def _add(self, block: str | _Plot) -> None:
        self._sections[-1][2].append(block)


def _usable(blocks: list[str | _Plot], can_plot: bool) -> list[str | _Plot]:
    return [block for block in blocks if can_plot or isinstance(block, str)]


def _figure(title: str, content: str, note: str, style: str) -> str:
    below = tag("p", note, "note") if note else ""
    return f'\n<figure class="{style}">{tag("figcaption", title)}{content}{below}</figure>'


def _drawn(plot: _Plot) -> str:
    # Without pyplot, so that no window opens and no global state changes.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4.2) if plot.wide else (6, 4.6), layout="constrained")
    image = io.BytesIO()
    try:
        plot.draw(figure.add_subplot())
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # one for each foreign letter
            figure.savefig(image, format="png", dpi=140, metadata={"Software": None})
    except ValueError as error:  # the results stand without this picture
        warn(f"The plot {plot.title!r} is left out: {error}")
        return ""
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    picture = f'<div class="scroll"><img alt="{escape(plot.title)}" src="{source}"></div>'
    return _figure(plot.title, picture, plot.note, "wide" * plot.wide)
