"""A link's inputs, shared out among its lane groups."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from unsim_kernels.layout.junctions import Split
from unsim_kernels.model.diagrams import Values
from unsim_kernels.numerics import divide, take, take_or

# For each input by link: whether an axis follows the link axis, and whether lanes divide its value.
_BY_LINK = {
    **dict.fromkeys(["free_flow_speed", "wave_speed"], (False, False)),
    **dict.fromkeys(["capacity", "jam_density", "merge_priority"], (False, True)),
    **dict.fromkeys(["toll", "cost_factor", "route_bias"], (True, False)),
    **dict.fromkeys(["outflow_capacity", "inflow_capacity"], (True, True)),
    **dict.fromkeys(["diagram_density", "diagram_flow"], (True, True)),
}


def by_group(inputs: Mapping[str, Values], link: Values, share: Values) -> dict[str, Values]:
    """Give each input a row per lane group, in plain arithmetic that the measures run too."""
    found = dict(inputs)
    for name, (has_columns, is_divided) in _BY_LINK.items():
        if name in inputs:
            value = inputs[name][..., link, :] if has_columns else inputs[name][..., link]
            part = share[:, None] if has_columns else share
            found[name] = value * part if is_divided else value
    return found


def split_inputs(split: Split, inputs: dict[str, Array]) -> dict[str, Array]:
    found = by_group(inputs, split.link, split.share)
    if "turning_fraction" in inputs:
        found["turning_fraction"] = _fractions(split, inputs["turning_fraction"])
    return found


def _fractions(split: Split, fraction: Array) -> Array:
    """Turning fractions between lane groups, which the caller rescales to sum to 1.

    A vehicle that enters a link takes the lane group of its next turn.
    """
    groups = len(split.link)
    bound = jnp.zeros((groups + 1, fraction.shape[1]), fraction.dtype).at[split.owner].add(fraction)
    total = take(take_or(bound[:-1], split.members, 0).sum(1), split.link)
    entering = divide(bound[:-1], total, total > 0, split.share[:, None])
    # Vehicles that are in a group when all its turning fractions fall to 0 must still leave.
    own = jnp.where(take(bound, split.source) > 0, take(fraction, split.turn), 1)
    is_own = take(split.owner, split.turn) == split.source
    return jnp.where(is_own[:, None], own, 0) * take_or(entering, split.target, 1)


def join_turns(split: Split, turned: Array) -> Array:
    """Sum the cumulative counts of the turns between lane groups into the scenario's turns."""
    return jnp.zeros((len(split.owner), turned.shape[1]), turned.dtype).at[split.turn].add(turned)
