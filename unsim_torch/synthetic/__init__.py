"""Generated networks with simulated measurements, for trying things without files."""

from unsim_torch.synthetic._city import City, city, simulate_counts
from unsim_torch.synthetic._freeway import freeway

__all__ = ["City", "city", "freeway", "simulate_counts"]
