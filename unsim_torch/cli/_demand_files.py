"""A job's demand, written in the formats that its input came in."""

import argparse
from pathlib import Path
from typing import Any

from unsim_torch.cli._job import Job
from unsim_torch.cli._options import file_list
from unsim_torch.io import write_sumo_config, write_sumo_demand, write_sumo_od
from unsim_torch.io._parse.text import files_in
from unsim_torch.io._parse.xml import is_xml
from unsim_torch.io.sumo._config import is_config
from unsim_torch.scenario import Scenario

_TABLE, _ROUTES, _CONFIG, _RELATIONS = "demand.csv", "demand.rou.xml", "run.sumocfg", "od.xml"


def sumo_outputs(args: argparse.Namespace) -> tuple[str, ...]:
    """The names of the files that `write_for_sumo` writes: none, unless the network is SUMO's."""
    if not is_xml(args.network):
        return ()
    return (_ROUTES, _CONFIG) if args.zones is None else (_ROUTES, _CONFIG, _RELATIONS)


def write_for_sumo(
    job: Job, args: argparse.Namespace, scenario: Scenario, demand: Any, route_demand: Any = None
) -> Path | None:
    """Write demand for SUMO, and return the configuration that runs it.

    `demand` is (OD pairs, periods) in veh/s. `route_demand`, the same by route, fixes the routes.
    """
    if not (names := sumo_outputs(args)):
        return None
    like = file_list(args, "demand") or [args.network] * is_config(args.network)
    by_pair = demand if route_demand is None else None
    routes, config = job.path(_ROUTES), job.path(_CONFIG)
    write_sumo_demand(routes, scenario, by_pair, like=like, route_demand=route_demand)
    additional = file_list(args, "additional")
    job.wrote(
        write_sumo_config(
            config, args.network, routes=[routes], scenario=scenario, additional=additional
        )
    )
    if _RELATIONS in names:
        write_sumo_od(job.path(_RELATIONS), scenario, demand)
    return config


def table_layout(args: argparse.Namespace) -> Path | None:
    """The input whose columns demand.csv repeats. TNTP, SUMO and saved scenarios have none."""
    if args.time_unit is not None or not args.network.is_dir():
        return None
    return next(iter(file_list(args, "demand")), files_in(args.network).get(_TABLE))
