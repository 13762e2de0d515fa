"""Fundamental diagrams from link features, valid whatever values the parameters take."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from unsim_torch._core.errors import number
from unsim_torch.diagram import Diagram
from unsim_torch.scenario import Scenario

# The bounds keep neighbouring vertices far enough apart for float32 to see each bend.
_WIDEST_SPREAD = 100.0
_MOST_PIECES = 8
_EVEN_SHARE = 0.1  # of a side's flow range is split evenly, so that no piece vanishes
_STRAIGHTEST = 0.98  # a piece's slope over that of its outer neighbour
_FLATTEST = 0.1  # the slope next to the apex over the side's steepest; slow waves also cost time
_FASTEST_BACKWARD = 5.0  # times the free-flow speed


def link_features(scenario: Scenario) -> Tensor:
    """(links, 4): logarithms of lanes, free-flow speed, and capacity and jam density per lane.

    Each is relative to a fixed, ordinary road, so they mean the same on every network.
    """
    rows = [
        (
            x.lanes / 2,
            x.free_flow_speed / 20,
            x.capacity / x.lanes / 0.5,
            x.jam_density / x.lanes / 0.15,
        )
        for x in map(scenario.link, scenario.links)
    ]
    return torch.tensor(rows).reshape(-1, 4).log()


class ConcaveDiagram(nn.Module):
    """A network from link features to piecewise-linear diagrams that are concave by construction.

    It scales the free-flow speed, capacity and mean backward wave speed of `base`, and bends each
    side of that triangle. Untrained, it keeps those three values and bends a little.

    Args:
        base: A scenario, or a `Diagram` for each link or one for all.
        features: The number of features of a link. With 0, all links share one correction.
        hidden: Widths of the hidden layers. With `()` the correction is linear in the features.
        pieces: Straight pieces on the free-flow side and on the congested side, 1 to 8 each.
        spread: The three values stay within this factor of the base's.
    """

    base: Tensor

    def __init__(
        self,
        base: Scenario | Diagram,
        features: int = 0,
        hidden: Sequence[int] = (16,),
        *,
        pieces: tuple[int, int] = (3, 2),
        spread: float = 4.0,
    ) -> None:
        super().__init__()
        if len(pieces) != 2 or any(count not in range(1, _MOST_PIECES + 1) for count in pieces):
            raise ValueError(
                f"pieces must be two whole numbers from 1 to {_MOST_PIECES}, got {pieces!r}."
            )
        if not 1 < number("spread", spread) <= _WIDEST_SPREAD:
            raise ValueError(
                f"spread must be above 1 and at most {_WIDEST_SPREAD:g}, got {spread}."
            )
        if features < 0 or any(width < 1 for width in hidden):
            raise ValueError(
                f"features must be 0 or more and hidden widths 1 or more, got {features}, {hidden}."
            )
        self.features, self.pieces, self.spread = features, tuple(map(int, pieces)), float(spread)
        self.register_buffer("base", _corners(base))
        widths = [features, *hidden] if features else [0]
        layers = [(nn.Linear(*pair), nn.Tanh()) for pair in itertools.pairwise(widths)]
        self.body = nn.Sequential(*itertools.chain(*layers))
        outputs = 3 + 2 * (sum(self.pieces) - 2)
        self.weight = nn.Parameter(torch.zeros(widths[-1], outputs))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(
        self, features: Tensor | None = None, base: Scenario | Diagram | None = None
    ) -> Diagram:
        """The diagrams, (..., links, vertices), to pass to a layer as `diagram=`.

        Args:
            features: (..., links, features), of order 1.
            base: In place of the module's own, to apply what was learned to other links.
        """
        corners = self.base if base is None else _corners(base).to(self.base)
        raw = self._raw(features, corners)
        raw = raw.to(torch.promote_types(raw.dtype, torch.float32))
        limit, (rising, falling) = math.log(self.spread), self.pieces
        speed, capacity, wave = (corners * (limit * (raw[..., :3] / limit).tanh()).exp()).split(
            1, -1
        )
        wave = torch.minimum(wave, _FASTEST_BACKWARD * speed)

        free, congested = raw[..., 3:].split([2 * rising - 2, 2 * falling - 2], -1)
        share, pace = _side(free)
        flow = share.cumsum(-1)
        density = capacity / speed * (share * pace).cumsum(-1)
        share, pace = (part.flip(-1) for part in _side(congested))
        run = (share * pace).cumsum(-1)
        density = torch.cat(
            [density, density[..., -1:] + capacity / wave * run / run[..., -1:]], -1
        )
        drop = share.cumsum(-1)
        flow = torch.cat([flow / flow[..., -1:], 1 - drop / drop[..., -1:]], -1)
        return Diagram(density, capacity * flow, rising - 1)

    def extra_repr(self) -> str:
        return f"features={self.features}, pieces={self.pieces}, spread={self.spread:g}"

    def _raw(self, features: Any, corners: Tensor) -> Tensor:
        if features is None and not self.features:
            return self.bias
        shape = None if features is None else tuple(torch.as_tensor(features).shape)
        links = corners.shape[-2]
        if not shape or len(shape) < 2 or shape[-1] != self.features or links not in (1, shape[-2]):
            raise ValueError(
                f"features must have shape ({'links' if links == 1 else links}, {self.features}), "
                f"that is (links, features), after any batch axes; got {shape}."
            )
        features = torch.as_tensor(features).to(self.bias)
        if not features.isfinite().all():
            *_, link, column = (~features.isfinite()).nonzero()[0].tolist()
            raise ValueError(f"Feature {column} of link {link} is not finite. Fill it in.")
        return self.body(features) @ self.weight + self.bias


class TriangularDiagram(ConcaveDiagram):
    """A network from link features to triangles that are always valid. Untrained, it is `base`.

    It is `ConcaveDiagram` with one piece on each side, and has the same arguments.
    """

    def __init__(
        self,
        base: Scenario | Diagram,
        features: int = 0,
        hidden: Sequence[int] = (16,),
        *,
        spread: float = 4.0,
    ) -> None:
        super().__init__(base, features, hidden, pieces=(1, 1), spread=spread)


def _side(raw: Tensor) -> tuple[Tensor, Tensor]:
    """From the foot of one side to the apex: each piece's share of the flow, and relative pace."""
    bends = raw.shape[-1] // 2
    first = raw.new_zeros(*raw.shape[:-1], 1)
    weight = torch.cat([first, 8 * (raw[..., :bends] / 4).tanh()], -1).softmax(-1)
    sharpest = _FLATTEST ** (1 / max(bends, 1))
    ratio = sharpest + (_STRAIGHTEST - sharpest) * (1 - 2 * raw[..., bends:]).sigmoid()
    pace = torch.cat([first + 1, 1 / ratio], -1).cumprod(-1)
    return (1 - _EVEN_SHARE) * weight + _EVEN_SHARE / (bends + 1), pace


def _corners(base: Scenario | Diagram) -> Tensor:
    """Free-flow speed, capacity and mean backward wave speed: (..., links, 3)."""
    if isinstance(base, Scenario):
        rows = [(x.free_flow_speed, x.capacity, x.jam_density) for x in map(base.link, base.links)]
        base = Diagram.triangle(*torch.tensor(rows, dtype=torch.float64).reshape(-1, 3).T)
    if not isinstance(base, Diagram):
        raise TypeError(f"base must be a Scenario or a Diagram, got {type(base).__name__}.")
    wave = base.capacity / (base.jam_density - base.density[..., base.apex])
    corners = torch.atleast_2d(torch.stack([base.free_flow_speed, base.capacity, wave], -1))
    if not (corners.numel() and ((corners > 0) & corners.isfinite()).all()):
        raise ValueError(
            "base needs at least one link, each with a positive speed and a positive capacity "
            "below speed times jam density."
        )
    return corners.detach().to(torch.get_default_dtype())
