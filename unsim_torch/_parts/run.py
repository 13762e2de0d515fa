"""A run that takes a `State` or leaves one."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from unsim_kernels.layout.clock import Part
from unsim_kernels.layout.history import counts_turns, kept_steps, tally_sizes
from unsim_kernels.model.schedules import LIMITS
from unsim_kernels.model.traffic import recent_steps
from unsim_kernels.state import records
from unsim_torch import _bridge
from unsim_torch._layer import inputs as _inputs
from unsim_torch._layer import memory
from unsim_torch._layer.plan import Plan
from unsim_torch._parts.form import Form, lead_for, room_for, shifts_for
from unsim_torch._parts.given import route_table
from unsim_torch._parts.request import Request
from unsim_torch._start.columns import largest, rounded
from unsim_torch._start.translate import for_kernels
from unsim_torch._start.waves import SPEEDS, Reach, reach_of
from unsim_torch.measures._earlier import EARLIER, diagrams_by_step
from unsim_torch.result import Result
from unsim_torch.state import State

Tensors = dict[str, Tensor]

_QUEUES = ("state.queue", "state.queue_count")
# The measures read these entries for the traffic before a result's first step.
_BEFORE = ["state.entered", "state.left", "state.memory", "start.known", "start.memory"]
_BEFORE += [f"{kind}.{name}" for kind in ("state", "start") for name in LIMITS]


def advance(
    engine: _bridge.Engine, given: Tensors, like: Tensor, apex: int, asked: Request
) -> Result:
    """Simulate the steps that are `asked` for. The result holds the state after the last."""
    plan, first, stop = engine.plan, asked.first, asked.stop
    state = None if asked.state is None else asked.state._current(plan)
    past = {} if state is None else state._past
    past = {name: _inputs.as_tensor("state", x, like) for name, x in past.items()}
    like = like.to(_inputs.working_dtype([like, *given.values(), *past.values()]))
    past = {name: x.to(like.dtype) for name, x in past.items()}
    values = _inputs.prepare(plan, given, like)
    batch = _inputs.batch_shape(values | ({"state": next(iter(past.values()))} if past else {}))

    reach = reach_of(plan, values, apex)
    form = _form(plan, values, asked._replace(state=state), past, reach)
    traffic = _traffic(plan, form, values, state, past, like)
    if not form.part.from_zero and "start.known" not in traffic:  # All steps then share a program.
        traffic = {name: x.expand(*batch, -1, -1) for name, x in traffic.items()}
    kept: Tensors = {}
    if plan.routes:
        demand = values.get("route_demand"), past.get("route demand"), first, form.part.own_demand
        traffic["routed"], so_far = route_table(plan, like, *demand)
        kept |= {} if so_far is None else {"route demand": so_far}
    outputs, rows = _simulate(engine, values | traffic, apex, asked, form, state)

    end = {name: outputs.pop(name) for name in list(outputs) if records.is_named(name)}
    end = {name: x if records.is_differentiable(name) else x.detach() for name, x in end.items()}
    before = {name: traffic[name] for name in _BEFORE if name in traffic and state is not None}
    for name, output in (("entered", "lead_in"), ("left", "lead_out"), ("shift", "shift")):
        before |= {f"state.{name}": outputs.pop(output)} if output in outputs else {}
    values = _inputs.complete(plan, values)
    if form.part.from_zero:  # The result of a later part also begins at time 0.
        if form.part.resumes:
            before = {name[6:]: x for name, x in past.items() if name.startswith("first ")}
        kept |= {f"first {name}": x for name, x in before.items()}
        kept[EARLIER] = diagrams_by_step(values, apex, past.get(EARLIER), first, stop)
        before |= {EARLIER: kept[EARLIER]} if kept[EARLIER].shape[-1] > 1 else {}
    end |= {name: x.expand(*batch, -1, -1) for name, x in kept.items()}

    part, time = form.part, stop * plan.settings.dt
    after = State(time, stop, asked.owner, end, plan.outline, part.lead, reach.any)
    after = replace(after, _from_zero=part.from_zero, _rows=rows)
    shown = 0 if part.from_zero else first
    outputs = plan.lanes.whole_links(outputs)
    return Result(plan, outputs, values | before, apex, stop - shown, after, (shown, asked.is_step))


def _form(plan: Plan, values: Tensors, asked: Request, past: Tensors, reach: Reach) -> Form:
    state, first, stop = asked[:3]
    dt, whole, duration = plan.settings[:3]
    is_start = state is not None and not first
    from_zero = not asked.is_step and (state is None or state._from_zero)
    lead = 0 if state is None else state._lead
    if is_start:
        recent = recent_steps(dt) if plan.routing.memory_rows else 0
        lead = rounded(max(lead_for(plan, reach), recent, past["entered"].shape[-1]))
    elif not from_zero:  # No history exists before time 0, or before the lead of a start.
        lead = max(lead, min(lead_for(plan, reach), whole + 1))
    if from_zero:
        steps = min(rounded(stop), whole) if lead else whole
        part = Part(whole, lead, from_zero=True, resumes=first > 0, is_full=stop - first == whole)
        return Form(steps, duration, part, bool(lead) and (first > 0 or reach.source == "guess"))

    steps, shifts = min(rounded(stop - first, 1), whole), 0
    moved = EARLIER in past or "state.shift" in past  # The last part may have had other speeds.
    if moved or any(name in values for name in SPEEDS):
        shifts = max(
            shifts_for(plan, reach), past["state.shift"].shape[-1] if "state.shift" in past else 0
        )
    if asked.is_step:
        by_period = (x.shape[-1] > 1 for name, x in values.items() if "K" in _inputs.axes(name))
        duration = dt * (stop - first if any(by_period) else steps)
    demand = values.get("route_demand", values["demand"])
    own_demand = demand.shape[-1] != len(plan.demand_times) - 1
    part = Part(whole, lead, 0, shifts, own_periods=asked.is_step, own_demand=own_demand)
    return Form(steps, duration, part, reach.source == "guess" and (is_start or lead <= whole))


def _traffic(
    plan: Plan, form: Form, values: Tensors, state: State | None, past: Tensors, like: Tensor
) -> Tensors:
    """The kernels' `State` or `Start`, with a history for every limit that is in use."""
    limits = {
        name: len(plan.defaults[name] if name == "node_capacity" else plan.lanes.groups)
        for name in LIMITS
        if plan.routing.reacts
        and (name in values or name in plan.always or name in past or f"state.{name}" in past)
    }
    if state is not None and not state._step:
        assert state._outline is not None
        size = state.batch_shape.numel() * form.part.lead * len(plan.lanes.groups)
        memory.require_bytes(
            4 * size * (len(plan.outline.destinations) + 2) * like.element_size(),
            f"The {form.part.lead:,} steps of history behind the starting traffic",
            "They cover the slowest wave and the longest wait. Use a smaller batch or a longer dt.",
        )
        return records.named(for_kernels(plan, state._outline, past, limits))

    settings = plan.settings._replace(steps=form.steps, part=form.part)
    traffic = {name: x for name, x in past.items() if name.startswith("state.")}
    traffic = traffic or records.named(_empty(plan, form, like))
    for name, rows in limits.items():
        if f"state.{name}" not in traffic:
            shape = rows, kept_steps(settings, form.part.resumes).limits
            traffic[f"state.{name}"] = like.new_full(shape, -1 if state is None else math.inf)
    if form.part.shifts and "state.shift" not in traffic:
        traffic["state.shift"] = like.new_zeros(len(plan.lanes.groups), form.part.shifts)
    return traffic


