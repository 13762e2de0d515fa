"""Fitting functions: thin loops over the modules in `nn` and the losses in `losses`."""

from unsim_torch.fit._loop import History, minimize
from unsim_torch.fit._spsa import spsa

__all__ = ["History", "minimize", "spsa"]
