"""Plots, which need matplotlib. They take SI values, tensors included, and draw on `ax`."""

from unsim_torch.plot.charts import convergence, fundamental_diagram, observed_vs_fitted
from unsim_torch.plot.network import animation, network_map
from unsim_torch.plot.traffic import cumulative_curves, macroscopic_diagram, time_space

__all__ = [
    "animation",
    "convergence",
    "cumulative_curves",
    "fundamental_diagram",
    "macroscopic_diagram",
    "network_map",
    "observed_vs_fitted",
    "time_space",
]