def _empty(plan: Plan, form: Form, like: Tensor) -> records.State:
    """An empty network, in the shapes of the states that will follow it."""
    settings, network = plan.settings._replace(steps=form.steps, part=form.part), plan.network
    kept, zeros = kept_steps(settings, False), like.new_zeros
    links, queues = len(network.length), len(network.sender_of)
    state = records.State(
        entered=zeros(links, kept.links + 1),
        left=zeros(links, kept.links + 1),
        wanted=zeros(queues - links, 1),
        departed=zeros(queues - links, 1),
        arrived=zeros(len(network.exit_of), 1),
        turned=zeros(len(network.turn_of), kept.turns + 1) if counts_turns(settings) else None,
        rounding=zeros(1, sum(tally_sizes(settings, network))),
        lag=zeros(links, 1),
    )
    if not plan.routing.has_destinations:
        return state
    return state._replace(
        depth=zeros(queues, 1),
        queue=zeros(queues, len(network.exit_of)),
        queue_count=zeros(queues, 1),
        front=zeros(queues, 2),
        held=zeros(queues, len(network.exit_of)),
        memory=zeros(plan.routing.memory_rows + 1, links),
    )


def _simulate(
    engine: _bridge.Engine,
    inputs: Tensors,
    apex: int,
    asked: Request,
    form: Form,
    state: State | None,
) -> tuple[Tensors, int]:
    """The kernels' outputs, and a bound on the rows that the queues of the next state fill.

    The kernels take a queue table of fixed size. A `State` drops its spare rows if most are spare.
    """
    plan, window = engine.plan, (asked.first, asked.stop)
    if not plan.routing.has_destinations:
        return _bridge.run(engine, *_inputs.aligned(inputs), apex, window, form), 0
    queues = len(plan.network.sender_of)
    rows = queues if state is None or not state._step else state._rows
    is_traced = torch.compiler.is_compiling() or not all(map(_is_readable, inputs.values()))
    if is_traced:  # The rows in use cannot be read while tracing, so allow for the worst case.
        if "start.known" in inputs:
            rows = queues * (max(form.part.lead, inputs["start.waiting"].shape[-1]) + 2)
        rows += queues * (asked.stop - asked.first) + len(plan.outline.origins) * len(
            plan.demand_times
        )

    while True:
        room = room_for(plan, rows)
        spare = room - inputs[_QUEUES[0]].shape[-2] if _QUEUES[0] in inputs else 0
        padded = {name: pad(inputs[name], (0, 0, 0, spare)) for name in _QUEUES if spare}
        shaped = form._replace(part=form.part._replace(rows=room))
        outputs = _bridge.run(engine, *_inputs.aligned(inputs | padded), apex, window, shaped)
        used = None if is_traced else largest(outputs["state.depth"].sum(-2))
        if used is None:
            return outputs, rows
        rows = int(used) + queues
        if rows <= room / 4:
            outputs |= {name: outputs[name][..., :rows, :].clone() for name in _QUEUES}
        if rows <= room:
            return outputs, rows


def _is_readable(value: Tensor) -> bool:
    """Whether the values can be read, which they cannot under vmap or without data."""
    try:
        return not value.numel() or value[(0,) * value.dim()].item() is not None
    except RuntimeError:
        return False
