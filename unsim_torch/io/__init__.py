"""Readers and writers of networks, demand and observations."""

from unsim_torch.io.corridor import read_corridor
from unsim_torch.io.demand import read_bounds, write_demand
from unsim_torch.io.frames import from_pandas, to_pandas
from unsim_torch.io.gmns import read_gmns, write_gmns
from unsim_torch.io.graphs import from_networkx
from unsim_torch.io.measurements import read_counts, read_detectors, read_speeds
from unsim_torch.io.omx import read_omx, write_omx
from unsim_torch.io.probes import read_probes
from unsim_torch.io.scenario_file import load_scenario, save_scenario
from unsim_torch.io.sumo import (
    read_sumo,
    write_sumo_config,
    write_sumo_demand,
    write_sumo_od,
    write_sumo_signals,
)
from unsim_torch.io.tntp import read_tntp
from unsim_torch.io.worlds import from_world
from unsim_torch.observations import Detectors, Observations, ProbeTrips

__all__ = [
    "Detectors",
    "Observations",
    "ProbeTrips",
    "from_networkx",
    "from_pandas",
    "from_world",
    "load_scenario",
    "read_bounds",
    "read_corridor",
    "read_counts",
    "read_detectors",
    "read_gmns",
    "read_omx",
    "read_probes",
    "read_speeds",
    "read_sumo",
    "read_tntp",
    "save_scenario",
    "to_pandas",
    "write_demand",
    "write_gmns",
    "write_omx",
    "write_sumo_config",
    "write_sumo_demand",
    "write_sumo_od",
    "write_sumo_signals",
]
