"""Estimates of a run's memory, so that a run that cannot fit is refused before it starts."""

import math
from typing import NamedTuple

from unsim_kernels.layout.clock import Settings, count_knots
from unsim_kernels.layout.history import counts_turns, tally_sizes
from unsim_kernels.layout.slots import Network
from unsim_kernels.native import operations
from unsim_torch._core.memory_limits import once_freed, total

_GB = 1e9
_UNCHECKED = 0.05 * _GB  # For a smaller run, querying the free memory costs more than the run.
_USUAL_SPEED = 10.0  # m/s, to estimate how long a vehicle stays on a link
_LONGEST_USUAL = 7 * 86_400  # s
_MOST_ADDRESSES = 2**31 - 1


class Work(NamedTuple):
    """What decides the size of a call."""

    settings: Settings
    network: Network
    edges: int  # the number of edges of the demand periods
    native: bool
    itemsize: int = 4
    batch: int = 1
    gradient: bool = False

    def under(self, **changes: object) -> "Work":
        return self._replace(settings=self.settings._replace(**changes))  # type: ignore[arg-type]


def estimate(work: Work) -> int:
    """Bytes of the arrays that one call holds at its peak."""
    settings, network = work.settings, work.network
    steps, senders = settings.steps, len(network.sender)
    turns = sum(group.turn.size for group in network.classes)
    curves = senders + len(network.receiver) + len(network.sender_of)
    scalars = 4 * (curves + turns * counts_turns(settings)) * (1 + work.gradient)
    scalars += (5 * senders + turns * (not work.native)) * work.gradient
    if signals := network.junctions.signals:
        scalars += (len(signals.head) + 4 * len(signals.sneaking)) * (1 + 2 * work.gradient)
    if split := network.junctions.split:  # The links' curves are kept beside the lane groups'.
        scalars += 2 * len(split.members) * (1 + work.gradient)
    if work.native:
        columns, rows = operations.columns(settings, network, work.itemsize), _native_rows(work)
    else:
        columns, rows = len(network.exit_of) * settings.rule.has_destinations, _jax_rows(work)
    if settings.rule.is_iterated:
        rows += _equilibrium_rows(work)
        scalars += 12 * len(network.length) * (1 + 2 * work.gradient)
    passages = 0
    if network.routes:  # This counts the route table and the arrays of `given.tabulate`.
        passages = count_knots(settings) * 3 * (len(network.routes.route) + turns + senders)
        passages += 2 * work.edges * len(network.od_origin)
    if part := settings.part:  # A part also holds the curves and queues of two states.
        scalars += 6 * curves * part.from_zero * (1 + work.gradient)
        passages += 8 * len(network.length) * part.lead
        rows += 5 * part.rows * (1 + work.gradient)
    entries = rows * columns + steps * scalars + passages * (1 + work.gradient)
    return entries * work.itemsize * work.batch


def _jax_rows(work: Work) -> int:
    """The rows, each with a column per destination, that the JAX form holds."""
    settings, network = work.settings, work.network
    senders, receivers = len(network.sender), len(network.receiver)
    demand = _demand_rows(work)
    history = settings.steps * receivers * (settings.composition == "fifo") + demand
    rows = history * (2 if settings.part else 1) + demand + 8 * (senders + receivers)
    if work.gradient:
        (blocks, longest), places = _blocks(settings), len(network.graph.options)
        rows += history + blocks * (senders + places) + longest * senders
        rows += 8 * (senders + receivers) + 2 * math.ceil(math.log2(places + 1)) * places
    return rows


def _native_rows(work: Work) -> int:
    settings, network = work.settings, work.network
    (blocks, longest), senders = _blocks(settings), len(network.sender)
    shapes = operations.record_shapes(settings, network, blocks, work.itemsize, work.gradient)
    tables = {name: shape[:2] for name, shape in shapes.items() if name != "passages"}
    if not tables:
        return 0
    rows = sum(map(math.prod, tables.values())) + 2 * senders + 2 * _demand_rows(work)
    if operations.keeps_links(settings):  # The inflows are copied on the way from state to state.
        rows += math.prod(tables["inflows"]) * (6 if work.gradient else 3)
    if work.gradient:  # The reverse sweep replays a block, and keeps the rings of `adjoint.h`.
        fifo = settings.composition == "fifo"
        rows += longest * (senders + tables["inflows"][1] * (not fifo)) + tables["shares"][1]
        stays = (network.length / (_USUAL_SPEED * settings.dt) * fifo + 3).clip(max=settings.steps)
        rows += int(stays.sum()) + senders + _demand_rows(work)
    return rows


