"""Maps as inline SVG, in which every link and detector carries its id."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unsim_torch.cli._report.page import Report
from unsim_torch.cli._report.text import escape, round_up, shown
from unsim_torch.observations import Site
from unsim_torch.plot import _layout
from unsim_torch.plot._axes import WARM
from unsim_torch.scenario import Scenario

RISING = ("#aab4c3", *WARM)
_DIVERGING = ("#1f5fa8", "#7fb0dd", RISING[0], WARM[1], WARM[-1])
_ROUNDING = 1e-4  # The relative error that rounding may leave in a measured value.
_NO_VALUE = "#d3d8df"
_WIDTH, _LOWEST, _MARGIN = 600, 200, 22  # of the drawing, in its own units
_GAP = 1.4  # between the two directions of a road, in pen widths
_SHORTEST_BAR = 50  # in the drawing's units
_FEW = 30  # links, up to which a map starts with labels
_TOOLS = (
    '<div class="tools" hidden><input type="search" placeholder="Find an id or street" '
    'aria-label="Find an id or street"><button class="in" aria-label="Zoom in">+</button>'
    '<button class="out" aria-label="Zoom out">&minus;</button><button class="all">All</button>'
    '<button class="big">Enlarge</button><label><input type="checkbox"{}> Labels</label></div>'
)


class Scale(NamedTuple):
    """Five classes of values between four `edges`. Heavier classes are thicker, and on top."""

    edges: Sequence[float]
    style: str = ",g"
    colours: Sequence[str] = RISING
    weights: Sequence[float] = (0.7, 0.85, 1.0, 1.15, 1.3)

    @classmethod
    def rising(cls, values: np.ndarray, least: float) -> "Scale":
        """A scale with round edges from `least` up, whose top class holds a few links."""
        large = values[values >= least]
        top = np.quantile(large, 0.95) if len(large) else least
        ladder = (least * x * 10**power for power in itertools.count() for x in (1, 2, 5))
        edges = list(itertools.islice(ladder, 4))
        edges += itertools.takewhile(lambda edge: edge <= top, ladder)
        return cls(edges[-4:], ",.12g")

    @classmethod
    def even(cls, values: np.ndarray) -> "Scale":
        """A scale with round, evenly spaced edges at least 1 apart, over the bulk of the values."""
        low, high = np.quantile(values[values >= 1], (0.1, 0.9)) if (values >= 1).any() else (1, 1)
        step = round_up(max((high - low) / 5, high / 10, 1))
        first = max(round((low + high) / 2 / step - 1.5), 1)
        return cls([step * n for n in range(first, first + 4)], ",.0f")

    @classmethod
    def diverging(cls, values: np.ndarray, least: float) -> "Scale":
        """For differences: blue below zero, red above, and grey within round edges of it."""
        large = abs(values[abs(values) >= least])
        outer = round_up(max(np.quantile(large, 0.8) / 2 if len(large) else 0, 5 * least))
        edges = [-outer, -outer / 5, outer / 5, outer]
        return cls(edges, "+,.12g", _DIVERGING, (1.3, 1.0, 0.7, 1.0, 1.3))

    def reversed(self) -> "Scale":
        """The reversed scale, which emphasises low values."""
        return self._replace(colours=self.colours[::-1], weights=self.weights[::-1])

    def classes(self, values: np.ndarray) -> np.ndarray:
        """Each value's class, or -1 for NaN."""
        # A speed limit is often a class's lower edge, and a free-flow speed may round below it.
        lifted = np.where(values > 0, values * (1 + _ROUNDING), values)
        return np.where(np.isnan(values), -1, np.searchsorted(self.edges, lifted, side="right"))

    def legend(self, classes: np.ndarray, missing: str) -> str:
        edges = [shown(edge, self.style) for edge in self.edges]
        between = (f"{low} to {high}" for low, high in itertools.pairwise(edges))
        names = [missing, f"under {edges[0]}", *between, f"{edges[-1]} or more"]
        counts = np.bincount(classes + 1, minlength=len(names))
        keys = [
            f'<span><i style="background:{colour}"></i>{escape(name)} ({count:,})</span>'
            for colour, name, count in zip((_NO_VALUE, *self.colours), names, counts, strict=True)
        ]
        return f'<div class="legend">{"".join(keys[1:] + keys[:1] * bool(counts[0]))}</div>'


class Marker(NamedTuple):
    """A counting site, with the value that colours it and the text that describes it."""

    name: str
    site: Site
    value: float
    text: str
    square: bool


