"""Route choice by the time that a trip will take, and not by the traffic of the moment."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

from unsim_kernels.rules.base import Rule, interval_setting, register, setting
from unsim_kernels.rules.smooth import SmoothDUO

_WIDEST_BAND = 10.0  # s
_BANDS_PER_INTERVAL = 6


@register("equilibrium")
@dataclass(frozen=True)
class Equilibrium(Rule):
    """Dynamic user equilibrium: no driver could have lowered the trip's cost by another route.

    The layer loads the network repeatedly, and differentiates the solution implicitly. The layer
    also fills in the settings left as `None`, and `layer.routing` shows the values.

    Args:
        band: The routes in use may differ by this much at a node (s), which keeps gradients finite
            where they tie. By default a sixth of the interval, and at most 10 s.
        iterations: The most loadings of one call.
        gap: Stop at this relative gap, and warn if it is not reached. By default the solver stops
            at 0.0002, and warns above 0.005.
        interval: Time for which shares hold (s). By default as for `SmoothDUO`.
        terms: The most terms of the gradient's series. Each costs one reverse of a loading.
    """

    band: float | None = setting(None, "by how much routes in use may differ", "positive", "s")
    iterations: int = setting(100, "most loadings of the network", int)
    _: KW_ONLY
    gap: float | None = setting(None, "relative gap at which to stop", "fraction")
    interval: float | None = interval_setting(None)
    terms: int = setting(40, "terms of the gradient's series", int)

    is_iterated = True
    least_claim = 0.1

    def for_trips(self, trip_time: Callable[[], float], dt: float) -> Self:
        interval = self.interval or SmoothDUO().for_trips(trip_time, dt).interval
        assert interval is not None
        band = float(f"{min(max(interval, dt) / _BANDS_PER_INTERVAL, _WIDEST_BAND):.3g}")
        return replace(self, band=self.band or band, interval=interval)

    def static(self) -> Self:
        """Also reset the solver's settings, which do not affect the compiled code."""
        return replace(Rule.static(replace(self, gap=0.0)), iterations=1, terms=1)
