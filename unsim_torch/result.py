"""The cumulative curves of a run, and the measures derived from them."""

from torch import Tensor

from unsim_torch._plan import Plan
from unsim_torch.measures.detectors import DetectorMeasures
from unsim_torch.measures.links import LinkMeasures
from unsim_torch.measures.totals import Totals
from unsim_torch.state import State


class Result(Totals, LinkMeasures, DetectorMeasures):
    """What a `TrafficLayer` returns. Every tensor has the inputs' batch axes in front.

    Attributes:
        cum_in: (..., links, steps + 1), vehicles that have entered each link.
        cum_out: (..., links, steps + 1), vehicles that have left it.
        origin_queue: (..., origins, steps + 1), vehicles waiting to enter the network.
        departed: (..., origins, steps + 1), vehicles that have entered it.
        arrived: (..., destinations, steps + 1), vehicles that have left it.
        dt: The time step (s).
    """

    def __init__(
        self,
        plan: Plan,
        outputs: dict[str, Tensor],
        inputs: dict[str, Tensor],
        apex: int,
        steps: int,
        state: State | None,
    ) -> None:
        self._plan, self._inputs, self._apex, self._state = plan, inputs, apex, state
        self._remaining = outputs.pop("remaining", None)
        if steps < plan.rules.steps:
            outputs = {name: curve[..., : steps + 1] for name, curve in outputs.items()}
        self.dt = plan.rules.dt
        self.cum_in, self.cum_out = outputs["cum_in"], outputs["cum_out"]
        self.origin_queue, self.departed = outputs["origin_queue"], outputs["departed"]
        self.arrived = outputs["arrived"]
        self._cum_turn = outputs.get("cum_turn")

    @property
    def state(self) -> State:
        """The traffic at the end of the run, to pass to the layer as `state=`."""
        if self._state is None:
            raise ValueError("This run kept no state. Pass until= (s) to the layer to keep one.")
        return self._state

    def unfinished_by_destination(self) -> tuple[Tensor, Tensor]:
        """Those vehicles as (..., links, destinations) and (..., origins, destinations)."""
        if self._remaining is None:
            raise ValueError("FixedTurns carries no destinations. Use unfinished().")
        links = len(self._plan.links)
        return self._remaining[..., :links, :], self._remaining[..., links:, :]
