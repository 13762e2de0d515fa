"""The cumulative curves of a run. The measures derived from them are in `unsim_torch.measures`."""

from typing import Any

import torch
from torch import Tensor

from unsim_torch._bridge.private import register_container
from unsim_torch._core.errors import some
from unsim_torch._layer.inputs import axes, sample
from unsim_torch._layer.lanes import GROUP_CURVES
from unsim_torch._layer.plan import Plan
from unsim_torch._parts.released import start_inputs
from unsim_torch.measures.detectors import DetectorMeasures
from unsim_torch.measures.gridlock import GridlockMeasure
from unsim_torch.measures.junctions import JunctionMeasures
from unsim_torch.measures.routes import RouteMeasures
from unsim_torch.measures.sites import SiteMeasures
from unsim_torch.measures.totals import Totals
from unsim_torch.measures.trips import TripMeasures
from unsim_torch.state import State

_CURVES = ("cum_in", "cum_out", "origin_queue", "departed", "arrived")
_SOLVED = ("shares", "routes", "gap")  # the extra outputs under `Equilibrium`
_TABLES = ("_shares", "_routes")  # the attributes with three axes after the batch axes, not two


class Result(
    Totals,
    SiteMeasures,
    DetectorMeasures,
    TripMeasures,
    RouteMeasures,
    JunctionMeasures,
    GridlockMeasure,
):
    """What a `TrafficLayer` returns. Every tensor has the inputs' batch axes in front.

    The measures are differentiable. They take links and nodes by name (str) or index (int).

    Attributes:
        cum_in: (..., links, steps + 1), vehicles that have entered each link, or started on it.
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
        steps: int | None,
        state: State | None,
        place: tuple[int, bool] = (0, False),
    ) -> None:
        self._plan, self._inputs, self._apex, self._state = plan, inputs, apex, state
        self._remaining = outputs.pop("remaining", None)
        self._first, self._is_step = place
        self._shares, self._routes, self._gap = (outputs.pop(name, None) for name in _SOLVED)
        if steps is not None and steps + 1 < outputs["cum_in"].shape[-1]:
            outputs = {name: curve[..., : steps + 1] for name, curve in outputs.items()}
        self.dt = plan.settings.dt
        self.cum_in, self.cum_out = outputs["cum_in"], outputs["cum_out"]
        self.origin_queue, self.departed = outputs["origin_queue"], outputs["departed"]
        self.arrived = outputs["arrived"]
        self._cum_turn = outputs.get("cum_turn")
        self._green = outputs.get("green")
        self._group_cum_in, self._group_cum_out = map(
            outputs.get, ("group_cum_in", "group_cum_out")
        )

    @property
    def state(self) -> State:
        """The traffic at the end of the run, to pass to the layer as `state=`."""
        if self._state is None:
            raise ValueError(
                "This run kept no state. Pass until= (s) to the layer, or use layer.step."
            )
        return self._state

    @property
    def routes(self) -> Tensor:
        """Under `Equilibrium`, the route shares to warm-start a later call. They are detached."""
        if self._routes is None:
            raise ValueError(
                f"{self._plan.routing} leaves no routes to go on from. Use routing=Equilibrium(), "
                "or route_shares() to see how drivers turned."
            )
        return self._routes.detach()

    def unfinished_by_destination(self) -> tuple[Tensor, Tensor]:
        """`unfinished` as (..., links, destinations) and (..., origins, destinations)."""
        if self._remaining is None:
            raise ValueError(f"{self._plan.routing} carries no destinations. Use unfinished().")
        links = len(self._plan.links)
        return self._remaining[..., :links, :], self._remaining[..., links:, :]

    def detach(self) -> "Result":
        """The same run, cut off from the gradient."""
        parts, context = _flatten(self)
        return _unflatten(_detached(parts).values(), context)

    def __getitem__(self, index: Any) -> "Result":
        """Samples of a batch: `index` applies to the batch axes, as for a tensor."""
        pick = sample("Result", self.cum_in.shape[:-2], index)
        parts, context = _flatten(self)
        inputs = {name: pick(x, len(axes(name))) for name, x in parts["_inputs"].items()}

        def picked(name: str, part: Any) -> Any:
            if name in ("_inputs", "_state"):
                return inputs if name == "_inputs" else part[index]
            return pick(part, 3 if name in _TABLES else 2)

        return _unflatten((picked(*item) for item in parts.items()), context)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Version 0.2.0 stored the curves before time 0 under other names."""
        vars(self).update(stored)
        lead_in, lead_out = (vars(self).pop(name, None) for name in ("_lead_in", "_lead_out"))
        if lead_in is not None:
            inputs = {name: x for name, x in self._inputs.items() if not name.startswith("lead_")}
            inputs["state.entered"] = torch.cat([lead_in, self.cum_in[..., :1]], -1)
            inputs["state.left"] = torch.cat([lead_out, self.cum_out[..., :1]], -1)
            self._inputs = inputs | start_inputs(self._inputs, self._plan.routing.name)

    def __repr__(self) -> str:
        head = f"Result({len(self._plan.links):,} links"
        try:
            head += f", {self._steps * self.dt:g} s"
            if batch := tuple(self.cum_in.shape[:-2]):
                head += f", batch {batch}"
            with torch.no_grad():
                done, going = _span(self.completed_trips()), _span(self.unfinished())
                hours = _span(self.total_travel_time() / 3600)
            locked = [found for found in self._gridlocks() if found]
        # The curves cannot be read while they are traced, or if a pytree map replaced them.
        except (RuntimeError, AttributeError, IndexError):
            return f"{head})"
        text = f"{head}: {done} vehicles arrived, {going} still under way, {hours} veh h"
        if locked and batch:
            text += f", gridlock in {len(locked):,} of the batch"
        elif locked:
            text += f", gridlock from {locked[0].time:g} s on {some(locked[0].links)}"
        return f"{text}{', which spillback=0.5 would prevent' * bool(locked)})"


