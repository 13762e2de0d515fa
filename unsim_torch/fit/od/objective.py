"""The objective of every demand fit: the costs of observations and priors, through a simulation."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from unsim_torch.fit.od.problem import Problem
from unsim_torch.fit.od.unknowns import Proposal
from unsim_torch.fit.solve.carried import going_on
from unsim_torch.layer import TrafficLayer
from unsim_torch.result import Result

U = TypeVar("U", bound=Callable[[Tensor], Proposal])


class Objective(Generic[U]):
    """Twice the negative log posterior of `unknowns`, divided by the number of observations."""

    def __init__(self, problem: Problem, unknowns: U) -> None:
        self.problem, self.unknowns = problem, unknowns
        self._carried: dict[str, Any] = {}
        terms = problem.terms.values()
        self.evidence = torch.stack(torch.broadcast_tensors(*(x.evidence for x in terms))).sum(0)

    @property
    def layer(self) -> TrafficLayer:
        return self.problem.layers[self.propose().layer]

    def propose(self) -> Proposal:
        return self.unknowns(self.problem.count.observed)

    def simulate(self, proposal: Proposal | None = None, **inputs: Any) -> Result:
        proposal = proposal or self.propose()
        if proposal.roads is not None:
            inputs |= proposal.roads(proposal.demand)
        return run(
            self.problem.layers[proposal.layer], proposal.demand, proposal.by_route, **inputs
        )

    def __call__(self, result: Result | None = None) -> Tensor:
        """The objective, averaged over the batch. Pass `result` to reuse a simulation."""
        problem, proposal = self.problem, self.propose()
        if result is None:
            result = self.simulate(proposal, **self._carried)
            self._carried = going_on(result) if proposal.carries_routes else {}
        roads = proposal.roads
        total = problem.regularization * proposal.cost
        for term in (problem.terms | {"count": problem.count_under(proposal.looseness)}).values():
            predicted = term.predict(result)
            if roads is not None and term.kind == "speed":
                predicted = roads.guided(result, predicted)
            total = total + term.cost(predicted)
        if roads is not None:
            # The batch shares one set of capacities.
            total = total + roads.penalty() / total.numel()
        return (total / self.evidence).mean()


def run(layer: TrafficLayer, demand: Tensor, by_route: bool, **inputs: Any) -> Result:
    """Simulate demand that has a row for each given route, or else for each OD pair."""
    return layer(**{"route_demand" if by_route else "demand": demand}, **inputs)
