"""The files of Eclipse SUMO: networks, demand, zones and measurements."""

from unsim_torch.io.sumo._plans import write_sumo_signals
from unsim_torch.io.sumo._run import write_sumo_config
from unsim_torch.io.sumo.reader import read_sumo
from unsim_torch.io.sumo.writer import write_sumo_demand, write_sumo_od

__all__ = [
    "read_sumo",
    "write_sumo_config",
    "write_sumo_demand",
    "write_sumo_od",
    "write_sumo_signals",
]
