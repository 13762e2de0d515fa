"""What a fit of demand changes: factors on a prior, or a network that gives such factors."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unsim_torch.fit.od.capacities import Capacities
from unsim_torch.fit.terms import Prior
from unsim_torch.nn.demand_encoder import CountEncoder
from unsim_torch.nn.demand_factors import FactorDemand


class Proposal(NamedTuple):
    """What unknowns stand for now. They are called with the observed counts (..., rows).

    Attributes:
        demand: (..., OD pairs or routes, periods), veh/s.
        cost: (...), under the prior.
        layer: The position of the layer that simulates it.
        looseness: Of that prior.
        roads: The capacities, if they are learned.
        by_route: Whether the rows of `demand` are routes.
        carries_routes: Whether the next proposal is of the same days, so that an equilibrium can
            go on from this one's routes.
    """

    demand: Tensor
    cost: Tensor
    layer: int = 0
    looseness: float = 1.0
    roads: Capacities | None = None
    by_route: bool = False
    carries_routes: bool = False


class Unknowns(nn.Module):
    """Factors on a prior demand. What was decided before the descent is in buffers, to be saved.

    Attributes:
        demand: The factors.
        roads: The capacities, if they are learned.
        centre: The scores at which the prior of `demand` peaks.
        precision: (scores,) the weight of each score's squared distance from there.
        looseness: The factor that is in `precision`, on the spreads of the matrix's pattern.
        choice: The position of the layer that simulates.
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
