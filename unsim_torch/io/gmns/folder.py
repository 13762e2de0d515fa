"""The tables of a GMNS folder, and an account of what in them is not read."""

import re
from collections.abc import Sequence
from pathlib import Path

from unsim_torch._core.files import FilePath
from unsim_torch.io._omissions import Omissions
from unsim_torch.io._parse.table import Column, Table
from unsim_torch.io._parse.text import absent, files_in

NODE_ID, LINK_ID = "node_id", "link_id road_link_id"
ENDS = ("from_node_id", "to_node_id")

# Files that can change traffic: the specification's, then those of DTALite and Path4GMNS.
_UNREAD_FILES = re.compile(
    r"((lane|segment|signal|curb_seg|location).*|.*_tod"
    r"|settings|(mode|agent|link)_types?|demand_(period|file_list)|departure_time_profile|timing"
    r"|.*scenario.*|dynamic_traffic_management|subarea|taz|access_link|input_agent)\.(csv|ya?ml)"
)
_DEMAND_FILE = re.compile(r".*demand.*\.csv|.*\.omx")
_CLASS_OR_PERIOD = re.compile(r"\d|auto|car|sov|hov|truck|trk|hgv|bus|(\b|_)(am|md|pm|nt)(\b|_)")
# Columns that cannot change traffic, or only through a file that is named if it is there.
_HARMLESS = {
    "config": r"short_length|currency|version_number|id_type|long_length|speed",
    "node": r"[xyz]|z_coord|lon(gitude)?|lat(itude)?|parent_node_id|poi_id|(is_)?boundary"
    r"|activity_.*|production|attraction"
    r"|bin_index|zone_id|osm_highway|intersection_id|modes|link_types|(old|new|original)_node_id",
    "link": r"dir_flag|parent_link_id|(facility|link)_type|(bike|ped)_facility|parking|row_width"
    r"|jurisdiction|from_biway|is_link|(ref|obs)_(volume|cost)|(old|new|original)_link_id",
    "movement": r"mvmt_(id|code|txt_id)|movement_str|type|((start|end)_)?[io]b_lane|lanes|volume"
    r"|generated_by_osm2gmns|opt_note",
    "turn": "",
    "signal_timing_plan": r"coord_contr_id",
    "signal_timing_phase": r"signal_phase_id",
    "signal_phase_mvmt": r"signal_phase_(mvmt_id|id|num)|controller_id|link_id",
    "signal_coordination": r"coordination_id|controller_id|coord_contr_id",
}


class Folder:
    """Opens a folder's tables, and reports the files and columns that were not read."""

    def __init__(self, path: FilePath) -> None:
        self.path, self.files = path, files_in(path)
        self.omissions = Omissions()
        self.tables: dict[str, Table] = {}

    def needed(self, name: str, required: Sequence[Column], hints: Sequence[Column] = ()) -> Table:
        for file in (f"{name}.csv", f"{name}s.csv", f"road_{name}.csv"):
            if file in self.files:
                self.tables[name] = Table(self.files[file], required, header_hints=hints)
                return self.tables[name]
        raise absent(self.path, f"{name}.csv")

    def table(
        self, name: str, required: Sequence[Column], hints: Sequence[Column] = ()
    ) -> Table | None:
        return self.needed(name, required, hints) if f"{name}.csv" in self.files else None

    def lookup(self, name: str, required: Sequence[Column]) -> Table | None:
        """An optional table. A fault in it is reported in the warning, and is not an error."""
        try:
            return self.table(name, required)
        except ValueError as error:
            self.omissions.add_all("files that cannot be read", [str(error)])
            return None

    @property
    def is_own(self) -> bool:
        """Did `write_gmns` write it?"""
        return self.tables["node"].has("node_capacity") and self.tables["link"].has("toll_time")

    @property
    def is_gmns_plus(self) -> bool:
        return self.tables["link"].has("vdf_length_mi vdf_free_speed_mph vdf_fftt vdf_plf")

    @property
    def is_dtalite(self) -> bool:
        return self.is_gmns_plus or bool({"settings.csv", "mode_type.csv"} & self.files.keys())

    def name_other_demand(self) -> None:
        """Record the other trip tables that could be the scenario's demand, for the warning."""
        others = [
            path.name
            for name, path in self.files.items()
            if _DEMAND_FILE.fullmatch(name)
            and name != "demand.csv"
            and ("demand.csv" not in self.files or _CLASS_OR_PERIOD.search(name))
        ]
        self.omissions.add_all("other trip tables, of which the argument demand picks one", others)

    def warn(self) -> None:
        """One warning for all that is left out."""
        unread = [path for name, path in self.files.items() if _UNREAD_FILES.fullmatch(name)]
        unread = [path for path in unread if path.stem.lower() not in self.tables]
        self.omissions.add_all("the files", [path.name for path in unread if _has_rows(path)])
        for name, table in self.tables.items():
            if name in _HARMLESS:
                self.omissions.add_fields(columns_of(table), table.unread(), _HARMLESS[name])
        self.omissions.warn(self.path)


def columns_of(table: Table) -> str:
    """The heading under which a table's columns are left out."""
    return f"columns of {Path(table.name).name}"


def _has_rows(path: Path) -> bool:
    with path.open("rb") as file:
        return len(file.read(100_000).strip().splitlines()) > 1
