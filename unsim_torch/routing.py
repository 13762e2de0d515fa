"""Route choice rules. `docs/model.md` has their equations, and `unsim_kernels.rules` their code."""

from typing import Literal

from unsim_kernels.rules import (
    DUO,
    RULES,
    Equilibrium,
    FixedTurns,
    FreeFlowRoutes,
    GivenRoutes,
    LogitDUO,
    Rule,
    SmoothDUO,
)

__all__ = [
    "DUO",
    "Equilibrium",
    "FixedTurns",
    "FreeFlowRoutes",
    "GivenRoutes",
    "LogitDUO",
    "Routing",
    "SmoothDUO",
    "TravelTime",
]

Routing = Rule
TravelTime = Literal["average", "segments"]

for _rule in RULES.values():  # Pickles then name this public module.
    if globals().get(_rule.__name__) is _rule:
        _rule.__module__ = __name__
