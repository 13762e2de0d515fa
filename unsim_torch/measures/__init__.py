"""What a `Result` can measure, one job to a module. Inside, time is in steps."""

from unsim_torch.measures.detectors import DetectorReadings
from unsim_torch.measures.gridlock import Gridlock
from unsim_torch.measures.totals import MacroscopicDiagram
from unsim_torch.measures.trips import Trajectory

__all__ = ["DetectorReadings", "Gridlock", "MacroscopicDiagram", "Trajectory"]
