"""What a `State` must know of the layer that made it, as plain values that can be saved."""

from dataclasses import dataclass

Pair = tuple[str, str | None]


@dataclass(frozen=True)
class Outline:
    """A layer's network and OD pairs. Without destinations, `pairs` has one entry per origin."""

    network: str  # a digest of the links, the turns between them and the step
    dt: float
    rule: str
    reach: float  # the longest time of a wave along a link under the scenario's diagrams, in steps
    demand_times: tuple[float, ...]
    origins: tuple[str, ...]
    destinations: tuple[str, ...]
    pairs: tuple[Pair, ...]
    pair_origin: tuple[int, ...]  # positions in `origins`
    pair_destination: tuple[int, ...]
    receiver_of: tuple[int, ...]  # the kernels' receiver slot of each link
    sender_of: tuple[int, ...]
    receivers: int
