"""One time step, in the parts that the reverse sweep needs: locate, read, advance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout.classes import NodeClass
from unsim_kernels.layout.clock import Clock, Settings
from unsim_kernels.layout.history import (
    Addresses,
    Layout,
    Present,
    Rows,
    Tables,
    Tally,
    build_layout,
    counts_turns,
    unpack,
)
from unsim_kernels.layout.slots import Network
from unsim_kernels.model import composition, control, flows, given, links, nodes
from unsim_kernels.model.parameters import Parameters, by_class
from unsim_kernels.model.routing import Shares
from unsim_kernels.numerics import (
    EMPTY,
    compensated_sum,
    divide,
    known,
    not_negative,
    recalled,
    rounding_of,
    take,
)

SCHEDULES = ("outflow", "inflow", "node", "turns", "green")
# A limit above this share of capacity counts as none, since a mean of limits may round down.
_UNLIMITED = 0.999
_WITHIN_JUNCTION = 2.0  # vehicles of rare turns that can wait inside a junction for each outlink
# A turn with a smaller fraction passes into a closed link. Otherwise the logit's tail would block
# the inlink until the next route update.
STRAY = 1e-3


class Frame(NamedTuple):
    """The tables that a run knows in advance. None of them has a derivative."""

    network: Network
    clock: Clock
    window: Array  # the run's start and stop in the scenario's steps, and the native thread limit
    depth: Array | None  # `State.depth` of the state from which the run continues
    layout: Layout

    @property
    def stop(self) -> Array:
        """The number of steps."""
        return self.window[1] - self.window[0]


def build_frame(
    settings: Settings, network: Network, clock: Clock, window: Array, depth: Array | None = None
) -> Frame:
    return Frame(network, clock, window, depth, build_layout(settings, network, clock, depth))


class Marks(NamedTuple):
    """What a step looked up in the history, and which way its ties fell.

    The reverse sweep reuses these marks. If each of its loops decided a tie again, they could round
    differently and pass the adjoint down both branches.
    """

    sending_fan: Array | None
    receiving_fan: Array | None
    sending_wave: Array | None
    receiving_wave: Array | None
    queued: Array  # (senders,) more vehicles have reached the exit than can leave in a step
    limited: Array | None  # (senders,) the outflow capacity binds
    stalled: Array  # (receivers,) no vehicle entered in the previous step
    front: Array | None  # (senders,) step or demand edge just after the packet's last vehicle
    searched: Array | None  # (senders,) the front is not where free flow would put it
    knot: Array | None  # (senders,) under given routes, the knot just after that last vehicle


class Outcome(NamedTuple):
    """The turn demands and the node model's verdict of one class, saved for the reverse sweep."""

    turn: Array
    ending: Array
    verdict: nodes.Verdict


class Recall(NamedTuple):
    """What the reverse sweep already has when it comes back to a step."""

    outcomes: tuple[Outcome, ...] | None = None
    held: tuple[Array, ...] | None = None


class Report(NamedTuple):
    """By class, what a step worked out on the way."""

    outcomes: tuple[Outcome, ...]
    held: tuple[Array, ...]


def locate(
    settings: Settings,
    frame: Frame,
    params: Parameters,
    tables: Tables,
    state: Present,
    step: Array,
) -> Marks:
    layout = frame.layout
    params = _during(params, tables["lags"][step + 1] if "lags" in tables else None)
    params, counts, tally = lax.stop_gradient((params, tables["counts"], state.tally))
    cum_in, cum_out, _, _ = unpack(settings, frame.network, tally)
    fan = links.find_fan(params.sending, layout.upstream, counts, step + 1)
    rows = take(counts, links.addresses(params.sending, layout.upstream, fan, step + 1))
    reached, wave = links.bound(params.sending, rows, fan)
    queued = flows.is_queued(reached, cum_out, params.sending.flow[-1])
    sending = flows.sending_flow(reached, cum_out, params.sending.flow[-1], queued)
    limited = front = searched = knot = None
    if "outflow" in tables:
        limited = flows.is_limited(sending, take(tables["outflow"], step))
    if settings.rule.has_destinations:
        latest = step + 1 - links.whole(params.sending.lag[0])
        front, searched = composition.find_front(
            layout.fifo_total,
            counts,
            sending.target,
            (queued if wave is None else queued | (wave > 0))
            & (layout.is_origin | (settings.composition == "fifo")),
            jnp.where(layout.is_origin, frame.clock.edge[step + 1], latest),
        )
    if settings.rule.has_routes:
        table = lax.stop_gradient(tables["routed"])
        knot = given.find_knot(
            settings, frame.network, table, sending.target, frame.clock.first + step
        )
    back_fan = links.find_fan(params.receiving, layout.downstream, counts, step + 1)
    rows = take(counts, links.addresses(params.receiving, layout.downstream, back_fan, step + 1))
    _, back_wave = links.bound(params.receiving, rows, back_fan)
    stalled = cum_in - take(counts, layout.entering.at(step - 1)) <= rounding_of(cum_in)
    return Marks(fan, back_fan, wave, back_wave, queued, limited, stalled, front, searched, knot)


