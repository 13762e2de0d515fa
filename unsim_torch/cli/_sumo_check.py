"""`--check-in-sumo`: run SUMO on a job's result, and say how far it agrees."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from unsim_torch._core.errors import some, warn
from unsim_torch.cli._job import Job
from unsim_torch.cli._report.counts import SUMO, Comparison
from unsim_torch.io._parse.xml import is_xml
from unsim_torch.io.sumo._check import SumoRun, find_sumo, run_sumo
from unsim_torch.observations import Observations
from unsim_torch.scenario import Scenario

# SUMO's error is much worse than ours if it exceeds both this ratio and this difference.
_RATIO, _DIFFERENCE = 1.5, 0.1


def require_sumo(args: argparse.Namespace) -> None:
    """Refuse a check that could not run, before any long work."""
    if args.network.exists() and not is_xml(args.network):
        raise ValueError(
            f"--check-in-sumo needs a SUMO scenario, and {args.network} is none. Give a .sumocfg "
            "or a net.xml, or leave the option out."
        )
    find_sumo()


def run(
    job: Job, config: Path, scenario: Scenario, counts: Sequence[Observations] = ()
) -> SumoRun | None:
    """Run SUMO. A failure is only a warning, so that the job's own results are still written."""
    with job.stage(f"Running SUMO on {config}"):
        try:
            return run_sumo(config, scenario, counts)
        except (ValueError, OSError) as error:
            warn(str(error))
            return None


def summarize(job: Job, sumo: SumoRun) -> None:
    """Add SUMO's trips to the summary."""
    job.report.summary(
        {
            "Trips in SUMO": f"{sumo.loaded:,} loaded, {sumo.finished:,} finished, "
            f"{sumo.teleported:,} teleported",
            "Mean trip in SUMO": f"{sumo.trip_time:,.0f} s, of which {sumo.time_lost:,.0f} s lost",
        }
    )


def compare(sets: Mapping[str, Comparison], sumo: SumoRun) -> None:
    """Put SUMO's counts beside ours, and warn if they fit much worse."""
    for data, counts in zip(sets.values(), sumo.counts, strict=True):
        data.add(SUMO, counts)
        if unknown := [
            data.places[row][0] for row in np.flatnonzero(np.isnan(data.modelled[SUMO]))
        ]:
            warn(
                f"SUMO cannot count at {some(dict.fromkeys(unknown))}, which are connectors, "
                "or zones that share an edge. Its figures leave them out."
            )
    fitted = sets["calibration"]
    theirs, ours = fitted.error(SUMO), fitted.error("estimate")
    if theirs > max(_RATIO * ours, ours + _DIFFERENCE):
        sites = [x for x in fitted.site_means(SUMO) if x.geh > 0]
        worst = [x.name for x in sorted(sites, key=lambda x: -x.geh)[:3]]
        warn(
            f"SUMO does not confirm the fit: its error on the fitted counts is {theirs:.2f}, where "
            f"ours is {ours:.2f}. It misses most at {some(worst)}, and {sumo.finished:,} of its "
            f"{sumo.loaded:,} trips finish. Its junctions may carry less than ours. Look for "
            "queues in sumo-gui, and try --capacity-scale 0.75 or --bounds."
        )
