"""No route choice at all."""

from dataclasses import dataclass

from unsim_kernels.rules.base import Rule, register


@register("fixed-turns")
@dataclass(frozen=True)
class FixedTurns(Rule):
    """Traffic splits by the input `turning_fraction`, and carries no destinations."""

    inputs = ("turning_fraction",)
    has_destinations = False
    has_gradient = False
    reacts = False
