"""When a virtual vehicle, which takes up no room, leaves a link or reaches the end of a path.

The runs of a batch lie end to end, so row `r` of batch member `b` is the slot `b * rows + r`. After
the run's end, only the vehicles ahead delay the virtual vehicle, and they leave at capacity.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unsim_torch.measures._curves import divide, known, pick, residue, split, value_at, wide
from unsim_torch.measures._graph import Graph, graph_of
from unsim_torch.measures._limits import entry_limit, exit_limit
from unsim_torch.measures._run import Run
from unsim_torch.measures.junctions import green_by_head, turn_heads

_ON_STEP = 1e-9
_SLIVER = 1e-4  # A smaller green share of a step is only rounding error.


class Moment(NamedTuple):
    time: Tensor
    step: Tensor  # the step whose signals and routes apply
    slope: Tensor  # the derivative of `time` by the time of entry

    def only(self, index: Tensor) -> "Moment":
        return Moment(self.time[index], self.step[index], self.slope[index])


class Queues(NamedTuple):
    """First-in, first-out queues, a free-flow time beyond the entrance. Tables are by slot."""

    entered: Tensor
    reached: Tensor  # `entered`, shifted later by the free-flow time
    left: Tensor
    free_time: Tensor  # (slots, steps) by the step of reaching the exit, or (slots, 1) if constant
    capacity: Tensor

    def front(self, slot: Tensor, time: Tensor) -> Moment:
        """When a vehicle that enters at `time` is at the exit with nobody ahead."""
        end = self.left.shape[-1] - 1
        free = self._unhindered(slot, time)
        late, seen = free > end, known(free.clamp(max=end), free)
        # The vehicle's number is read at the exit, where interpolation smooths both curves alike.
        number, rate = _line(self.reached, slot, seen)
        if late.any():
            entered, entering = _line(self.entered, slot, torch.where(time < end, time, end))
            number = torch.where(late, entered, number)
            rate = torch.where(late, entering * (time < end), rate)
        slack = residue(number, self.left.dtype)
        waits = (value_at(self.left, slot, seen).detach() < number - slack).nonzero()[:, 0]

        slot, number, slack = slot[waits], number[waits], slack[waits]
        step = _crossing(self.left, slot, number.detach() - slack, seen.detach()[waits].long())
        before = pick(self.left, slot, step)
        rise = torch.where(
            step < end, pick(self.left, slot, step + 1) - before, self.capacity[slot]
        )
        steady = rise > slack / 8
        part = divide(number - before, rise, steady, 1.0)
        clear = step + known(torch.where(step < end, part.clamp(max=1), part), part)
        slope = divide(rate[waits], rise, steady).detach()

        later = clear > free[waits]
        index = (waits[later],)
        step = torch.where(step < end, step, clear.detach().long())
        return Moment(
            free.index_put(index, clear[later]),
            (free.detach() + _ON_STEP).long().index_put(index, step[later]),
            torch.ones_like(free).index_put(index, slope[later]),
        )

    def _unhindered(self, slot: Tensor, time: Tensor) -> Tensor:
        """When the vehicle would reach the exit in free flow."""
        steps = self.free_time.shape[-1]
        if steps == 1:
            return time + self.free_time[slot, 0]
        # `entry` is the entry time of the vehicle that reaches the exit at the end of each step.
        entry = (torch.arange(1, steps + 1).to(time) - self.free_time.detach()).cummax(-1).values
        entry = torch.nn.functional.pad(entry, (1, 0), value=-torch.inf)
        step = _crossing(entry, slot, time.detach(), torch.zeros_like(slot)).clamp(max=steps - 1)
        return (time + self.free_time[slot, step]).maximum(step.to(time))


class Probes:
    """The lane groups and origins of a run, as a virtual vehicle meets them."""

    def __init__(self, run: Run) -> None:
        self.run = run = run._by_group()
        self.road = road = run._road()
        self.graph = graph = graph_of(run._plan, run.cum_in.device)
        self.batch, self.steps = run.cum_in.shape[:-2], run._steps
        self.members = self.batch.numel()
        scenario, nodes = run._plan.scenario, graph.rows - graph.links
        origin = graph.head.new_tensor([scenario.node_index(name) for name in scenario.origins])

        def with_origins(links: Tensor, origins: Tensor) -> Tensor:
            blank = origins.new_zeros(*self.batch, nodes, self.steps + 1)
            starts = blank.index_copy(-2, origin, origins)
            return torch.cat([links.to(starts), starts], -2).flatten(0, -2)

        left = run.departed.to(wide(run.departed))
        wanted, zeros = left + run.origin_queue, left.new_zeros(*self.batch, nodes)
        starts = graph.before >= graph.links
        width = zeros.index_add(
            -1, graph.before[starts] - graph.links, road.capacity[..., graph.after[starts]]
        )
        capacity = torch.cat([road.capacity, width], -1)
        self.queues = Queues(
            with_origins(run.cum_in, wanted),
            with_origins(road.unhindered(*road.grid()), wanted),
            with_origins(run.cum_out, run.departed),
            torch.nn.functional.pad(road.free_times, (0, 0, 0, nodes)).flatten(0, -2),
            capacity.flatten(),
        )
        with torch.no_grad():
            noise = residue(run.cum_in[..., :-1] + road.storage[..., None], run.cum_in.dtype)
            takes = entry_limit(run, road) > noise
            takes = torch.cat([takes, takes.new_ones(*self.batch, nodes, self.steps)], -2)
            self._next_entry = _next_open(takes)
            self._next_exit = _next_open(exit_limit(run, graph, capacity) > 0)
        self._lights = None if run._green is None else Lights(run, graph)

    def cross(self, slot: Tensor, link: Tensor, front: Moment) -> Moment:
        """When a vehicle at the `front` of `slot` gets into `link`, or out of the network (-1)."""
        rows = self.graph.rows
        target = slot - slot % rows + link % rows  # Link -1 maps to a node's row, always open.
        step = front.step.clamp(max=self.steps + 1)
        shut = torch.arange(len(slot), device=slot.device)
        while len(shut):
            leaves = self._next_exit[slot[shut], step[shut]].long()
            enters = self._next_entry[target[shut], leaves].long()
            if self._lights is not None:
                enters = self._lights.next_green(slot[shut], link[shut], enters)
            step[shut] = enters
            shut = shut[enters > leaves]
        held = step > front.step
        time = torch.where(held, step, front.time)
        if self._lights is not None:
            start = self._lights.start_of_green(slot, link, step)
            held = held | (start > time)
            time = torch.where(start >= time, start, time)
        return Moment(time, step, torch.where(held, 0, front.slope))

    def leave(self, slot: Tensor, link: Tensor, time: Tensor) -> Moment:
        return self.cross(slot, link, self.queues.front(slot, time))

    def walk(self, base: Tensor, paths: Tensor, depart: Tensor) -> tuple[Tensor, Tensor]:
        """The time at the start of each row and at the end, and the slope of each row.

        `paths` is (trips, most rows), padded with -1. `base` is the first slot of each trip's batch
        member.
        """
        ahead = _ahead(paths)
        times, slopes = [depart], []
        for row, link in zip(paths.T, ahead.T, strict=True):
            going = (row >= 0).nonzero(as_tuple=True)
            moment = self.leave((base + row)[going], link[going], times[-1][going])
            times.append(times[-1].index_put(going, moment.time))
            slopes.append(torch.ones_like(depart).index_put(going, moment.slope))
        return torch.stack(times, -1), torch.stack(slopes, -1)

    def arrival(self, base: Tensor, paths: Tensor, depart: Tensor) -> Tensor:
        """The arrival time of `walk`. Its gradient reads the tables once, not once per link."""
        with torch.no_grad():
            times, slopes = self.walk(base, paths, depart)
        carried = (
            torch.cat([slopes, torch.ones_like(slopes[:, :1])], -1).flip(-1).cumprod(-1).flip(-1)
        )
        trip, hop = (paths >= 0).nonzero(as_tuple=True)
        leaves = self.leave(
            base[trip] + paths[trip, hop], _ahead(paths)[trip, hop], times[trip, hop]
        )
        chain = (carried[:, 0] * depart).index_add(0, trip, carried[trip, hop + 1] * leaves.time)
        return known(times[:, -1], chain)


class Lights:
    """The signals at the turns between lane groups."""

    def __init__(self, run: Run, graph: Graph) -> None:
        plan, device, self._rows = run._plan, graph.head.device, graph.rows
        green = green_by_head(run)
        self._heads, self._steps = green.shape[-2:]
        index = plan.scenario.link_index
        keys = {
            index(turn.inlink) * graph.rows + index(turn.outlink): head
            for turn, head in zip(plan.turns, turn_heads(plan, True).tolist(), strict=True)
            if turn.inlink is not None and turn.outlink is not None
        }
        keys[graph.rows**2] = self._heads - 1
        self._key, self._head = torch.tensor(sorted(keys.items()), device=device).T.contiguous()
        self._green = green.flatten(0, -2)
        self._next = _next_open(green.detach() > _SLIVER)

    def next_green(self, slot: Tensor, link: Tensor, step: Tensor) -> Tensor:
        """The first step from `step` on in which the turn from `slot` to `link` has some green."""
        return self._next[self._row(slot, link), step].long()

    def start_of_green(self, slot: Tensor, link: Tensor, step: Tensor) -> Tensor:
        """When green starts within `step`, if the step before had none, and otherwise -1."""
        row = self._row(slot, link)
        before, now = (pick(self._green, row, step - back) for back in (1, 0))
        begins = (before <= _SLIVER) & (step < self._steps)
        return torch.where(begins, step + known((1 - now).clamp(min=0), -now), -1)

    def _row(self, slot: Tensor, link: Tensor) -> Tensor:
        key = slot % self._rows * self._rows + link % self._rows
        place = torch.searchsorted(self._key, key)
        head = torch.where(self._key[place] == key, self._head[place], self._heads - 1)
        return slot // self._rows * self._heads + head


def _ahead(paths: Tensor) -> Tensor:
    return torch.nn.functional.pad(paths[:, 1:], (0, 1), value=-1)


def _line(table: Tensor, row: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
    step, part = split(time, table.shape[-1] - 1)
    before = pick(table, row, step)
    rise = pick(table, row, step + 1) - before
    return before + part * rise, rise


def _crossing(table: Tensor, row: Tensor, count: Tensor, low: Tensor) -> Tensor:
    """The step from `low` on in which a curve reaches `count`, or one past the last step."""
    table, high = table.detach(), torch.full_like(low, table.shape[-1])
    for _ in range(table.shape[-1].bit_length() if len(row) else 0):
        middle = (low + high) // 2
        below = (table[row, middle] < count) | (middle == low)
        low, high = torch.where(below, middle, low), torch.where(below, high, middle)
    return low


def _next_open(is_open: Tensor) -> Tensor:
    """For each step, the first open step from then on. A closure ends one step after the run."""
    is_open = torch.cat([is_open, is_open[..., -1:], torch.ones_like(is_open[..., :1])], -1)
    step = torch.arange(is_open.shape[-1], dtype=torch.int32, device=is_open.device)
    return torch.where(is_open, step, step[-1]).flatten(0, -2).flip(-1).cummin(-1).values.flip(-1)
