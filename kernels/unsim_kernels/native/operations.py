"""The operands of the native operations: what each reads, and how large its tables are."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from unsim_kernels.layout import history
from unsim_kernels.layout.clock import Settings, longest_block
from unsim_kernels.layout.history import Tables
from unsim_kernels.layout.slots import Network
from unsim_kernels.model.control import red_hold
from unsim_kernels.model.links import Curves, Waves
from unsim_kernels.model.parameters import Parameters
from unsim_kernels.model.step import SCHEDULES, STRAY, Frame
from unsim_kernels.native import library
from unsim_kernels.native.library import Arrays, Shapes
from unsim_kernels.numerics import take_or
from unsim_kernels.rules import LogitDUO, Rule, SmoothDUO

_ROW_BYTES = 32  # a row of destinations is padded to whole vector registers
_COMPOSITIONS = ("fifo", "mixed", "cumulative")
CHOICE_INPUTS = ("logit_scale", "route_bias")


def share_form(rule: Rule) -> int | None:
    """The `Shares` value of `choice.h` that matches the rule's `shares` method, or `None`."""
    method = type(rule).shares
    if method is LogitDUO.shares:
        return 1 + bool(getattr(rule, "loop_free", False))
    return {Rule.shares: 0, SmoothDUO.shares: 3}.get(method)