class Network:
    """A scenario laid out once, for any number of maps. Traffic keeps to the right."""

    def __init__(self, scenario: Scenario, report: Report) -> None:
        self._scenario, self._streets = scenario, report.streets
        xy, self._made_up = _layout.positions(scenario)
        ends = _layout.link_ends(scenario)
        used = xy[ends.ravel()]
        size = np.ptp(used, axis=0)
        zoom = (_WIDTH - 2 * _MARGIN) / (size.max() or 1)
        self._height = max(math.ceil(size[1] * zoom) + 2 * _MARGIN, _LOWEST)
        centre = used.min(axis=0) + size / 2
        self._nodes = (xy - centre) * (zoom, -zoom) + (_WIDTH / 2, self._height / 2)
        self._lines = self._nodes[ends]
        self._sides = (_layout.segments(xy, ends, 1.0) - xy[ends])[:, 0] * (_GAP, -_GAP)
        unit = None if self._made_up else report.coordinate_unit or _layout.unit(scenario, xy)
        self._bar = _scale_bar(unit / zoom, self._height) if unit else ""
        self._pen = round(float(np.clip(70 / math.sqrt(len(ends)), 1.1, 4.5)), 1)

    def draw(self, values: np.ndarray, scale: Scale, texts: Sequence[str], missing: str) -> str:
        """Links coloured by `values` (links,), and described by `texts`. NaN means `missing`."""
        classes, lines = scale.classes(values), self._links(texts)
        groups = [_group(_NO_VALUE, 0.5, lines[classes == -1])]
        for kind in np.argsort(scale.weights, kind="stable"):
            groups.append(_group(scale.colours[kind], scale.weights[kind], lines[classes == kind]))
        return self._frame(groups, scale.legend(classes, missing))

    def draw_sites(self, markers: Sequence[Marker], scale: Scale) -> str:
        """Markers on a grey network."""
        classes = scale.classes(np.array([marker.value for marker in markers]))
        dots = np.array([self._dot(marker) for marker in markers], dtype=object)
        groups = [_group(_NO_VALUE, 0.7, self._links([""] * len(self._lines)))]
        size = float(np.clip(90 / math.sqrt(len(markers)), 4, 10))
        for kind in [-1, *np.argsort(scale.weights, kind="stable")]:
            colour = (*scale.colours, _NO_VALUE)[kind]
            groups.append(_group(colour, size, dots[classes == kind], fixed=True))
        return self._frame(groups, scale.legend(classes, "no traffic"))

    def _links(self, texts: Sequence[str]) -> np.ndarray:
        links = map(self._scenario.link, self._scenario.links)
        return np.array(
            [
                self._line(x.name, f"from {x.from_node} to {x.to_node}. {text}", line, side)
                for x, text, line, side in zip(links, texts, self._lines, self._sides, strict=True)
            ],
            dtype=object,
        )

    def _dot(self, marker: Marker) -> str:
        """A site lies at the mean of the places that it counts."""
        site, scenario = marker.site, self._scenario
        stops = [(link, 0.35) for link in site.entering] + [(link, 0.65) for link in site.leaving]
        stops += [stop for turn in site.turns for stop in zip(turn, (0.7, 0.3), strict=True)]
        rows = [scenario.link_index(link) for link, _ in stops]
        along = np.array([share for _, share in stops])[:, None]
        nodes = [scenario.node_index(node) for node in (*site.origins, *site.destinations)]
        on_links = (1 - along) * self._lines[rows, 0] + along * self._lines[rows, 1]
        point = np.concatenate([on_links, self._nodes[nodes]]).mean(axis=0)
        side = 2 * self._sides[rows[0]] if len(rows) == 1 else np.zeros(2)
        style = ' class="square"' * marker.square
        return self._line(marker.name, marker.text, np.array([point, point]), side, style)

    def _line(
        self, name: str, text: str, ends: np.ndarray, side: np.ndarray, style: str = ""
    ) -> str:
        x1, y1, x2, y2 = (ends + self._pen * side).ravel().tolist()
        aside = f' data-side="{side[0]:z.3f} {side[1]:z.3f}"' if side.any() else ""
        title = f"{name}: {text}"
        if street := self._streets.get(name):
            title, style = f"{name} ({street}): {text}", f'{style} data-street="{escape(street)}"'
        return (
            f'<line x1="{x1:.2f}" y1="{y1:.2f}" x2="{x2:.2f}" y2="{y2:.2f}"{aside}{style} '
            f'data-id="{escape(name)}"><title>{escape(title.rstrip())}</title></line>\n'
        )

    def _frame(self, groups: list[str], legend: str) -> str:
        made_up = '<p class="note">No coordinates: laid out by link lengths.</p>' * self._made_up
        return (
            _TOOLS.format(" checked" * (len(self._lines) <= _FEW))
            + f'<svg viewBox="0 0 {_WIDTH} {self._height}" data-pen="{self._pen}" '
            + f'style="--pen:{self._pen}px"><path class="halo"/>{"".join(groups)}'
            + f'{self._bar}<g class="over"></g></svg>'
            + f'{legend}<p class="readout" aria-live="polite"></p>{made_up}'
        )


def _scale_bar(unit: float, height: int) -> str:
    """A bar of a round length in the lower left corner. A unit of the drawing is `unit` m."""
    metres = round_up(_SHORTEST_BAR * unit)
    label = f"{metres:g} m" if metres < 1000 else f"{metres / 1000:g} km"
    return (
        f'<g class="bar" data-metres="{unit:.6g}" transform="translate(10 {height - 7})">'
        f'<path d="M0 -4v4h{metres / unit:.2f}v-4"/>'
        f'<text x="5" y="-4" font-size="11">{label}</text></g>'
    )


def _group(colour: str, weight: float, lines: np.ndarray, *, fixed: bool = False) -> str:
    """Lines of `weight` pen widths, or of that `fixed` width at any zoom."""
    width = f"stroke-width:{weight:.1f}px" if fixed else f"--weight:{weight}"
    return f'<g stroke="{colour}" style="{width}">{"".join(lines)}</g>'
