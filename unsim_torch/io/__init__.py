"""Readers and writers of networks, demand and observations."""

from unsim_torch.io.demand import write_demand
from unsim_torch.io.gmns import read_gmns
from unsim_torch.io.measurements import read_counts, read_detectors, read_probes, read_speeds
from unsim_torch.io.observations import Detectors, Observations, ProbeTrips

__all__ = [
    "Detectors",
    "Observations",
    "ProbeTrips",
    "read_counts",
    "read_detectors",
    "read_gmns",
    "read_probes",
    "read_speeds",
    "write_demand",
]
