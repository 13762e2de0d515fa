"""Fitting functions: thin loops over the modules in `nn` and the losses in `losses`."""

from unsim_torch.fit.corridor import CorridorFit, calibrate_fd
from unsim_torch.fit.corridor_model import Corridor
from unsim_torch.fit.demand import DemandEstimate, estimate_od
from unsim_torch.fit.demand_encoder import EncoderFit, fit_encoder
from unsim_torch.fit.demand_ensemble import DemandEnsemble, estimate_od_ensemble
from unsim_torch.fit.diagram import fit_diagram
from unsim_torch.fit.forecaster import ForecastFit, fit_forecaster
from unsim_torch.fit.od.cross_validation import CrossValidation
from unsim_torch.fit.signals import SignalFit, optimize_signals
from unsim_torch.fit.solve.adam import minimize
from unsim_torch.fit.solve.loop import History
from unsim_torch.fit.solve.spsa import spsa
from unsim_torch.fit.tolls import TollFit, optimize_tolls

__all__ = [
    "Corridor",
    "CorridorFit",
    "CrossValidation",
    "DemandEnsemble",
    "DemandEstimate",
    "EncoderFit",
    "ForecastFit",
    "History",
    "SignalFit",
    "TollFit",
    "calibrate_fd",
    "estimate_od",
    "estimate_od_ensemble",
    "fit_diagram",
    "fit_encoder",
    "fit_forecaster",
    "minimize",
    "optimize_signals",
    "optimize_tolls",
    "spsa",
]
