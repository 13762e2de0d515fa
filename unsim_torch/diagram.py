"""Concave, piecewise-linear fundamental diagrams."""

from typing import NamedTuple

import torch
from torch import Tensor


class Diagram(NamedTuple):
    """One concave diagram per link, by its vertices after the origin.

    Flow rises to the capacity at vertex `apex`, and falls to 0 at the last vertex, the jam
    density. A triangle has two vertices and `apex=0`.

    Attributes:
        density: (..., links, vertices), veh/m, increasing.
        flow: (..., links, vertices), veh/s.
        apex: Position of the highest vertex, the same for all links.
    """

    density: Tensor
    flow: Tensor
    apex: int

    @classmethod
    def triangle(cls, free_flow_speed: Tensor, capacity: Tensor, jam_density: Tensor) -> "Diagram":
        """From speed (m/s), capacity (veh/s) and jam density (veh/m), each (..., links)."""
        speed, capacity, jam = torch.broadcast_tensors(free_flow_speed, capacity, jam_density)
        flow = torch.stack([capacity, torch.zeros_like(capacity)], -1)
        return cls(torch.stack([capacity / speed, jam], -1), flow, 0)

    @property
    def free_flow_speed(self) -> Tensor:
        """(..., links), m/s."""
        return self.flow[..., 0] / self.density[..., 0]

    @property
    def capacity(self) -> Tensor:
        """(..., links), veh/s."""
        return self.flow[..., self.apex]

    @property
    def jam_density(self) -> Tensor:
        """(..., links), veh/m."""
        return self.density[..., -1]

    @property
    def slopes(self) -> Tensor:
        """Wave speed of the piece that ends at each vertex: (..., links, vertices), m/s."""
        rise, run = (
            x.diff(prepend=torch.zeros_like(x[..., :1])) for x in (self.flow, self.density)
        )
        return rise / run

    def flow_at(self, density: Tensor) -> Tensor:
        """Flow (veh/s) at `density` (veh/m), both (..., links, points)."""
        past = density[..., None] - self.density[..., None, :]
        return (self.flow[..., None, :] + self.slopes[..., None, :] * past).amin(-1).clamp(min=0)