def addresses(
    settings: Settings, frame: Frame, params: Parameters, tables: Tables, marks: Marks, step: Array
) -> Addresses:
    layout = frame.layout
    found: Addresses = {
        name: (step * (len(tables[name]) > 1),) for name in SCHEDULES if name in tables
    }
    if "lags" in tables:
        found["lags"], params = (step + 1,), _during(params, tables["lags"][step + 1])
    found["counts"] = (
        links.addresses(params.sending, layout.upstream, marks.sending_fan, step + 1),
        links.addresses(params.receiving, layout.downstream, marks.receiving_fan, step + 1),
    )
    if marks.front is not None:
        found["counts"] += (layout.fifo_total.around(marks.front),)
        found["entered"] = composition.front_rows(settings, frame.network, layout, marks.front)
    if settings.gap_steps:
        found["counts"] += (layout.turned.at(step - settings.gap_steps),)
    if marks.knot is not None:
        del found["turns"]  # only the native kernels read this table's single row
        found["routed"] = given.addresses(frame.network, marks.knot)
    return found


def advance(
    settings: Settings,
    frame: Frame,
    marks: Marks,
    step: Array,
    recall: Recall,
    params: Parameters,
    shares: Shares,
    rows: Rows,
    state: Present,
) -> tuple[Present, Report]:
    """Compute the state after the step, as a pure function of the `rows` read from the history."""
    network, layout = frame.network, frame.layout
    params = _during(params, rows["lags"][0] if "lags" in rows else None)
    tally = unpack(settings, network, state.tally)
    reached, _ = links.bound(
        params.sending, rows["counts"][0], marks.sending_fan, marks.sending_wave
    )
    room, _ = links.bound(
        params.receiving, rows["counts"][1], marks.receiving_fan, marks.receiving_wave
    )
    sending = flows.sending_flow(reached, tally.cum_out, params.sending.flow[-1], marks.queued)
    capacity = params.receiving.flow[-1]
    most = rows["inflow"][0] if "inflow" in rows else capacity
    receiving = flows.receiving_flow(
        room, tally.cum_in, capacity, most, params.spillback, marks.stalled
    )
    claims = _claims(network, params, marks, rows, sending, receiving)

    floors = _floors(settings, network, rows, most, capacity, room - tally.cum_in)

    packets: list[composition.Packets] = []
    if settings.rule.has_routes:
        offered = [claim.sending for claim in claims]
        splits = given.turn_demand(network, rows["routed"], sending.target, tally.turned, offered)
    elif not settings.rule.has_destinations:
        fractions = by_class(network, rows["turns"][0], "turn")
        splits = [
            (x * claim.sending[:, None], x) for x, claim in zip(fractions, claims, strict=True)
        ]
    else:
        lag = params.sending.lag[0]
        free = jnp.where(layout.is_origin, frame.clock.edge_lag[step + 1], lag - jnp.floor(lag))
        before, after = rows["counts"][2]
        inverted = (after > before) & marks.searched
        front_lag = divide(after - sending.target, after - before, inverted, free)
        weight = composition.weights(settings, network, layout, tally, sending.flow, lag)
        packets = composition.offer(
            settings, network, layout, state, rows["entered"], front_lag, weight, recall.held
        )

    wishes = []
    for number, group in enumerate(network.classes):
        if not settings.rule.has_destinations:
            split, fraction = splits[number]
            turn, ending = split[:, :-1], split[:, -1]
            claims[number] = nodes.hold_at_closed_turns(
                claims[number], fraction[:, :-1], floors[number]
            )
        else:
            turn, ending = composition.turn_demand(
                packets[number], shares[number], group, claims[number].sending
            )
        if recall.outcomes is not None:
            saved = recall.outcomes[number]
            turn, ending = recalled(saved.turn, turn), recalled(saved.ending, ending)
        wishes.append((turn, ending))
    if network.movement_slots:
        claims = _controlled(settings, network, params, marks, rows, tally, claims, wishes)

    outcomes, passed, stock, inflow = [], [], [], []
    for number, (claim, (turn, ending)) in enumerate(zip(claims, wishes, strict=True)):
        verdict = None if recall.outcomes is None else recall.outcomes[number].verdict
        admitted, verdict = nodes.node_model(
            _with_turns(claim, turn), verdict, floors[number], settings.rule.least_claim
        )
        outcomes.append(Outcome(turn, ending, verdict))

        moved, ended = turn * admitted[:, None], ending * admitted
        arrived = ended.sum(0)
        if packets:
            stays, enters = composition.move(
                packets[number], state.stock[number], shares[number], admitted
            )
            stock.append(stays)
            inflow.append(enters)
        turned = (
            jnp.concatenate([moved, ended[:, None]], 1) if counts_turns(settings) else ended[:0]
        )
        passed.append(Tally(moved.sum(0).T, admitted.T, arrived, turned))

    counts = _count(state, passed, sending)
    held = composition.receive(settings, network, state, stock, inflow) if packets else ((), ())
    report = Report(tuple(outcomes), tuple(packet.held for packet in packets))
    return Present(*counts, *held), report


