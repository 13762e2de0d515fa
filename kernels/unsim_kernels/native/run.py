"""Converts between a state's cumulative counts and the flows by step that the library keeps."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout import history
from unsim_kernels.layout.clock import Settings
from unsim_kernels.layout.history import Carried
from unsim_kernels.model.parameters import Parameters, accumulate
from unsim_kernels.model.step import Frame
from unsim_kernels.native import sweep
from unsim_kernels.native.library import Arrays


def run(
    settings: Settings,
    frame: Frame,
    params: Parameters,
    tables: Arrays,
    volumes: Array | None,
    before: Carried | None,
) -> tuple[Arrays, Carried]:
    """The native version of the JAX form's `sweep.run`."""
    network, flows, marks = frame.network, {}, {}
    if volumes is not None:
        flows["volumes"] = volumes
    if "shares" in tables:
        tables = dict(tables)
        flows["shares"] = tables.pop("shares")
    if before is not None:
        marks["rounding"] = before.rounding
    if before is not None and before.held is not None:
        assert before.entered is not None and before.front is not None
        flows |= {"present": before.held, "queued": jnp.diff(before.entered, axis=0)}
        marks["first_fronts"] = before.front
    flows = {name: sweep.padded(settings, network, rows) for name, rows in flows.items()}
    tables, ends = sweep.swept(settings, frame, params, tables, flows, lax.stop_gradient(marks))
    rounding = lax.stop_gradient(ends["rounding"])
    if volumes is None:
        return tables, Carried(rounding)
    destinations = volumes.shape[-1]
    held = ends["remaining"][:, :destinations]
    if before is None or before.entered is None:
        return tables, Carried(rounding, held)

    on_links, at_origins = history.last_entered(network, frame.depth, before)
    by_step = on_links[:0]
    if "inflows" in ends:
        inflows = _written(ends["inflows"][..., :destinations], frame.stop)
        by_step = lax.collapse(accumulate(inflows, on_links), 0, 2)
    entered = history.after_state(by_step, accumulate(volumes, at_origins), before.entered)
    return tables, Carried(rounding, held, lax.stop_gradient(ends["fronts"]), entered)


@jax.checkpoint
def _written(by_step: Array, stop: Array) -> Array:
    """Zero the rows from `stop` on. The checkpoint keeps the mask out of the gradient's tape."""
    return jnp.where(jnp.arange(len(by_step), dtype=stop.dtype)[:, None, None] < stop, by_step, 0)
