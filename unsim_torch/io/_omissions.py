"""What a reader leaves out, gathered for one warning.

Any input that could change traffic is either used or recorded here. Other input gives no warning.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping

from unsim_torch._core.errors import some, warn
from unsim_torch.io._parse.text import MISSING

# What a reader without junctions leaves out.
CONTROLS = {
    "signal": "signals at nodes",
    "stop": "stop control at nodes",
    "yield": "yield control at nodes",
}
# Fields that only describe a thing, in any format. Words are joined by "_".
_LABELS = re.compile(
    r"(.+_)?(name|label|notes?|comments?|remarks?|description|colou?r|geometry|geom|wkt)(_.+)?"
    r"|(.+_)?osm_?(way_|node_)?ids?|id|fid|ogc_fid|object_?id|index|unnamed_\d+|ref|source|"
)
_ZERO_MATTERS = re.compile(
    r"directed|direction|dir|(is_)?(open|active|enabled|allowed|drivable)|status|capacity"
)
_UNSET = re.compile(r"0*\.?0*|false|no|\(null\)|\[\]")


def is_set(value: object) -> bool:
    """Is this more than an empty cell, a zero or a no?"""
    return _is_filled(value) and not _UNSET.fullmatch(str(value).lower())


def _is_filled(value: object) -> bool:
    return str(value).lower() not in MISSING


class Omissions:
    """The names of the things that are left out, by reason."""

    def __init__(self) -> None:
        self._names: dict[tuple[str, bool], dict[object, None]] = defaultdict(dict)

    def add(self, what: str, *names: object) -> None:
        """Record links, nodes, trips or the like. The warning gives a few as examples."""
        for name in names:
            self._names[what, False][name] = None

    def add_all(self, what: str, names: Iterable[object]) -> None:
        """Record files, columns, attributes or settings. The warning names every one."""
        for name in names:
            self._names[what, True][name] = None

    def withdraw(self, what: str, names: Iterable[object] | None = None) -> None:
        """Take back some entries, or all of one kind, that turned out to be used."""
        for key in [key for key in self._names if key[0] == what]:
            gone = set(self._names[key] if names is None else names)
            self._names[key] = {name: None for name in self._names[key] if name not in gone}
            if not self._names[key]:
                del self._names[key]

    def add_fields(
        self, what: str, unread: Mapping[str, Iterable[object]], harmless: str = ""
    ) -> None:
        """Record the columns or attributes that were not read. `unread` has their values.

        A field is skipped if it is never set, if it is only a label, or if the pattern `harmless`
        matches its name in lower case. An unknown field may matter, so it is recorded.
        """
        for name, values in unread.items():
            words = re.sub(r"[\W_]+", "_", name.lower()).strip("_")
            known = _LABELS.fullmatch(words) or re.fullmatch(harmless, words)
            matters = _is_filled if _ZERO_MATTERS.fullmatch(words) else is_set
            if not known and any(map(matters, values)):
                self.add_all(what, [name])

    def warn(self, source: object) -> None:
        parts = [
            f"{what} ({some(names, len(names) if whole else 3)})"
            for (what, whole), names in self._names.items()
        ]
        if parts:
            warn(f"{source}: left out {'; '.join(parts)}.")
