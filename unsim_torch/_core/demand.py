"""An OD matrix that a user passes, checked against its scenario."""

from typing import Any

import numpy as np

from unsim_torch.scenario import Scenario


def checked_demand(scenario: Scenario, demand: Any) -> np.ndarray:
    """`demand` as a float64 array of shape (OD pairs, periods); the scenario's for `None`."""
    if demand is None:
        return scenario.demand_matrix()
    if hasattr(demand, "detach"):
        demand = demand.detach().cpu().double()
    flows = np.asarray(demand).astype(float)
    shape = (len(scenario.od_pairs), len(scenario.demand_times) - 1)
    if flows.shape != shape:
        raise ValueError(
            f"demand must have shape (OD pairs, periods) = {shape}, got {flows.shape}."
        )
    bad = np.argwhere(~(np.isfinite(flows) & (flows >= 0)))
    if len(bad):
        raise ValueError(
            f"demand must be finite and not negative, got {flows[tuple(bad[0])]} for OD pair "
            f"{scenario.od_pairs[bad[0][0]]} in period {bad[0][1]}."
        )
    return flows
