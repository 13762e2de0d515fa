"""A link's inputs, shared out among its lane groups."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from unsim_kernels.layout.junctions import Split
from unsim_kernels.model.diagrams import Values
from unsim_kernels.numerics import divide, take, take_or

# The inputs by link: whether another axis follows that one, and whether the lanes divide them.
_BY_LINK = {
    **dict.fromkeys(["free_flow_speed", "wave_speed"], (False, False)),
    **dict.fromkeys(["capacity", "jam_density", "merge_priority"], (False, True)),
    **dict.fromkeys(["toll", "cost_factor", "route_bias"], (True, False)),
    **dict.fromkeys(["outflow_capacity", "inflow_capacity"], (True, True)),
    **dict.fromkeys(["diagram_density", "diagram_flow"], (True, True)),
}


def by_group(inputs: Mapping[str, Values], link: Values, share: Values) -> dict[str, Values]:
    """With a row for each lane group. This is plain arithmetic, so the measures run it too."""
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
    """Who enters a link takes the lane group of the turn to come. The caller rescales the rows."""
    groups = len(split.link)
    bound = jnp.zeros((groups + 1, fraction.shape[1]), fraction.dtype).at[split.owner].add(fraction)
    total = take(take_or(bound[:-1], split.members, 0).sum(1), split.link)
    entering = divide(bound[:-1], total, total > 0, split.share[:, None])
    # Those who are in a group when its turns' fractions fall to 0 still have to leave.
    own = jnp.where(take(bound, split.source) > 0, take(fraction, split.turn), 1)
    is_own = take(split.owner, split.turn) == split.source
    return jnp.where(is_own[:, None], own, 0) * take_or(entering, split.target, 1)


def join_turns(split: Split, turned: Array) -> Array:
    """Curves by turn between groups, added up by the scenario's turn."""
    return jnp.zeros((len(split.owner), turned.shape[1]), turned.dtype).at[split.turn].add(turned)
