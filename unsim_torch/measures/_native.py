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
        ("values", ctypes.c_void_p * 9),
        ("adjoints", ctypes.c_void_p * 9),
        ("rows", ctypes.c_void_p * 2),
        ("sizes", ctypes.c_int64 * 7),
    )


def serves(road: Road, edges: Tensor) -> bool:
    """Whether the native kernel applies: diagrams are constant triangles, and nothing is traced."""
    if not road.is_native or road.shift is not None or road.earlier is not None:
        return False
    is_triangle = road.forward.lag.shape[-1] == road.backward.lag.shape[-1] == 1
    return is_triangle and not edges.requires_grad and are_plain(edges, *_arrays(road))


def areas(definition: Definition, road: Road, link: Tensor, edges: Tensor) -> Areas:
    """Edie's time and distance, natively. Higher derivatives fall back on `definition`."""
    found: Areas = _Areas.apply(definition, link, edges, *_arrays(road))
    return found


class _Areas(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, definition: Definition, *tensors: Tensor) -> Areas:
        link, edges, *arrays = tensors
        ctx.definition = definition
        ctx.save_for_backward(*tensors)
        shape = *arrays[0].shape[:-2], *link.shape[:-1], edges.shape[-1] - 1
        found = edges.new_empty(shape), edges.new_empty(shape)
        _run(link, edges, [*arrays, *found], [])
        return found

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        link, edges, *arrays = ctx.saved_tensors
        if not torch.is_grad_enabled() and are_plain(*weights):
            gains = [x.new_empty(x.shape) for x in arrays]
            _run(link, edges, arrays, [*gains, *weights])
            return None, None, None, *gains
        goes_on, needed = torch.is_grad_enabled(), ctx.needs_input_grad[3:]
        with torch.enable_grad():
            own = [x.view_as(x) for x in arrays]
            found = ctx.definition(_road(*own), link, edges)[:2]
        wanted = [x for x, need in zip(own, needed, strict=True) if need]
        rest = iter(torch.autograd.grad(found, wanted, weights, create_graph=goes_on))
        return None, None, None, *(next(rest) if need else None for need in needed)


def _arrays(road: Road) -> tuple[Tensor, ...]:
    return *road[:4], road.forward.lag, road.backward.lag, road.backward.offset


def _road(*arrays: Tensor) -> Road:
    """The inverse of `_arrays`, as far as the definition reads it."""
    cum_in, cum_out, lead_in, lead_out, forward, backward, storage = arrays
    zeros = torch.zeros_like(forward)
    sides = Waves(forward, zeros, zeros), Waves(backward, storage, zeros)
    return Road(cum_in, cum_out, lead_in, lead_out, *sides, zeros[..., 0])


def are_plain(*tensors: Tensor) -> bool:
    """Whether the tensors are ordinary: not traced, not under vmap, and without tangents."""
    if torch.compiler.is_compiling() or private.is_transformed(tensors):
        return False
    return all(type(x) is Tensor and forward_ad.unpack_dual(x).tangent is None for x in tensors)


def _run(link: Tensor, edges: Tensor, values: list[Tensor], gains: list[Tensor]) -> None:
    """Call the kernel. It fills the last two of nine `values`, or the first seven of `gains`."""
    rows = [link, edges.expand(*link.shape[:-1], -1)]
    groups = [[x.resolve_neg().contiguous() for x in group] for group in (values, gains, rows)]
    (*batch, links, columns), lead = values[0].shape, values[2].shape[-1]
    sizes = torch.Size(batch).numel(), links, columns, lead, link.numel(), edges.shape[-1]
    addresses = (tuple(x.data_ptr() for x in group) for group in groups)
    call = _Call(*addresses, (*sizes, values[0].dtype == torch.float64))
    library.loaded().unsim_edie(ctypes.byref(call))
