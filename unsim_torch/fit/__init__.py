"""Fitting functions: thin loops over the modules in `nn` and the losses in `losses`."""

from unsim_torch.fit._loop import History, minimize
from unsim_torch.fit._spsa import spsa
from unsim_torch.fit.demand import DemandEstimate, estimate_od
from unsim_torch.fit.demand_encoder import EncoderFit, fit_encoder
from unsim_torch.fit.demand_ensemble import DemandEnsemble, estimate_od_ensemble

__all__ = [
    "DemandEnsemble",
    "DemandEstimate",
    "EncoderFit",
    "History",
    "estimate_od",
    "estimate_od_ensemble",
    "fit_encoder",
    "minimize",
    "spsa",
]
