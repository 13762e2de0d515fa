"""The unknowns of a demand fit: factors on a prior demand, or a neural network that gives them."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unsim_torch.fit.od.capacities import Capacities
from unsim_torch.fit.terms import Prior
from unsim_torch.nn.demand_encoder import CountEncoder
from unsim_torch.nn.demand_factors import FactorDemand


class Proposal(NamedTuple):
    """The demand and capacities that the unknowns return when called with counts (..., rows).

    Attributes:
        demand: (..., OD pairs or routes, periods), veh/s.
        cost: (...), twice the negative log prior of the demand.
        layer: The index in `Problem.layers` of the layer that simulates the demand.
        looseness: The factor on the prior standard deviations of the OD pattern.
        roads: The capacities, if they are learned.
        by_route: Whether the rows of `demand` are routes.
        carries_routes: Whether the next proposal is for the same days, so that its equilibrium can
            be warm-started from this proposal's routes.
    """

    demand: Tensor
    cost: Tensor
    layer: int = 0
    looseness: float = 1.0
    roads: Capacities | None = None
    by_route: bool = False
    carries_routes: bool = False


class Unknowns(nn.Module):
    """Factors on a prior demand. Choices made before the descent are buffers, so they are saved.

    Attributes:
        demand: The factors.
        roads: The capacities, if they are learned.
        centre: The prior mean of the scores, which are the log factors over their spreads.
        precision: (scores,) the prior precision (inverse variance) of each score.
        looseness: The factor on the OD pattern's standard deviations. `precision` includes it.
        choice: The index in `Problem.layers` of the layer that simulates the demand.
    """

    centre: Tensor
    precision: Tensor
    looseness: Tensor
    choice: Tensor

    def __init__(self, demand: FactorDemand, roads: Capacities | None) -> None:
        super().__init__()
        scores = demand.scores.detach()
        self.demand, self.roads = demand, roads
        self.register_buffer("centre", torch.zeros_like(scores))
        self.register_buffer("precision", scores.new_ones(scores.shape[-1]))
        self.register_buffer("looseness", scores.new_ones(()))
        self.register_buffer("choice", torch.tensor(0))

    def forward(self, _: Tensor) -> Proposal:
        cost = Prior(self.centre, self.precision).cost(self.demand.scores)
        chosen = int(self.choice), float(self.looseness), self.roads
        return Proposal(self.demand(), cost, *chosen, self.demand.by_route, carries_routes=True)


def encoded(encoder: CountEncoder, counts: Tensor) -> Proposal:
    """The demand of each day, as `encoder` reads it from the day's counts."""
    scores = encoder.encode(counts)
    return Proposal(encoder.decode(scores), scores.square().sum(-1))
