"""What a scenario remembers of its SUMO files, so that a writer can match them with its routes."""

from typing import Any, NamedTuple

from unsim_torch.scenario import Scenario


class Source(NamedTuple):
    """How the files were read.

    Attributes:
        folders: Those of the configuration and the network, where files are looked for.
        config: The .sumocfg, or "".
        routes: The demand files, which may have replaced the configuration's.
        additional: The additional files.
        scale: SUMO's option of that name.
        end: When a flow without an end stops, on SUMO's clock (s).
        has_zones: SUMO gets the zones with the additional files.
        journeys: For each kind of entry, its (route, share, type, number of the given route).
        classes: For each route that cars may not drive, a class that may.
        programs: The programIDs that some signal has.
        switched: The signals whose programs a timetable picks.
    """

    folders: list[str]
    config: str
    routes: list[str]
    additional: list[str]
    scale: float
    end: float | None
    has_zones: bool
    journeys: dict[Any, list[tuple[Any, float, str, int | None]]]
    classes: dict[tuple[str, ...], str]
    programs: tuple[str, ...] = ()
    switched: tuple[str, ...] = ()


def remember_source(scenario: Scenario, source: Source) -> None:
    # The record is stored as a dict, so a pickled scenario does not depend on `Source`.
    vars(scenario)["_sumo_source"] = source._asdict()


def source_of(scenario: Scenario) -> Source:
    """The scenario's `Source`, which is empty if it was not read from SUMO's files."""
    fields = vars(scenario).get("_sumo_source")
    return Source([], "", [], [], 1.0, None, False, {}, {}) if fields is None else Source(**fields)
