"""What the plots share: axes, arrays and labels."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from unsim_torch.io._extras import require
from unsim_torch.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

PER_HOUR, PER_KM, MINUTE = 3600.0, 1000.0, 60.0
GREY, INK = "#b4bac4", "#1c2430"
WARM = ("#f6c453", "#ee7f2d", "#c62f3e", "#5c1349")
_MOST_NAMES = 28  # lines of small text that fit beside a plot

# Control characters, and the surrogates that stand for bytes of an unknown code page.
_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def axes(ax: "Axes | None") -> "Axes":
    """`ax`, or the axes of a new figure."""
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    return ax


def chart(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    """Axes with labels and a light grid."""
    ax = axes(ax)
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel), axisbelow=True)
    ax.grid(color="#e6e9ee")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def from_zero(ax: "Axes", *, legend: bool) -> "Axes":
    """Start both axes at 0, leaving room for what is drawn later."""
    ax.autoscale()
    ax.set_xlim(left=0, auto=None)
    ax.set_ylim(bottom=0, auto=None)
    if legend:
        ax.legend(frameon=False)
    return ax


def colours(*stops: str) -> "Colormap":
    """A colour map through equally spaced colours."""
    return require("matplotlib.colors", "plot").LinearSegmentedColormap.from_list("", stops)


def array(values: Any) -> np.ndarray:
    """Floats from a tensor on any device and in any graph, or from anything array-like."""
    if isinstance(values, torch.Tensor):
        return values.detach().cpu().double().numpy()
    if isinstance(values, list | tuple) and any(isinstance(x, torch.Tensor) for x in values):
        return np.array([array(x) for x in values])
    return np.asarray(values, dtype=float)


def one_run(result: Result) -> None:
    """Refuse a batch."""
    if batch := tuple(result.cum_in.shape[:-2]):
        raise ValueError(f"A plot shows one run, not a batch of {batch}. Pass one, as result[0].")


def printable(text: object) -> str:
    """Text that any terminal, font and encoder can take."""
    return _UNPRINTABLE.sub("\ufffd", str(text))


def shortened(name: str) -> str:
    """A name on one line, short enough to leave room for the plot."""
    name = name.replace("\n", " ")
    return name if len(name) <= 24 else name[:23] + "\u2026"


def name_places(ax: "Axes", places: np.ndarray, names: Sequence[str]) -> None:
    """Label the right axis at `places`, which rise. A name that would overlap is left out."""
    room, ticks, labels = (places[-1] - places[0]) / _MOST_NAMES, list[float](), []
    for place, name in zip(places, names, strict=True):
        if not ticks or place - ticks[-1] >= room:
            ticks.append(place)
            labels.append(literal(shortened(name)))
    ax.secondary_yaxis("right").set_ticks(ticks, labels, size=8)


def literal(text: object) -> str:
    """Text that matplotlib shows as it is, where `$` would start a formula."""
    return printable(text).replace("$", r"\$")


def legend_name(label: object) -> str | None:
    """A literal label that a legend shows, even if it starts with an underscore."""
    return None if label is None else " " * str(label).startswith("_") + literal(label)
