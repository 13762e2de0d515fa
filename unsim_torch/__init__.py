"""A differentiable network traffic simulator as a PyTorch layer."""

from unsim_torch._errors import TrafficWarning
from unsim_torch.scenario import Scenario

__all__ = [
    "Scenario",
    "TrafficWarning",
]
