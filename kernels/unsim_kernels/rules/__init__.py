"""The routing rules, each one class. Importing a module here registers its rules in `RULES`."""

from unsim_kernels.rules.base import RULES, Rule, register, rules_that, setting
from unsim_kernels.rules.equilibrium import Equilibrium
from unsim_kernels.rules.fixed import FixedTurns
from unsim_kernels.rules.given import GivenRoutes
from unsim_kernels.rules.logit import LogitDUO
from unsim_kernels.rules.shortest import DUO, FreeFlowRoutes
from unsim_kernels.rules.smooth import SmoothDUO

__all__ = [
    "DUO",
    "RULES",
    "Equilibrium",
    "FixedTurns",
    "FreeFlowRoutes",
    "GivenRoutes",
    "LogitDUO",
    "Rule",
    "SmoothDUO",
    "register",
    "rules_that",
    "setting",
]
