"""What every fit of demand lowers: the costs of its terms and priors, through a simulation."""

from collections.abc import Callable
from typing import Generic, TypeVar

import torch
from torch import Tensor

from unsim_torch.fit.od.problem import Problem
from unsim_torch.fit.od.unknowns import Proposal, Unknowns
from unsim_torch.fit.solve.carried import Carried
from unsim_torch.layer import TrafficLayer
from unsim_torch.result import Result

Call = Callable[..., Result]  # takes a layer and its inputs
U = TypeVar("U", bound=Callable[[Tensor], Proposal])


class Objective(Generic[U]):
    """Twice the negative log posterior of `unknowns`, over the number of observations."""

    def __init__(self, problem: Problem, unknowns: U) -> None:
        self.problem, self.unknowns = problem, unknowns
        terms, self._carried = problem.terms.values(), Carried()
        self.evidence = torch.stack(torch.broadcast_tensors(*(x.evidence for x in terms))).sum(0)

    @property
    def layer(self) -> TrafficLayer:
        return self.problem.layers[self.propose().layer]

    def propose(self) -> Proposal:
        return self.unknowns(self.problem.count.observed)

    def simulate(
        self, proposal: Proposal | None = None, call: Call = TrafficLayer.__call__
    ) -> Result:
        demand, _, layer, _, roads = proposal or self.propose()
        inputs = {} if roads is None else roads(demand)
        return run(self.problem.layers[layer], demand, call, **inputs)

    def __call__(self, result: Result | None = None) -> Tensor:
        """The mean over the batch. `result` spares the simulation."""
        problem, proposal = self.problem, self.propose()
        if result is None:
            # An encoder's batch changes from step to step, so only one problem's routes carry over.
            is_steady = isinstance(self.unknowns, Unknowns)
            result = self.simulate(proposal, self._carried if is_steady else TrafficLayer.__call__)
        roads = proposal.roads
        total = problem.regularization * proposal.cost
        for term in (problem.terms | {"count": problem.count_under(proposal.looseness)}).values():
            predicted = term.predict(result)
            if roads is not None and term.kind == "speed":
                predicted = roads.guided(result, predicted)
            total = total + term.cost(predicted)
        if roads is not None:
            total = total + roads.penalty() / total.numel()  # The batch shares its roads.
        return (total / self.evidence).mean()


def run(
    layer: TrafficLayer, demand: Tensor, call: Call = TrafficLayer.__call__, /, **inputs: Tensor
) -> Result:
    """Simulate demand by OD pair, or by route where it has a row for each given route."""
    routes = layer._plan.routes
    by_route = routes and demand.shape[-2] == len(routes.routes)
    return call(layer, **{"route_demand" if by_route else "demand": demand}, **inputs)
