"""Modules that produce inputs of the traffic layer."""

from unsim_torch.nn.demand import GravityDemand, LowRankDemand, MLPDemand
from unsim_torch.nn.demand_encoder import CountEncoder
from unsim_torch.nn.demand_factors import FactorDemand

__all__ = ["CountEncoder", "FactorDemand", "GravityDemand", "LowRankDemand", "MLPDemand"]
