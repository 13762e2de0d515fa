"""Edie's measures of a stretch of road over intervals: the time spent and the distance covered."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unsim_torch.measures import _native
from unsim_torch.measures._curves import divide, integral_to, known, split, value_at
from unsim_torch.measures._waves import Road

_EMPTY = 1e-6  # A stretch with fewer vehicles than this, on average, counts as empty.


class Use(NamedTuple):
    """Edie's totals in each interval, in vehicle-steps. Distance is given as free-flow time."""

    time: Tensor
    distance: Tensor
    occupied: Tensor
    free_time: Tensor  # in steps; the link's mean over the interval if its speed changed
    free_speed: Tensor  # m/s, likewise

    @property
    def relative_speed(self) -> Tensor:
        """Speed over the free-flow speed, which is 1 on an empty road."""
        ratio = divide(self.distance, self.time, self.occupied, 1.0)
        return known(ratio.clamp(0, 1), ratio)


def on_links(road: Road, link: Tensor, edges: Tensor) -> Use:
    """Edie's totals on whole links. `link` (*S, 1) and `edges` (*S, intervals + 1) broadcast."""
    if _native.serves(road, edges):
        time, distance = _native.areas(_on_links, road, link, edges)
        free = road.free_time[..., link], road.free_speed[..., link]
        return _cleaned(road, link, edges, time, distance, *free)
    return _cleaned(road, link, edges, *_on_links(road, link, edges))


def on_stretches(road: Road, link: Tensor, edges: Tensor, first: Tensor, last: Tensor) -> Use:
    """Edie's totals between the shares `first` and `last` of `link`, all three (stretches, 1)."""
    step = road.grid()[1]
    vehicles = road.passed(link, step, first) - road.passed(link, step, last)
    unhindered = road.unhindered(link, step, first) - road.unhindered(link, step, last)
    row = torch.arange(len(link), device=link.device)[:, None]
    found = _areas(road, vehicles, unhindered, row, link, edges, first, last)
    return _cleaned(road, link, edges, *found)


def _on_links(road: Road, link: Tensor, edges: Tensor) -> tuple[Tensor, ...]:
    vehicles = road.cum_in - road.cum_out
    unhindered = road.cum_in - road.unhindered(*road.grid())
    first = torch.zeros_like(link, dtype=edges.dtype)
    return _areas(road, vehicles, unhindered, link, link, edges, first, first + 1)


def _areas(
    road: Road,
    vehicles: Tensor,
    unhindered: Tensor,
    row: Tensor,
    link: Tensor,
    edges: Tensor,
    first: Tensor,
    last: Tensor,
) -> tuple[Tensor, ...]:
    """Return Edie's total time and distance, and then the free-flow time and speed."""
    # The distance is what free flow would have covered, less the distance lost in queues. In free
    # flow `vehicles` equals `unhindered`, so the speed is exact however the link fills or empties.
    edges = edges.expand(*link.shape[:-1], -1)
    step, part = split(edges, vehicles.shape[-1] - 1)
    if edges.requires_grad or not _is_whole(part):
        before, after = (road.lost_ground(link, at, first, last) for at in (step, step + 1))
        lost = torch.lerp(before, after, part)
    else:
        lost = road.lost_ground(link, step + part.long(), first, last)
    free_time, free_speed = _free_flow(road, unhindered, row, link, edges)
    time = integral_to(vehicles, row, edges).diff()
    distance = integral_to(unhindered, row, edges).diff() - lost.diff() * free_time
    return time, distance, free_time, free_speed


def _is_whole(part: Tensor) -> bool:
    return _native.are_plain(part) and not part.is_meta and not part.frac().any()


def _cleaned(road: Road, link: Tensor, edges: Tensor, *found: Tensor) -> Use:
    """The results of `_areas` as a `Use`, cleared of the rounding errors on an empty road."""
    counts = value_at(road.cum_in.detach(), link, edges[..., 1:])
    noise = torch.finfo(road.cum_in.dtype).eps * counts
    time, distance = (known(x.clamp(min=0), x) for x in found[:2])
    return Use(time, distance, time > (_EMPTY + 2 * noise) * edges.diff(), *found[2:])


def _free_flow(
    road: Road, unhindered: Tensor, row: Tensor, link: Tensor, edges: Tensor
) -> tuple[Tensor, Tensor]:
    """The free-flow time and speed, as means over the vehicles of each interval."""
    if road.earlier is None:
        return road.free_time[..., link], road.free_speed[..., link]
    links = torch.zeros(unhindered.shape[-2], dtype=link.dtype, device=link.device)
    links = links.index_put((row.flatten(),), link.flatten())
    weight = (unhindered[..., 1:] + unhindered[..., :-1]).clamp(min=0) + _EMPTY

    def total(by_step: Tensor) -> Tensor:
        return value_at(pad(by_step.cumsum(-1), (1, 0)), row, edges).diff()

    pace, speed = (
        total(weight * x[..., links, :]) for x in (1 / road.free_times, road.earlier.free_speed)
    )
    return total(weight) / pace, speed / total(weight)
