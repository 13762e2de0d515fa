"""Modules that produce inputs of the traffic layer."""

from unsim_torch.nn.demand import GravityDemand, LowRankDemand, MLPDemand
from unsim_torch.nn.demand_encoder import CountEncoder
from unsim_torch.nn.demand_factors import FactorDemand
from unsim_torch.nn.diagrams import ConcaveDiagram, TriangularDiagram, link_features
from unsim_torch.nn.forecast import DemandForecaster, ReadingForecaster
from unsim_torch.nn.signals import SignalTiming
from unsim_torch.nn.state_encoder import StateEncoder

__all__ = [
    "ConcaveDiagram",
    "CountEncoder",
    "DemandForecaster",
    "FactorDemand",
    "GravityDemand",
    "LowRankDemand",
    "MLPDemand",
    "ReadingForecaster",
    "SignalTiming",
    "StateEncoder",
    "TriangularDiagram",
    "link_features",
]
