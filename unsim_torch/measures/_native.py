"""Edie's measures by the native kernel, which takes a tenth of the time of their definition."""

import ctypes
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from unsim_kernels.native import library
from unsim_torch._bridge import private
from unsim_torch.measures._waves import Road, Waves

Areas = tuple[Tensor, Tensor]  # time and distance
Definition = Callable[[Road, Tensor, Tensor], tuple[Tensor, ...]]


class _Call(ctypes.Structure):
    """`EdieCall` of `edie.h`."""

    _fields_ = (
        ("values", ctypes.c_void_p * 7),
        ("adjoints", ctypes.c_void_p * 7),
        ("rows", ctypes.c_void_p * 2),
        ("sizes", ctypes.c_int64 * 7),
    )


def serves(road: Road, edges: Tensor) -> bool:
    """Whether the diagrams are triangles that never changed, and nothing traces the tensors."""
    if not road.is_native or road.shift is not None or road.earlier is not None:
        return False
    is_triangle = road.forward.lag.shape[-1] == road.backward.lag.shape[-1] == 1
    return is_triangle and not edges.requires_grad and are_plain(edges, *_arrays(road))


def areas(definition: Definition, road: Road, link: Tensor, edges: Tensor) -> Areas:
    """The first two of `definition(road, link, edges)`, which serves for higher derivatives."""
    found: Areas = _Areas.apply(definition, road.lead, link, edges, *_arrays(road))
    return found


class _Areas(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, definition: Definition, lead: int, *tensors: Tensor) -> Areas:
        link, edges, *arrays = tensors
        ctx.definition, ctx.lead = definition, lead
        ctx.save_for_backward(*tensors)
        shape = *arrays[0].shape[:-2], *link.shape[:-1], edges.shape[-1] - 1
        found = edges.new_empty(shape), edges.new_empty(shape)
        _run(lead, link, edges, [*arrays, *found], [])
        return found

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        link, edges, *arrays = ctx.saved_tensors
        if not torch.is_grad_enabled() and are_plain(*weights):
            gains = [x.new_zeros(x.shape) for x in arrays]
            _run(ctx.lead, link, edges, arrays, [*gains, *weights])
            return None, None, None, None, *gains
        goes_on, needed = torch.is_grad_enabled(), ctx.needs_input_grad[4:]
        with torch.enable_grad():
            own = [x.view_as(x) for x in arrays]
            found = ctx.definition(_road(ctx.lead, *own), link, edges)[:2]
        wanted = [x for x, need in zip(own, needed, strict=True) if need]
        rest = iter(torch.autograd.grad(found, wanted, weights, create_graph=goes_on))
        return None, None, None, None, *(next(rest) if need else None for need in needed)


def _arrays(road: Road) -> tuple[Tensor, ...]:
    return road.entered, road.left, road.forward.lag, road.backward.lag, road.backward.offset


def _road(lead: int, entered: Tensor, left: Tensor, *waves: Tensor) -> Road:
    """The inverse of `_arrays`, as far as the definition reads it."""
    zeros = torch.zeros_like(waves[0])
    sides = Waves(waves[0], zeros, zeros), Waves(waves[1], waves[2], zeros)
    return Road(entered[..., lead:], left[..., lead:], entered, left, *sides, zeros[..., 0])


def are_plain(*tensors: Tensor) -> bool:
    """Whether their values are all there is to them, apart from reverse mode."""
    if torch.compiler.is_compiling() or private.is_transformed(tensors):
        return False
    return all(type(x) is Tensor and forward_ad.unpack_dual(x).tangent is None for x in tensors)


def _run(lead: int, link: Tensor, edges: Tensor, values: list[Tensor], gains: list[Tensor]) -> None:
    """Fills the last two of seven `values`, or adds to the first five of `gains`."""
    rows = [link, edges.expand(*link.shape[:-1], -1)]
    groups = [[x.resolve_neg().contiguous() for x in group] for group in (values, gains, rows)]
    *batch, links, columns = values[0].shape
    sizes = torch.Size(batch).numel(), links, columns, lead, link.numel(), edges.shape[-1]
    addresses = (tuple(x.data_ptr() for x in group) for group in groups)
    call = _Call(*addresses, (*sizes, values[0].dtype == torch.float64))
    library.loaded().unsim_edie(ctypes.byref(call))
