"""The classes of `unsim_torch.observations`, for programs and pickles that name this module."""

from unsim_torch.observations import ONLY_DAY, Detectors, Observations, ProbeTrips

__all__ = ["ONLY_DAY", "Detectors", "Observations", "ProbeTrips"]