def _during(params: Parameters, lags: Array | None) -> Parameters:
    """Replace the forward lags by the step's own `lags`, which follow a change of speed."""
    return params if lags is None else params._replace(sending=params.sending._replace(lag=lags))


def _count(state: Present, passed: list[Tally], sending: flows.Sending) -> tuple[Array, Array]:
    """The next tally and its rounding. In `passed`, `cum_out` is the admitted share."""
    entering, admitted, arrived, turned = (
        jnp.concatenate([part.ravel() for part in parts]) for parts in zip(*passed, strict=True)
    )
    gain = not_negative(jnp.concatenate([entering, admitted * sending.flow, arrived, turned]))
    total, rounding = compensated_sum(state.tally, state.rounding, gain)
    # When a link drains, its outflow count is set exactly to the count that reached its exit.
    around = [(len(entering), len(arrived) + len(turned))]
    drained = jnp.pad((admitted == 1) & sending.drains, around)
    total = known(jnp.where(drained, jnp.pad(sending.target, around), total), total)
    return total, jnp.where(drained, 0, rounding)


def _claims(
    network: Network,
    params: Parameters,
    marks: Marks,
    rows: Rows,
    sending: flows.Sending,
    receiving: Array,
) -> list[nodes.Claims]:
    """Each class's claims, still without turns. A node's capacity is one more outlink."""
    flow, most = sending.flow, jnp.ones_like(sending.flow)
    if marks.limited is not None:
        most = flows.demand_share(flow, rows["outflow"][0], marks.limited)
    most = jnp.where(sending.early, 0, most)  # otherwise such a sender's packet would be negative
    offers = by_class(network, receiving, "outlink")
    limits = by_class(network, rows["node"][0], "node") if "node" in rows else [None] * len(offers)
    senders = (by_class(network, values, "inlink") for values in (flow, most, params.priority))

    def claim(
        group: NodeClass, offer: Array, limit: Array | None, ask: Array, most: Array, weight: Array
    ) -> nodes.Claims:
        # An empty inlink is shut at a closed node, so the gradient sees a first vehicle's wait.
        passable = (offer > EMPTY).any(1) | (group.destination >= 0)
        if limit is not None:
            passable &= limit > 0
            offer = jnp.concatenate([offer, limit[:, None]], 1)
        if "inflow" in rows or "node" in rows:
            most = jnp.where(passable[:, None] | (ask > EMPTY), most, 0)
        return nodes.Claims(ask[:0], ask.T, most.T, weight.T, offer.T)

    return list(map(claim, network.classes, offers, limits, *senders))


def _floors(
    settings: Settings, network: Network, rows: Rows, most: Array, capacity: Array, space: Array
) -> list[Array | float]:
    """By class, the `floor` of `nodes.node_model`: the largest fraction that blocks no inlink.

    The higher floor of rare turns does not apply to a link with an inflow limit below capacity.
    """
    may_close = settings.rule.reacts and "inflow" in rows
    if not (settings.rare_turn or may_close):
        return [nodes.NEGLIGIBLE] * len(network.classes)
    floor = jnp.where(may_close & (most <= 0), STRAY, nodes.NEGLIGIBLE).astype(space.dtype)
    if settings.rare_turn:
        has_room = (space > -_WITHIN_JUNCTION) & ~(most < capacity * _UNLIMITED)
        floor = jnp.where(has_room, settings.rare_turn, floor)
    column = [(0, 0), (0, int("node" in rows))]
    return [jnp.pad(part, column).T[None] for part in by_class(network, floor, "outlink")]


def _controlled(
    settings: Settings,
    network: Network,
    params: Parameters,
    marks: Marks,
    rows: Rows,
    tally: Tally,
    claims: list[nodes.Claims],
    wishes: list[tuple[Array, Array]],
) -> list[nodes.Claims]:
    """Apply signals and right of way to `claims`. `wishes` are each class's turn and exit flows."""
    moves, slots, flow = network.junctions.movements, network.movement_slots, None
    assert moves is not None and slots is not None
    if settings.gap_steps:
        passed = control.by_movement(slots, tally.turned - rows["counts"][-1])
        flow = passed / (settings.gap_steps * settings.dt)
    turns = (jnp.concatenate([turn, ending[:, None]], 1).ravel() for turn, ending in wishes)
    most = control.exit_share(
        moves,
        slots,
        control.rates(moves, rows["green"][0] if "green" in rows else None, flow),
        control.by_movement(slots, jnp.concatenate(list(turns))),
        jnp.concatenate([claim.sending.T.ravel() for claim in claims]),
        params.sending.flow[-1],
        jnp.concatenate([claim.most.T.ravel() for claim in claims]),
        marks.limited,
        settings.dt,
    )
    parts = by_class(network, most, "inlink")
    return [claim._replace(most=part.T) for claim, part in zip(claims, parts, strict=True)]


def _with_turns(claims: nodes.Claims, turn: Array) -> nodes.Claims:
    if turn.shape[1] < len(claims.receiving):
        turn = jnp.concatenate([turn, claims.sending[:, None]], 1)
    return claims._replace(turn=turn)
