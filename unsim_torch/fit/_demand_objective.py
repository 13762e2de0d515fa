"""What `estimate_od` lowers: the misfit of counts, speeds and probe times, and two priors."""

import numpy as np
import torch
from torch import Tensor, nn

from unsim_torch._core.errors import unknown
from unsim_torch.fit._capacities import Capacities
from unsim_torch.fit.demand_problem import DemandProblem, errors, evidence, misfit
from unsim_torch.layer import TrafficLayer
from unsim_torch.losses import relative_rmse
from unsim_torch.nn.demand_factors import FactorDemand
from unsim_torch.observations import Observations, ProbeTrips, _weights_of
from unsim_torch.result import Result


class Unknowns(nn.Module):
    """The parameters of an estimate, with all that was decided before the descent.

    Attributes:
        demand: The factors on the prior demand.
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


class Objective:
    """Twice the negative log posterior of `unknowns`, over the number of observations.

    Each kind of observation has its own unknown level of noise, so none needs a weight.
    """

    def __init__(
        self,
        layers: list[TrafficLayer],
        problem: DemandProblem,
        unknowns: Unknowns,
        speeds: Observations | None,
        probes: ProbeTrips | None,
        each_day: bool,
    ) -> None:
        self.layers, self.problem, self.unknowns = layers, problem, unknowns
        self.speeds, self.probes = speeds, probes
        self._each_day = each_day
        self.counts = problem.values if each_day else problem.values.nanmean(0)
        self._observed = {"count": (str(problem.loss), self.counts, problem.weights)}
        if speeds is not None:
            self._add("speed", speeds.days, speeds.values, _weights_of(speeds))
        if probes is not None:
            if not isinstance(probes, ProbeTrips) or not len(probes):
                raise TypeError("probes must be ProbeTrips with trips, as read_probes returns.")
            days = list(dict.fromkeys(probes.day))
            times = np.where(np.array(days)[:, None] == probes.day, probes.travel_time, np.nan)
            self._add("probe", days, times, np.ones(len(probes)))
        self.evidence = torch.stack([evidence(*x[1:]) for x in self._observed.values()]).sum(0)

    @property
    def layer(self) -> TrafficLayer:
        return self.layers[int(self.unknowns.choice)]

    def inputs(self) -> dict[str, Tensor]:
        """The layer's inputs that are estimated."""
        demand, roads = self.unknowns.demand(), self.unknowns.roads
        return {"demand": demand} | ({} if roads is None else roads(demand))

    def simulate(self) -> Result:
        return self.layer(**self.inputs())

    def __call__(self, result: Result | None = None) -> Tensor:
        """The mean over the days. `result` spares the simulation."""
        result, unknowns = self.simulate() if result is None else result, self.unknowns
        fitted, roads = self._fitted(result), unknowns.roads
        if roads is not None and self.speeds is not None:
            fitted["speed"] = roads.guided(result, fitted["speed"])
        total = sum(
            evidence(values, weights) * misfit(errors(loss, fitted[kind], values, weights))
            for kind, (loss, values, weights) in self._observed.items()
        )
        distance = unknowns.precision * (unknowns.demand.scores - unknowns.centre).square()
        total = total + self.problem.regularization * distance.sum(-1)
        if roads is not None:
            total = total + roads.penalty() / total.numel()  # the days share their roads
        return (total / self.evidence).mean()

    def error(self, kind: str, result: Result) -> float | None:
        """The normalised RMSE of the "speed" or "probe" observations, if there are any."""
        if kind not in self._observed:
            return None
        _, values, weights = self._observed[kind]
        return relative_rmse(self._fitted(result)[kind], values.where(weights > 0, torch.nan))

    def _fitted(self, result: Result) -> dict[str, Tensor]:
        fitted = {"count": result.counts_at(self.problem.counts)}
        if (speeds := self.speeds) is not None:
            fitted["speed"] = result.speeds_between(speeds.links, speeds.start, speeds.end)
        if (probes := self.probes) is not None:
            trips = probes.origins, probes.destinations, probes.depart
            fitted["probe"] = result.od_travel_time(*trips, unfinished="estimate")
        return fitted

    def _add(self, kind: str, days: list[str], values: np.ndarray, weights: np.ndarray) -> None:
        """Take in `values` (days, rows): their mean, or by the days of the counts."""
        if self._each_day:
            counted, given = self.problem.counts.days, values
            values = np.full((len(counted), given.shape[1]), np.nan)
            for day, row in zip(days, given, strict=True):
                if day not in counted:
                    raise unknown(f"day of the {kind}s", day, counted, "Each day needs counts.")
                values[counted.index(day)] = row
        observed, weight = (torch.from_numpy(x).to(self.counts) for x in (values, weights))
        self._observed[kind] = (
            "squared",
            observed if self._each_day else observed.nanmean(0),
            weight,
        )
