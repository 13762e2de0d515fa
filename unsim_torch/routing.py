"""Route choice rules. `docs/model.md` has their equations."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

from unsim_torch._core.errors import number, unknown

TravelTime = Literal["average", "segments"]


@dataclass(frozen=True)
class LogitDUO:
    """At each node, a logit choice among the outlinks by instantaneous cost to the destination.

    Args:
        scale: Sensitivity to cost (1/s). The default of the input `logit_scale`.
        interval: Time between route updates (s).
        travel_time: A link's time from its "average" density, or summed over five "segments".
        feedback: From 0 to 1, scales the gradient from link occupancy into route costs. The
            simulation is the same for any value, and only 1 gives the exact gradient.
        loop_free: Consider only outlinks that lead closer to the destination.
    """

    scale: float = 0.1
    interval: float = 300.0
    travel_time: TravelTime = "average"
    _: KW_ONLY
    feedback: float = 1.0
    loop_free: bool = False

    def __post_init__(self) -> None:
        number("LogitDUO's scale (1/s)", self.scale, positive=True)
        if number("LogitDUO's feedback", self.feedback, least=0) > 1:
            raise ValueError(f"LogitDUO's feedback must be from 0 to 1, got {self.feedback}.")
        _check_updates(self)


@dataclass(frozen=True)
class DUO:
    """Everybody takes the instantaneous shortest path. Tolls act, but have a zero gradient.

    Args:
        interval: Time between route updates (s).
        travel_time: As for `LogitDUO`.
    """

    interval: float = 300.0
    travel_time: TravelTime = "average"

    def __post_init__(self) -> None:
        _check_updates(self)


@dataclass(frozen=True)
class FreeFlowRoutes:
    """Everybody keeps to the path that is fastest on the empty network."""


@dataclass(frozen=True)
class FixedTurns:
    """Traffic splits by the input `turning_fraction`, and carries no destinations."""


Routing = LogitDUO | DUO | FreeFlowRoutes | FixedTurns


def _check_updates(routing: LogitDUO | DUO) -> None:
    number(f"{type(routing).__name__}'s interval (s)", routing.interval, positive=True)
    if routing.travel_time not in ("average", "segments"):
        raise unknown("travel_time", routing.travel_time, ["average", "segments"])
