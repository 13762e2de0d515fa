"""Modules that produce inputs of the traffic layer."""

from unsim_torch.nn.demand import GravityDemand, LowRankDemand, MLPDemand
from unsim_torch.nn.demand_encoder import CountEncoder
from unsim_torch.nn.demand_factors import FactorDemand
from unsim_torch.nn.diagrams import ConcaveDiagram, TriangularDiagram, link_features

__all__ = [
    "ConcaveDiagram",
    "CountEncoder",
    "FactorDemand",
    "GravityDemand",
    "LowRankDemand",
    "MLPDemand",
    "TriangularDiagram",
    "link_features",
]
