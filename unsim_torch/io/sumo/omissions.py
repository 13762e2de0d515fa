"""What a reader leaves out, gathered for one warning."""

from collections import defaultdict

from unsim_torch._core.errors import some, warn


class Omissions:
    """The names of the things that are left out, by reason."""

    def __init__(self) -> None:
        self._names: dict[str, dict[str, None]] = defaultdict(dict)

    def add(self, what: str, name: str) -> None:
        self._names[what][name] = None

    def warn(self, source: object) -> None:
        parts = [f"{what} ({some(names, 3)})" for what, names in self._names.items()]
        if parts:
            warn(f"{source}: left out {'; '.join(parts)}.")