def _equilibrium_rows(work: Work) -> int:
    """The rows of the solver's tables of shares and, in JAX, of its two tables of costs-to-go."""
    shares = _blocks(work.settings)[0] * len(work.network.by_node.share_links)
    ahead = 2 * work.settings.steps * len(work.network.graph.options) * (not work.native)
    return (3 + 4 * work.gradient) * shares + ahead * (1 + work.gradient)


def _demand_rows(work: Work) -> int:
    origins = len(work.network.sender_of) - len(work.network.length)
    return work.edges * origins


def _blocks(settings: Settings) -> tuple[int, int]:
    """Estimate the number of `clock.blocks` and the steps of the longest, without listing them."""
    steps = settings.steps
    updates = min(steps, math.ceil(steps * settings.dt / settings.interval)) or 1
    longest = math.ceil(steps / updates)
    longest = longest if settings.whole_intervals else min(longest, math.ceil(2 * math.sqrt(steps)))
    return updates * math.ceil(steps / updates / longest), longest


def is_small(work: Work) -> bool:
    return estimate(work) < _UNCHECKED


def require(work: Work, building: bool = False) -> None:
    """Refuse a run that cannot fit in memory, and name settings with which it would."""
    settings, network, batch = work.settings, work.network, work.batch
    needed = estimate(work)
    if needed < _UNCHECKED:
        return
    free = total() if building else once_freed(needed)
    if needed <= free:
        return
    factor = math.ceil(needed / free * 1.1)
    fewer, rarer = max(batch // factor, 1), settings.interval * factor
    options = {
        'composition="mixed"': work.under(composition="mixed"),
        "float32": work._replace(itemsize=4),
        f"a batch of {fewer}": work._replace(batch=fewer),
        "torch.no_grad()": work._replace(gradient=False),
        f"a route interval of {rarer:g} s": work.under(interval=rarer),
    }
    if factor < settings.steps:
        dt, steps = settings.dt * factor, math.ceil(settings.steps / factor)
        options[f"dt={dt:g}"] = work.under(dt=dt, steps=steps)
        shorter = settings.duration / factor
        options[f"a duration of {shorter:.3g} s"] = work.under(duration=shorter, steps=steps)
    sizes = {name: estimate(option) for name, option in options.items()}
    cures = [f"{name} ({size / _GB:.1f} GB)" for name, size in sizes.items() if size <= free]
    if building and settings.duration > _LONGEST_USUAL:  # The duration is probably in a wrong unit.
        days = settings.duration / 86_400
        cures = [f"a shorter duration, as {settings.duration:g} s is {days:,.0f} days"]
    raise MemoryError(
        f"This run needs about {needed / _GB:,.1f} GB of memory and {free / _GB:.1f} GB is "
        f"available ({len(network.length):,} links, {len(network.exit_of):,} destinations, "
        f"{settings.steps:,} steps, batch of {batch:,}). It would fit with: "
        + (" or ".join(cures) or 'composition="mixed", a longer dt and fewer destinations together')
        + "."
    )


def require_addresses(work: Work) -> None:
    """Refuse a run whose tables JAX cannot address in 32 bits."""
    settings, network = work.settings, work.network
    origins = len(network.sender_of) - len(network.length)
    width = sum(tally_sizes(settings, network)) + origins
    counts = (settings.steps + 1) * width + _demand_rows(work) + 2 * origins
    counts *= 2 if settings.part and settings.part.resumes else 1
    counts *= 1 if work.native else work.batch  # The JAX form lays a batch's rows end to end.
    if counts > _MOST_ADDRESSES:
        raise ValueError(
            f"{settings.steps:,} steps of {width:,} curves make {counts:,} counts, and a run can "
            f"address {_MOST_ADDRESSES:,}. Use a longer dt, or a shorter duration and go on from "
            f"each run's state{', or leave out record_turns' * settings.record_turns}"
            f"{', or a smaller batch' * (work.batch > 1)}."
        )
    if len(network.graph.options) * len(network.exit_of) > _MOST_ADDRESSES:
        raise ValueError(
            f"{len(network.graph.options):,} nodes times {len(network.exit_of):,} destinations is "
            f"more than the {_MOST_ADDRESSES:,} routes that a run can address. Merge some zones."
        )


def require_bytes(needed: int, what: str, cure: str) -> None:
    """Refuse other work that cannot fit. `what` is the plural subject of the error message."""
    if needed >= _UNCHECKED and needed > (free := once_freed(needed)):
        raise MemoryError(
            f"{what} need about {needed / _GB:,.1f} GB of memory and {free / _GB:.1f} GB is "
            f"available. {cure}"
        )
