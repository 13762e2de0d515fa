"""Signal plans as an additional file."""

import itertools
from collections.abc import Collection
from typing import Any

import numpy as np

from unsim_torch._core.errors import some, unknown, warn
from unsim_torch._core.files import FilePath
from unsim_torch.io._parse.xml import Element
from unsim_torch.io.sumo._output import time_text, write_xml
from unsim_torch.io.sumo._source import source_of
from unsim_torch.io.sumo.data import start_of
from unsim_torch.scenario import Scenario

_PROGRAM = "unsim-torch"


def write_sumo_signals(
    path: FilePath,
    scenario: Scenario,
    phase_duration: Any = None,
    signal_offset: Any = None,
    *,
    signals: Collection[str] | None = None,
) -> None:
    """Write each signal as a fixed-time program. Loaded last, it replaces the one that ran.

    SUMO switches lights only at its time steps, so give whole seconds unless its step is shorter.

    Args:
        scenario: From `read_sumo`, with junctions.
        phase_duration: (phases,), s, as for the layer. By default the scenario's.
        signal_offset: (signals,), s from the start of the scenario. By default the scenario's.
        signals: The names of the signals to write. The others keep the programs that they have.
    """
    every, source = scenario.signals, source_of(scenario)
    known = [signal.name for signal in every]
    chosen = known if signals is None else [signals] if isinstance(signals, str) else [*signals]
    for name in (name for name in chosen if name not in known):
        raise unknown("signal", name, known)
    if not every:
        raise ValueError("The scenario has no signals. Read it with junctions=True.")
    if stateless := [
        x.name for x in every if x.name in chosen and not all(p.label for p in x.phases)
    ]:
        raise ValueError(
            f"The phases of {some(stateless)} have no states for SUMO. Read the signals with "
            "read_sumo, or give each Phase its state as label."
        )
    own = [phase.duration for signal in every for phase in signal.phases]
    durations = _values("phase_duration", phase_duration, own).round(3)
    offsets = _values("signal_offset", signal_offset, [signal.offset for signal in every])
    if switched := [name for name in chosen if name in source.switched]:
        warn(
            f"A WAUT picks the programs of {some(switched)}. Remove it, or SUMO may not run these."
        )
    names = itertools.chain([_PROGRAM], (f"{_PROGRAM}-{k}" for k in itertools.count(2)))
    version = next(name for name in names if name not in source.programs)

    programs, rest = [], iter(durations.tolist())
    for signal, offset in zip(every, offsets.tolist(), strict=True):
        times = list(itertools.islice(rest, len(signal.phases)))
        if signal.name not in chosen:
            continue
        if min(times) <= 0:
            raise ValueError(
                f"phase_duration for phase {times.index(min(times))} of signal {signal.name!r} is "
                f"{min(times):g}, but must be positive."
            )
        phases = []
        for phase, time in zip(signal.phases, times, strict=True):
            attributes = {"duration": time_text(time), "state": phase.label}
            # SUMO ignores minDur in a static program, but a later retiming reads it.
            attributes["minDur"] = time_text(min(phase.min_duration or time, time))
            phases.append(Element("phase", attributes))
        attributes = {"id": signal.name, "type": "static", "programID": version}
        attributes["offset"] = time_text((start_of(scenario) + offset) % sum(times))
        programs.append(Element("tlLogic", attributes, children=phases))
    write_xml(path, "additional", programs)


def _values(name: str, given: Any, own: list[float]) -> np.ndarray:
    listed = given.tolist() if hasattr(given, "tolist") else own if given is None else given
    try:
        values = np.array(listed, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers, got {type(given).__name__}.") from None
    if values.shape != (len(own),):
        raise ValueError(f"{name} must have shape ({len(own)},), got {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds a NaN or an infinity. Check where it comes from.")
    return values
