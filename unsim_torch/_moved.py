"""Aliases for the module paths that programs and pickles of earlier versions refer to."""

import importlib
import importlib.util
import sys
from collections import defaultdict
from importlib.machinery import ModuleSpec
from types import ModuleType

from unsim_torch._core.records import DemandLayout

_MODULES = {
    "unsim_torch._errors": "unsim_torch._core.errors",
    "unsim_torch._plan": "unsim_torch._layer.plan",
    "unsim_torch._records": "unsim_torch._core.records",
    "unsim_torch.fit._loop": "unsim_torch.fit.solve.loop",
    "unsim_torch.fit.demand_problem": "unsim_torch.fit._compat",
    "unsim_torch.io.observations": "unsim_torch.observations",
    "unsim_torch.synthetic_freeway": "unsim_torch.synthetic._freeway",
}


class _Table(tuple[object, ...]):
    """Stands in for the kernels' named tuples in a pickled `Plan`, which rebuilds them on load."""

    def __new__(cls, *fields: object) -> "_Table":
        return super().__new__(cls, fields)


# These classes are no longer in the module that a pickle names, which may itself be gone.
_CLASSES: dict[str, dict[str, type]] = {
    "unsim_kernels.clock": dict.fromkeys(["Clock", "Rules"], _Table),
    "unsim_kernels.network": dict.fromkeys(["Graph", "Network", "NodeClass"], _Table),
    "unsim_torch.io._trips": {"Layout": DemandLayout},
    "unsim_torch.io.worlds": {"Losses": defaultdict},
}


def install() -> None:
    """Make the old paths importable. Nothing outside the project's own packages changes."""
    for old, new in _MODULES.items():
        _register(old, importlib.import_module(new))
    for old, classes in _CLASSES.items():
        if old not in sys.modules and importlib.util.find_spec(old) is None:
            _register(old, importlib.util.module_from_spec(ModuleSpec(old, None)))
        for name, kind in classes.items():
            vars(importlib.import_module(old)).setdefault(name, kind)


def _register(path: str, module: ModuleType) -> None:
    package, _, name = path.rpartition(".")
    sys.modules[path] = module
    setattr(sys.modules[package], name, module)
