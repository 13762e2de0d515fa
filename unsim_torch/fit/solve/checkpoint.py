"""The file from which an interrupted fit resumes."""

import copy
import dataclasses
import hashlib
import math
import pickle
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unsim_torch._core.files import FilePath, atomic
from unsim_torch.layer import TrafficLayer
from unsim_torch.observations import Observations
from unsim_torch.scenario import Scenario

_FORMAT = "unsim-torch fit 1"
_SAVE_EVERY = 2.0  # s
# These optional fields enter the fingerprint only when set, so checkpoints without them resume.
_LATER_FIELDS: dict[type, tuple[str, ...]] = {Observations: ("weights", "sites")}


def fingerprint(problem: Any) -> str:
    """A digest of nested plain values, arrays, dataclasses, scenarios and modules."""
    digest = hashlib.sha256()
    for part in _parts(problem):
        digest.update(len(part).to_bytes(8) + part)
    return digest.hexdigest()


def _parts(thing: Any) -> Iterator[bytes]:
    if isinstance(thing, Tensor):
        thing = thing.detach().cpu()
        thing = (thing.float() if thing.dtype == torch.bfloat16 else thing).numpy()
    if isinstance(thing, np.ndarray):
        yield f"{thing.dtype}{thing.shape}".encode()
        yield thing.tobytes()
    elif isinstance(thing, Scenario):
        records = [*map(thing.node, thing.nodes), *map(thing.link, thing.links), *thing.demands]
        turns = thing.banned_turns, thing.turning_fractions
        yield repr((thing.duration, thing.dt, thing.demand_times, records, turns)).encode()
        if thing.has_junctions:
            yield repr((thing.lane_groups, thing.movements, thing.signals)).encode()
    elif isinstance(thing, TrafficLayer):
        if thing._plan.routes:  # Only `GivenRoutes` uses the scenario's routes.
            yield repr(thing.scenario.demand_routes).encode()
        dtype = thing.default("demand").dtype
        yield from _parts((thing.scenario, thing._model_text(), dtype, thing.state_dict()))
    elif isinstance(thing, nn.Module):
        yield from _parts((type(thing).__name__, thing.state_dict()))
    elif dataclasses.is_dataclass(thing):
        values = {f.name: getattr(thing, f.name) for f in dataclasses.fields(thing)}
        unset = [name for name in _LATER_FIELDS.get(type(thing), ()) if values[name] is None]
        yield from _parts({name: value for name, value in values.items() if name not in unset})
    elif isinstance(thing, Mapping):
        yield from _parts(list(thing.items()))
    elif isinstance(thing, list | tuple):
        yield f"[{len(thing)}".encode()
        for item in thing:
            yield from _parts(item)
    else:
        yield repr(thing).encode()


class Simulated(tuple[Any, ...]):
    """A problem that holds simulated numbers, whose last bits vary by backend and machine.

    If the fingerprints differ, `minimize` compares the initial loss and the learning rate instead.
    """


class UnusableCheckpoint(ValueError):
    """An undamaged checkpoint from which this fit cannot resume."""


class OtherProblem(UnusableCheckpoint):
    """A checkpoint of another network, or of other data or settings."""


class Checkpoint:
    """Saves the latest state that it was given: every few seconds, and on leaving a `with`.

    Without a path it does nothing.
    """

    def __init__(self, path: FilePath | None, problem: Any) -> None:
        self._path, self._problem = path, "" if path is None else fingerprint(problem)
        self._state: dict[str, Any] | None = None
        self._saved_at = -math.inf

    def load(
        self, steps: float, migrate: Callable[[dict[str, Any]], bool] | None = None
    ) -> dict[str, Any] | None:
        """The saved state, or `None` if there is no file yet. `steps` is the fit's budget.

        If the file's fingerprint differs, `migrate` is called with the state. If an earlier version
        saved that state for this problem, `migrate` updates it in place and returns true.
        """
        path = self._path
        if path is None or not Path(path).exists():
            return None
        if Path(path).is_dir():
            raise ValueError(f"The checkpoint {path} is a folder. Give the name of a file.")
        try:
            saved = torch.load(path, map_location="cpu", weights_only=True)
        except PermissionError:
            raise
        except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError, ValueError):
            saved = None
        if not isinstance(saved, dict) or saved.get("format") != _FORMAT:
            raise ValueError(
                f"{path} is not a checkpoint of a fit, or is damaged. Name another file."
            )
        if saved["problem"] != self._problem and not (migrate and migrate(saved["state"])):
            raise OtherProblem(
                f"The checkpoint {path} belongs to another problem: the network, the data or the "
                "settings differ. Delete it or name another file."
            )
        if (step := saved["state"]["step"]) > steps:
            raise UnusableCheckpoint(
                f"The checkpoint {path} is at step {step}, past the {steps} asked for. Ask for "
                "more steps, or name another file."
            )
        return saved["state"]

    def remember(self, **state: Any) -> None:
        """Copy the state between two steps, so that an interrupt never saves half an update."""
        if self._path is not None:
            self._state = copy.deepcopy(state)
            if time.monotonic() - self._saved_at >= _SAVE_EVERY:
                self._save()

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._save()

    def _save(self) -> None:
        if self._path is not None and self._state is not None:
            saved = {"format": _FORMAT, "problem": self._problem, "state": self._state}
            with atomic(self._path) as temporary:
                torch.save(saved, temporary)
            self._saved_at = time.monotonic()