def _span(values: Tensor) -> str:
    ends = (f"{max(float(end), 0):,.1f}".removesuffix(".0") for end in values.aminmax())
    return " to ".join(dict.fromkeys(ends))


def _detached(part: Any) -> Any:
    if isinstance(part, dict):
        return {name: _detached(value) for name, value in part.items()}
    return part.detach()


def _flatten(result: Result) -> tuple[dict[str, Any], Any]:
    def batched(name: str, value: Any) -> Any:
        # Every leaf gets all the batch axes, so that an axis that vmap adds in front lines up.
        if not isinstance(value, Tensor) or not isinstance(result.cum_in, Tensor):
            return value
        batch, own = result.cum_in.shape[:-2], value.dim() - len(axes(name))
        return value if own >= len(batch) or own < 0 else value.expand(batch + value.shape[own:])

    names: tuple[str, ...] = (
        *_CURVES,
        "_cum_turn",
        "_remaining",
        "_state",
        "_green",
        "_gap",
        *_TABLES,
    )
    names += tuple(f"_group_{name}" for name in GROUP_CURVES)
    parts = {name: getattr(result, name) for name in names if getattr(result, name) is not None}
    parts["_inputs"] = {name: batched(name, value) for name, value in result._inputs.items()}
    return parts, (result._plan, result._apex, tuple(parts), (result._first, result._is_step))


def _unflatten(children: Any, context: Any) -> Result:
    plan, apex, names, place = context
    parts = dict(zip(names, children, strict=True))
    inputs, state = parts.pop("_inputs"), parts.pop("_state", None)
    outputs = {name.lstrip("_"): part for name, part in parts.items()}
    return Result(plan, outputs, inputs, apex, None, state, place)


register_container(Result, "unsim_torch.Result", _flatten, _unflatten)
