"""Modules that produce inputs of the traffic layer."""

from unsim_torch.nn.control import ControlTask
from unsim_torch.nn.corridor_forecaster import CorridorForecaster
from unsim_torch.nn.demand import GravityDemand, LowRankDemand, MLPDemand
from unsim_torch.nn.demand_encoder import CountEncoder
from unsim_torch.nn.demand_factors import FactorDemand
from unsim_torch.nn.diagrams import ConcaveDiagram, TriangularDiagram, link_features
from unsim_torch.nn.forecast import DemandForecaster, ReadingForecaster
from unsim_torch.nn.graph import GraphTensors, graph_tensors
from unsim_torch.nn.signals import SignalTiming
from unsim_torch.nn.state_encoder import StateEncoder

__all__ = [
    "ConcaveDiagram",
    "ControlTask",
    "CorridorForecaster",
    "CountEncoder",
    "DemandForecaster",
    "FactorDemand",
    "GraphTensors",
    "GravityDemand",
    "LowRankDemand",
    "MLPDemand",
    "ReadingForecaster",
    "SignalTiming",
    "StateEncoder",
    "TriangularDiagram",
    "graph_tensors",
    "link_features",
]
