"""What a `State` has to know of the layer that made it. Plain values, so that it can be saved."""

from dataclasses import dataclass

Pair = tuple[str, str | None]


@dataclass(frozen=True)
class Outline:
    """Traffic that carries no destinations has one of `pairs` for each origin."""

    network: str  # a digest of the links, the turns between them and the step
    dt: float
    rule: str
    reach: float  # steps that the slowest wave of the scenario's diagrams takes along its link
    demand_times: tuple[float, ...]
    origins: tuple[str, ...]
    destinations: tuple[str, ...]
    pairs: tuple[Pair, ...]
    pair_origin: tuple[int, ...]  # positions in `origins`
    pair_destination: tuple[int, ...]
    receiver_of: tuple[int, ...]  # the kernels' slots
    sender_of: tuple[int, ...]
    receivers: int