def columns(settings: Settings, network: Network, itemsize: int) -> int:
    lanes = max(_ROW_BYTES // itemsize, 1)
    return -(-len(network.exit_of) // lanes) * lanes * settings.rule.has_destinations


def keeps_links(settings: Settings) -> bool:
    """Whether inflow is kept by link, as a `State` needs, and not as one flow through each node."""
    return settings.part is not None and history.keeps_destinations(settings)


def record_shapes(
    settings: Settings, network: Network, count: int, itemsize: int, gradient: bool
) -> dict[str, tuple[int, ...]]:
    """The shapes of the tables for `count` blocks. A table whose past is never read is a ring."""
    steps, senders = settings.steps, len(network.sender)
    width = columns(settings, network, itemsize)
    if not width:
        return {}
    fifo, by_node = settings.composition == "fifo", network.by_node
    rows = len(network.receiver if keeps_links(settings) else by_node.row_node)
    shapes: dict[str, tuple[int, ...]] = {
        "passages": (steps if gradient else 2, senders, 5),
        "inflows": (steps if fifo else 2, rows, width),
        "shares": (count if fifo or gradient else 1, len(by_node.share_links), width),
        "stocks": (count + 1 if gradient else 2, senders, width),
    }
    if not settings.rule.is_iterated:
        shapes["distances"] = (count if gradient else 1, len(network.graph.options), width)
    return shapes


def link_inputs(params: Parameters, tables: Tables) -> Arrays:
    """The `Inputs` of `inputs.h` by name, or their adjoints, except for the spillback."""
    found = {name: tables.get(name) for name in ("counts", "routed", "lags", *SCHEDULES)}
    for side, waves in (("sending", params.sending), ("receiving", params.receiving)):
        found |= {f"{side}_{field}": x for field, x in zip(Waves._fields, waves, strict=True)}
    found["priority"] = params.priority
    return {name: value for name, value in found.items() if value is not None}


def with_link_inputs(params: Parameters, tables: Tables, found: Arrays) -> tuple[Any, Tables]:
    """The inverse of `link_inputs`."""
    sides = {
        side: Waves(*(found.get(f"{side}_{field}") for field in Waves._fields))  # type: ignore[arg-type]
        for side in ("sending", "receiving")
    }
    tables = {name: found.get(name, table) for name, table in tables.items()}
    return params._replace(**sides, priority=found.get("priority")), tables  # type: ignore[arg-type]


def _pasts(settings: Settings, frame: Frame) -> Arrays:
    """The `Past` of `network.h` for each column of the counts, and each sender's `Queue`."""
    network, layout = frame.network, frame.layout
    ends, (_, _, nodes, _) = layout.ends, history.tally_sizes(settings, network)

    def pairs(curves: Curves) -> Array:
        assert curves.past is not None and curves.depth is not None
        return jnp.stack([curves.past, curves.depth], 1)

    leaving = jnp.concatenate([pairs(ends.link_out), pairs(ends.origin_out)])
    pasts = [pairs(layout.entering), take_or(leaving, network.sender, 0)]
    if layout.turned.past is not None:
        pasts += [jnp.zeros((nodes, 2), jnp.int32), pairs(layout.turned)]
    found = {"pasts": jnp.concatenate(pasts)}
    if frame.depth is not None:
        last = take_or(history.queue_ends(frame.depth), network.sender, 0)
        found["queues"] = jnp.column_stack([pairs(layout.fifo_total), last])
    return found


class Operations:
    """The library's operations for one run."""

    def __init__(self, settings: Settings, frame: Frame, dtype: Any) -> None:
        network, clock, by_node = frame.network, frame.clock, frame.network.by_node
        self._everywhere = {
            "nodes": by_node.nodes,
            "entrances": by_node.own_entrances if keeps_links(settings) else by_node.entrances,
            "receiver_of": by_node.receiver_of,
            "window": frame.window,
        }
        self._loading = {
            "blocks": clock.block,
            "block_of": clock.block_of,
            "edge": clock.edge,
            "edge_lag": clock.edge_lag.astype(dtype),
        }
        if settings.part:
            self._loading |= _pasts(settings, frame)
        if settings.rule.least_claim:
            self._loading["least_claim"] = np.array(settings.rule.least_claim, dtype)
        if settings.rule.reacts:
            self._loading["stray"] = np.array(STRAY, dtype)
        if settings.rare_turn:
            self._loading["rare_turn"] = np.array(settings.rare_turn, dtype)
        if (moves := network.junctions.movements) and (slots := network.movement_slots):
            rates = moves.lanes, moves.saturation, moves.gap_flow, moves.least_gap, moves.weight
            self._loading |= {
                "movements": slots.rows,
                "red_hold": np.array(red_hold(settings.dt), dtype),
                "movement_ranges": slots.ranges,
                "movement_rates": jnp.stack(rates, 1).astype(dtype),
            }
            if settings.gap_steps:  # the library sums vehicles, so the weights turn them into veh/s
                weight = moves.foe_weight / (settings.gap_steps * settings.dt)
                self._loading |= {"foes": moves.foe, "foe_weights": weight.astype(dtype)}
        self._routing = {
            "share_links": by_node.share_links,
            "place_options": network.graph.options,
            "place_destination": network.graph.destination,
            "link_head": network.graph.head,
        }
        self._settings = {
            "is_double": dtype == jnp.float64,
            "columns": columns(settings, network, dtype.itemsize),
            "composition": _COMPOSITIONS.index(
                settings.composition if settings.rule.has_destinations else "fifo"
            ),
            "form": share_form(settings.rule) or 0,
            "width": sum(history.tally_sizes(settings, network)),
            "origins": len(network.sender_of) - len(network.length),
            "knot_steps": settings.knot_steps,
            "gap_steps": settings.gap_steps,
            "longest_block": longest_block(settings),
        }
        self._dtype = dtype

    def reserve(self, shapes: dict[str, tuple[int, ...]], like: Any) -> Arrays:
        """Allocate uninitialised tables. Under `vmap` they are batched if `like` has a batch."""
        if not shapes:
            return {}
        reads = {f"like{number}": x for number, x in enumerate(jax.tree.leaves(like))}
        reads |= self._everywhere
        return library.call("reserve", reads, {}, self._shapes(shapes), self._settings)

    def __call__(
        self, operation: str, block: Array, reads: Arrays, updates: Arrays, **makes: tuple[int, ...]
    ) -> Arrays:
        fixed = self._loading if operation.startswith("load") else self._routing
        reads = {name: x for name, x in reads.items() if name not in updates}
        reads |= self._everywhere | fixed | {"block": block}
        return library.call(operation, reads, updates, self._shapes(makes), self._settings)

    def _shapes(self, shapes: dict[str, tuple[int, ...]]) -> Shapes:
        return {name: jax.ShapeDtypeStruct(shape, self._dtype) for name, shape in shapes.items()}
