"""The cumulative curves of a run, and the measures derived from them."""

from torch import Tensor

from unsim_torch._plan import Plan
from unsim_torch.diagram import Diagram
from unsim_torch.state import State


class Result:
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

    @property
    def diagram(self) -> Diagram:
        """The fundamental diagrams that were simulated."""
        values = self._inputs
        if "diagram_flow" in values:
            return Diagram(values["diagram_density"], values["diagram_flow"], self._apex)
        return Diagram.triangle(
            values["free_flow_speed"], values["capacity"], values["jam_density"]
        )

    def link_total_time(self) -> Tensor:
        """Time spent on each link: (..., links), veh s."""
        return (self.cum_in - self.cum_out)[..., :-1].sum(-1) * self.dt

    def total_travel_time(self) -> Tensor:
        """Time spent on links and in origin queues: (...), veh s."""
        return self.link_total_time().sum(-1) + self.origin_queue[..., :-1].sum((-2, -1)) * self.dt

    def unfinished(self) -> Tensor:
        """Vehicles still on a link or waiting at an origin when the run ends: (...)."""
        on_links = self.cum_in[..., -1] - self.cum_out[..., -1]
        return on_links.sum(-1) + self.origin_queue[..., -1].sum(-1)

    def unfinished_by_destination(self) -> tuple[Tensor, Tensor]:
        """Those vehicles as (..., links, destinations) and (..., origins, destinations)."""
        if self._remaining is None:
            raise ValueError("FixedTurns carries no destinations. Use unfinished().")
        links = len(self._plan.links)
        return self._remaining[..., :links, :], self._remaining[..., links:, :]
