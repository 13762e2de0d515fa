"""The simulator as a `torch.nn.Module`."""

import hashlib
from collections.abc import Iterable
from typing import Any, Literal

import torch
from torch import Tensor, nn

from unsim_torch import _bridge
from unsim_torch._core.errors import whole
from unsim_torch._core.records import LaneGroup, Route, Turn
from unsim_torch._layer import checkpoint, memory, parameters
from unsim_torch._layer import inputs as _inputs
from unsim_torch._layer.checks import check_values
from unsim_torch._layer.plan import Plan
from unsim_torch._parts import request
from unsim_torch._parts.run import advance
from unsim_torch._start.measured import Usual, measured, usual_mix
from unsim_torch.diagram import Diagram
from unsim_torch.result import Result
from unsim_torch.routing import LogitDUO, Routing
from unsim_torch.scenario import Scenario
from unsim_torch.state import State


class TrafficLayer(nn.Module):
    """A differentiable simulation of `scenario`. Later changes to the scenario have no effect.

    Args:
        scenario: The network, its demand and the clock.
        routing: `LogitDUO` (the default), `SmoothDUO`, `Equilibrium`, `DUO`, `FreeFlowRoutes`,
            `GivenRoutes` or `FixedTurns`.
        composition: Which destinations leave a link first. "fifo" is exact; "mixed" keeps no
            history, so it needs less memory; "cumulative" misroutes, and is for comparison.
        learn: Names of inputs of `forward` to hold as parameters, which stay physical under any
            optimizer step. `layer.capacity` or `layer.value("capacity")` is the present value in
            SI units, and `layer.learned["capacity"]` the parameter behind it.
        short_links: "warn" lets a link shorter than a step take one step; "error" refuses it.
        record_turns: Keep the cumulative count of every turn, for `Result.turning_counts`.
        spillback: From 1 down to 0, which gives point queues. Even a full link takes 1 - spillback
            of its capacity, so below 1 links can overfill and nothing can gridlock.
        backend: "native" runs the C++ kernels, which give values and first gradients on a CPU, and
            refuses anything else. "jax" runs the JAX form, which defines the model. "auto" uses the
            faster native kernels wherever it can.

    Attributes:
        learned: The parameter of each input in `learn`. 0 stands for the scenario's value.
    """

    _like: Tensor
    learned: nn.ParameterDict

    def __init__(
        self,
        scenario: Scenario,
        routing: Routing | None = None,
        *,
        composition: Literal["fifo", "mixed", "cumulative"] = "fifo",
        learn: Iterable[str] = (),
        short_links: Literal["warn", "error"] = "warn",
        record_turns: bool = False,
        spillback: float = 1.0,
        backend: Literal["auto", "native", "jax"] = "auto",
    ) -> None:
        super().__init__()
        routing = LogitDUO() if routing is None else routing
        self._plan = plan = Plan(
            scenario, routing, composition, short_links, record_turns, spillback, backend
        )
        if backend == "native":
            plan.backend.choose()
        # The defaults stay in float64, so .double() is exact. This buffer has the dtype and device.
        self.register_buffer("_like", torch.zeros(()), persistent=False)
        check_values(plan, _inputs.missing(plan, ()))
        self._engine = _bridge.engine_for(plan)
        learned = parameters.new_parameters(
            plan, [learn] if isinstance(learn, str) else list(learn)
        )
        if learned:
            self.learned = learned
        else:  # An empty dict is not registered as a submodule, so that it stays out of the repr.
            vars(self)["learned"] = learned
        self._description: Tensor | None = None
        shape = [plan.scenario.link(name)[:4] for name in plan.links], plan.turns, plan.od_pairs
        clock = plan.settings.dt, plan.settings.steps, plan.demand_times, composition, record_turns
        shape += (plan.routes.routes,) if plan.routes else ()  # type: ignore[assignment]
        shape += (plan.lanes.groups,) if plan.lanes.split else ()  # type: ignore[assignment]
        self._owner = hashlib.sha256(
            repr((shape, clock, not routing.has_destinations)).encode()
        ).hexdigest()

    @property
    def scenario(self) -> Scenario:
        """A copy of the scenario that is simulated."""
        return self._plan.scenario.copy()

    @property
    def routing(self) -> Routing:
        """The route choice rule, with every default setting filled in."""
        return self._plan.routing

    @property
    def turns(self) -> list[Turn]:
        """(node, inlink, outlink) of each row of `turning_fraction` and of turning counts.

        `inlink` is `None` for trips that start at the node, `outlink` for trips that end there.
        """
        return list(self._plan.turns)

    @property
    def lane_groups(self) -> list[LaneGroup]:
        """The lane groups of all links, in link order. A link without groups counts as one."""
        return list(self._plan.lanes.groups)

    @property
    def routes(self) -> list[Route]:
        """Under `GivenRoutes`, `scenario.routes` with the free-flow path where none was given."""
        _inputs.check_name(self._plan, "route_demand")
        assert self._plan.routes is not None
        return list(self._plan.routes.routes)

    def default(self, name: str) -> Tensor:
        """A fresh copy of the scenario's value of the input `name`, in the layer's dtype."""
        _inputs.check_name(self._plan, name)
        dtype = _inputs.working_dtype([self._like])
        return self._plan.defaults[name].to(self._like.device, dtype, copy=True)

    def value(self, name: str) -> Tensor:
        """What `forward()` uses for the input `name`: learned, or else the default."""
        _inputs.check_name(self._plan, name)
        learned = self._learned_values()
        if name in learned:
            return learned[name]
        if name in ("demand", "route_demand") and learned.keys() & {"demand", "route_demand"}:
            return _inputs.prepare(self._plan, learned, self._like)[name]
        if name in _inputs.TRIANGLE and any(key in learned for key in _inputs.TRIANGLE):
            values = _inputs.complete(self._plan, _inputs.prepare(self._plan, learned, self._like))
            speed, capacity, jam = (values[key] for key in _inputs.TRIANGLE[:3])
            return (values | {"wave_speed": capacity / (jam - capacity / speed)})[name]
        return self.default(name)

    def memory_estimate(self, *, batch: int = 1, gradient: bool = True) -> int:
        """Bytes that one call allocates at its peak, on top of torch and JAX themselves."""
        plan, itemsize = self._plan, _inputs.working_dtype([self._like]).itemsize
        edges, native = len(plan.demand_times), plan.backend.is_native(self._like.device)
        work = memory.Work(plan.settings, plan.network, edges, native, itemsize, batch, gradient)
        return memory.estimate(work)

    def usual_mix(self) -> Tensor:
        """The default destination shares of the vehicles on each link: (links, destinations).

        The shares are those of the scenario's trips on their free-flow routes. A link that no trip
        takes gets the destinations that it leads towards, and zeros if it leads to none.
        """
        if not self._plan.routing.has_destinations:
            raise ValueError(f"{self._plan.routing} carries no destinations.")
        mix = _bridge.of_plan(usual_mix, self._engine)[0]
        return mix.to(self._like.device, _inputs.working_dtype([self._like]), copy=True)

    def state_from(
        self,
        density: Tensor | None = None,
        *,
        flow: Tensor | None = None,
        speed: Tensor | None = None,
        origin_queue: Tensor | None = None,
        destinations: Tensor | tuple[Tensor | None, Tensor | None] | None = None,
        jam_density: Tensor | None = None,
    ) -> State:
        """Traffic at time 0, to pass as `state=`. Differentiable, and batch axes broadcast.

        With `density` alone, vehicles are spread evenly along each link. Any two of `density`,
        `flow` and `speed` also place the queue: a link whose flow is below the diagram's for its
        density has free traffic at its entrance and a queue at its exit, both at that flow.

        Args:
            density: (links,), veh/m, the mean along each link. By default the links are empty.
            flow: (links,), veh/s. It is capped at the diagram's flow for the density.
            speed: (links,), m/s, the space mean.
            origin_queue: (origins,), vehicles that wait to enter.
            destinations: (links, destinations), weights for where the vehicles are bound; by
                default `usual_mix()`. In a tuple, a second tensor (origins, destinations) weights
                the origin queues.
            jam_density: (links,), veh/m, the highest density accepted. Pass it if the run will be
                given a jam density other than the layer's.
        """
        plan, like = self._plan, self._like
        given = {"density": density, "flow": flow, "speed": speed, "origin_queue": origin_queue}
        jam = self.value("jam_density") if jam_density is None else jam_density
        routed = plan.routing.has_destinations
        usual = Usual(*_bridge.of_plan(usual_mix, self._engine)) if routed else None
        start = measured(plan, given | {"destinations": destinations}, usual, jam, like)
        return State(0.0, 0, "", start, plan.outline)

    @_inputs.listed
    def forward(
        self,
        *,
        diagram: Diagram | None = None,
        state: State | None = None,
        until: float | None = None,
        routes: Tensor | None = None,
        iterations: int | None = None,
        **inputs: Tensor | float | None,
    ) -> Result:
        """Simulate. An input that is not passed takes its learned value, or the scenario's.

        Every input is differentiable, and may have leading batch axes that broadcast. K equal
        periods split the duration, and K = 1 means constant.

        Args:
            diagram: Concave diagrams, in place of speeds, capacities and jam densities.
            state: Traffic to start from, made by `state_from` or `State.as_start`. Or
                `Result.state` of an earlier run, to go on from: inputs then still span the whole
                duration, and the traffic before `state.time` stays as it was.
            until: Stop at this time (s), on a step, and keep `Result.state`.
            routes: Under `Equilibrium`, `Result.routes` of an earlier run, to go on from.
            iterations: Under `Equilibrium`, the most network loadings, and the most terms in the
                gradient's series. With `routes`, a short call adds loadings while the gap is large,
                and 0 loads the routes as they are.
        """
        plan = self._plan
        given = self._given(inputs, diagram) | self._for_solver(routes, iterations)
        apex = 0 if diagram is None else diagram.apex
        if state is not None or until is not None:
            asked = request.until(plan, self._owner, state, until)
            return advance(self._engine, given, self._like, apex, asked)
        values, window = _inputs.prepare(plan, given, self._like), (0, plan.settings.steps)
        outputs = _bridge.run(self._engine, *_inputs.aligned(values), apex, window)
        outputs = plan.lanes.whole_links(outputs)
        return Result(plan, outputs, _inputs.complete(plan, values), apex, None, None)

    def step(
        self,
        state: State | None,
        seconds: float,
        *,
        diagram: Diagram | None = None,
        **inputs: Tensor | float | None,
    ) -> Result:
        """Simulate the scenario's next `seconds`, at a cost that depends only on that length.

        Chained steps equal one call, in values and gradients. The result covers this step: its
        times and counts start from 0, and `Result.state` is for the next one.

        Args:
            state: `Result.state` of the step before, a start from `state_from` or `as_start`, or
                `None` for the empty network at time 0.
            seconds: A multiple of the scenario's `dt`.
            diagram: As for `forward`.
            inputs: The inputs of `forward`, for this step. K periods split the step, and a tensor
                of shape (links,) is constant over it. The demand keeps the scenario's periods, but
                if the scenario has several and the demand has one column, that column holds for the
                whole step. At a new free-flow speed, vehicles go on from where they are.
        """
        asked = request.step(self._plan, self._owner, state, seconds)
        given = self._given(inputs, diagram, is_step=True)
        return advance(self._engine, given, self._like, diagram.apex if diagram else 0, asked)

    def get_extra_state(self) -> Tensor:
        """The network and the starting values that the parameters belong to, for `state_dict`."""
        if self._description is None:
            self._description = checkpoint.describe(self._plan, list(self.learned))
        return self._description.clone()

    def set_extra_state(self, state: Any) -> None:
        """Refuse a checkpoint of another network, before any parameter is overwritten."""
        known = self.get_extra_state()
        if not (isinstance(state, Tensor) and torch.equal(state.cpu(), known)):
            checkpoint.check(self._plan, list(self.learned), state)

    def __getattr__(self, name: str) -> Any:
        if name in _inputs.AXES and name in self.learned:
            return self.value(name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _inputs.AXES and name in getattr(self, "learned", ()):
            raise AttributeError(
                f"{name} is learned, and cannot be assigned. Pass {name}= to the layer for one "
                "call, or set it in the scenario to start from there."
            )
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        native = self._plan.backend.is_native(self._like.device)
        return f"{self._model_text()}, backend={'native' if native else 'jax'!r}"

    def _model_text(self) -> str:
        """A description of the model that omits the backend. Checkpoints of fits hash it."""
        plan = self._plan
        text = f"{plan.scenario}, routing={plan.routing}, composition={plan.settings.composition!r}"
        return text if plan.spillback == 1 else f"{text}, spillback={plan.spillback!r}"

    def _learned_values(self) -> dict[str, Tensor]:
        return parameters.physical(self._plan, dict(self.learned.items()))

    def _given(
        self, inputs: dict[str, Any], diagram: Diagram | None, is_step: bool = False
    ) -> dict[str, Tensor]:
        inputs = {name: value for name, value in inputs.items() if value is not None}
        for name in inputs:
            _inputs.check_name(self._plan, name)
        given = self._learned_values() | inputs
        _inputs.check_triangle(given)
        _inputs.check_demand(given)
        if diagram is not None:
            given |= _inputs.from_diagram(diagram, given)
        given = {name: _inputs.as_tensor(name, value, self._like) for name, value in given.items()}
        for name, value in given.items():
            if is_step and value.dim() == 1 and _inputs.axes(name)[-1:] == ("K",):
                value = given[name] = value[:, None]
            # Routes split a pair's demand by period, so with given routes only `route_demand` may
            # be a single column that holds for the whole step.
            may_hold = is_step and name == ("route_demand" if self._plan.routes else "demand")
            _inputs.check_shape(self._plan, name, value, may_hold and value.shape[-1:] == (1,))
        return given

    def _for_solver(self, routes: Tensor | None, iterations: int | None) -> dict[str, Tensor]:
        given = {}
        if (routes is not None or iterations is not None) and not self.routing.is_iterated:
            raise ValueError(
                f"routes and iterations have no effect with {self.routing}. Use "
                "routing=Equilibrium(), or route_demand for the flows on given routes."
            )
        if routes is not None:
            given["routes"] = _inputs.as_tensor("routes", routes, self._like).detach()
            _inputs.check_shape(self._plan, "routes", given["routes"])
        if iterations is not None:
            given["iterations"] = self._like.new_tensor(whole("iterations", iterations))
        return given
