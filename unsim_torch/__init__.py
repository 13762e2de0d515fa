"""A differentiable network traffic simulator as a PyTorch layer."""

from unsim_torch import _loading, _moved, datasets, fit, io, losses, nn, plot, synthetic
from unsim_torch._core.errors import TrafficWarning
from unsim_torch._core.records import Phase
from unsim_torch.diagram import Diagram
from unsim_torch.fit import calibrate_fd, estimate_od, optimize_signals, optimize_tolls
from unsim_torch.io import (
    load_scenario,
    read_counts,
    read_gmns,
    read_sumo,
    read_tntp,
    save_scenario,
)
from unsim_torch.layer import TrafficLayer
from unsim_torch.observations import Observations, Site
from unsim_torch.result import Result
from unsim_torch.routing import (
    DUO,
    Equilibrium,
    FixedTurns,
    FreeFlowRoutes,
    GivenRoutes,
    LogitDUO,
    SmoothDUO,
)
from unsim_torch.scenario import Scenario
from unsim_torch.state import State
from unsim_torch.trend import Trend, gradient_trend
from unsim_torch.windows import Window, Windows

__all__ = [
    "DUO",
    "Diagram",
    "Equilibrium",
    "FixedTurns",
    "FreeFlowRoutes",
    "GivenRoutes",
    "LogitDUO",
    "Observations",
    "Phase",
    "Result",
    "Scenario",
    "Site",
    "SmoothDUO",
    "State",
    "TrafficLayer",
    "TrafficWarning",
    "Trend",
    "Window",
    "Windows",
    "calibrate_fd",
    "datasets",
    "estimate_od",
    "fit",
    "gradient_trend",
    "io",
    "load_scenario",
    "losses",
    "nn",
    "optimize_signals",
    "optimize_tolls",
    "plot",
    "read_counts",
    "read_gmns",
    "read_sumo",
    "read_tntp",
    "save_scenario",
    "synthetic",
]

_moved.install()
_loading.allow()
