"""One self-contained HTML page: summary, warnings, tables and plots."""

import base64
import html
import importlib.util
import io
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, NamedTuple

from unsim_torch._core.errors import warn
from unsim_torch._core.files import FilePath, atomic
from unsim_torch.plot._axes import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 200
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_NO_PLOTS = 'Plots need matplotlib. In a clone of unsim-torch, run: pip install ".[plot]"'
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 1120px; margin: 0 auto; padding: 16px 24px 48px; overflow-wrap: anywhere }
h1 { font-size: 26px; margin-bottom: 4px }
h2 { font-size: 18px; margin: 32px 0 12px; padding-bottom: 4px; border-bottom: 1px solid #d8dde5 }
dl, .plots { display: grid; gap: 12px; margin: 0 }
dl { grid-template-columns: repeat(auto-fill, minmax(240px, 1fr)) }
dl div { background: #f3f5f8; border-radius: 6px; padding: 10px 14px }
dt, .note { color: #556070; font-size: 13px }
dd { margin: 0; font-size: 17px; font-weight: 600 }
ul { background: #fff7e3; border-left: 4px solid #e0a010; margin: 0; padding: 10px 14px 10px 32px }
.plots { grid-template-columns: repeat(auto-fill, minmax(min(440px, 100%), 1fr)); gap: 24px }
figure { margin: 0 } figcaption { font-weight: 600 } img { width: 100% }
.wide { grid-column: 1 / -1 } .scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: break-word }
th, td { padding: 4px 14px; text-align: left; border-bottom: 1px solid #e6e9ee; max-width: 24em }
.number { text-align: right }
"""


class _Plot(NamedTuple):
    title: str
    draw: Callable[["Axes"], object]
    note: str
    wide: bool


class Report:
    """Collects a job's findings. All text is escaped, and the page runs and fetches nothing.

    Args:
        title: The heading.
        warned: The warnings. Read when the page is written, so it may still grow.
    """

    def __init__(self, title: str, warned: Sequence[str] = ()) -> None:
        self.figures: dict[str, str] = {}
        self._title, self._warnings = title, warned
        self._notes: list[str] = []
        self._plots: list[_Plot] = []
        self._tables: list[str] = []

    def summary(self, figures: Mapping[str, object]) -> None:
        """Add headline figures, such as {"Total travel time (veh h)": 120.5}."""
        self.figures.update({name: _shown(value) for name, value in figures.items()})

    def note(self, text: str) -> None:
        """Add a paragraph under the heading."""
        self._notes.append(text)

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Add a table. A long one is cut, and says so."""
        rows = iter(rows)
        shown = list(itertools.islice(rows, _MOST_ROWS))
        numeric = [any(isinstance(row[i], Real) for row in shown) for i in range(len(header))]

        def line(tag: str, cells: Sequence[object]) -> str:
            pairs = zip(cells, numeric, strict=True)
            return "<tr>" + "".join(_tag(tag, _shown(c), "number" * n) for c, n in pairs) + "</tr>"

        body = "\n".join([line("th", header), *(line("td", row) for row in shown)])
        more = sum(1 for _ in rows)
        cut = _tag("p", f"{more:,} more rows are not shown.", "note") if more else ""
        self._tables.append(
            f'{_tag("h2", title)}<div class="scroll"><table>{body}</table></div>{cut}'
        )

    def plot(
        self, title: str, draw: Callable[["Axes"], object], note: str = "", *, wide: bool = False
    ) -> None:
        """Add a plot. `draw(ax)` runs when the page is written, if matplotlib is installed."""
        self._plots.append(_Plot(title, draw, note, wide))

    def write(self, path: FilePath) -> None:
        """Write the page atomically."""
        plots = self._draw()  # first, since drawing may warn
        figures = (f"<div>{_tag('dt', k)}{_tag('dd', v)}</div>" for k, v in self.figures.items())
        items = "".join(_tag("li", text) for text in self._warnings)
        page = [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"{_tag('title', self._title)}<style>{_STYLE}</style></head><body>",
            _tag("h1", self._title),
            *(_tag("p", text) for text in self._notes),
            f"<h2>Summary</h2><dl>{''.join(figures)}</dl>",
            "<h2>Warnings</h2>" + (f"<ul>{items}</ul>" if items else "<p>None.</p>"),
            plots,
            *self._tables,
            "</body></html>\n",
        ]
        with atomic(path) as temporary:
            temporary.write_text("\n".join(page), encoding="utf-8")

    def _draw(self) -> str:
        if not self._plots:
            return ""
        if importlib.util.find_spec("matplotlib") is None:
            return "<h2>Plots</h2>" + _tag("p", _NO_PLOTS)
        return f'<h2>Plots</h2><div class="plots">{"".join(map(_figure, self._plots))}</div>'


def _figure(plot: _Plot) -> str:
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
    return (
        f'<figure class="{"wide" * plot.wide}">{_tag("figcaption", plot.title)}'
        f'<img alt="{_escape(plot.title)}" src="{source}">{_tag("p", plot.note, "note")}</figure>'
    )


def _shown(value: object) -> str:
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, Real):
        number = float(value) + 0.0
        if math.isnan(number):
            return ""
        return f"{number:,.0f}" if abs(number) >= 1000 else f"{number:.4g}"
    return "" if value is None else str(value)


def _escape(text: str) -> str:
    return html.escape(printable(text))


def _tag(name: str, text: str, style: str = "") -> str:
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{_escape(text)}</{name}>"
