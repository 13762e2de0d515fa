"""A ring-and-barrier plan as one sequence of phases."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple


class RingPhase(NamedTuple):
    """A phase of one ring, with its times in seconds."""

    name: str
    green: float
    yellow: float
    red: float
    min_green: float


class Stretch(NamedTuple):
    """A time in which no ring changes its light.

    Attributes:
        lights: For each ring's present phase, "G", "y" or "r".
        min_duration: The shortest duration that keeps every phase's minimum green and clearance, s.
    """

    start: float
    duration: float
    lights: dict[str, str]
    min_duration: float


def in_sequence(barriers: Sequence[Sequence[Sequence[RingPhase]]], grain: float) -> list[Stretch]:
    """Merge each barrier's rings into stretches, with times rounded to multiples of `grain` (s).

    A ring that would reach its barrier early keeps its last phase green for longer.
    """
    spans, begin = [], 0.0
    for rings in barriers:
        lengths = [sum(sum(phase[1:4]) for phase in ring) for ring in rings]
        for ring, length in zip(rings, lengths, strict=True):
            time = begin
            for number, phase in enumerate(ring, 1):
                green = phase.green + (max(lengths) - length) * (number == len(ring))
                for light, duration in zip("Gyr", (green, phase.yellow, phase.red), strict=True):
                    first, last = (round(x / grain + 1e-6) for x in (time, time + duration))
                    spans.append((first, last, phase, light))
                    time += duration
        begin += max(lengths, default=0)

    cuts = list(itertools.pairwise(sorted({time for span in spans for time in span[:2]})))
    active = {cut: [span for span in spans if span[0] <= cut[0] < span[1]] for cut in cuts}
    least = {
        cut: (cut[1] - cut[0] if any(span[3] != "G" for span in active[cut]) else 1) * grain
        for cut in cuts
    }
    # Other rings' clearances cover part of a minimum green. The rest goes to the phase's longest
    # stretches first.
    for span in (span for span in spans if span[3] == "G" and span[1] > span[0]):
        own = sorted((cut for cut in cuts if span in active[cut]), key=lambda cut: cut[0] - cut[1])
        for cut in own:
            lacking = max(span[2].min_green - sum(least[x] for x in own), 0)
            least[cut] = min(least[cut] + lacking, (cut[1] - cut[0]) * grain)
    return [
        Stretch(
            cut[0] * grain,
            (cut[1] - cut[0]) * grain,
            {phase.name: light for _, _, phase, light in active[cut]},
            least[cut],
        )
        for cut in cuts
    ]
