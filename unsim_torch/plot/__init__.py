"""Plots, which need matplotlib. They take SI values, tensors included, and draw on `ax`."""

from unsim_torch.plot.charts import convergence, fundamental_diagram, observed_vs_fitted
from unsim_torch.plot.network import animation, network_map

__all__ = ["animation", "convergence", "fundamental_diagram", "network_map", "observed_vs_fitted"]
