"""A freeway's coming flows and speeds, from a simulation and small networks together."""

import itertools
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from unsim_torch._core.errors import some, unknown
from unsim_torch._corridor.layout import layout_between
from unsim_torch.nn._freeway_model import FreewayModel
from unsim_torch.nn._readings import Recent
from unsim_torch.scenario import Scenario
from unsim_torch.windows import Windows

_PHYSICS = ("simulated", "frozen", "none")
_KINDS = {"count": 0.98, "speed": 0.9}  # the quantile of a channel's readings that is its unit
_NEIGHBOURS = 2  # the detectors on each side whose readings a network sees one by one
_NEAR, _FAR = 500.0, 2000.0  # m, decay lengths of the means that fill gaps and that networks see
_FIRST_WEIGHTS = 0.25, 0.5, 0.2, 0.2, 0.0  # the initial weights of the blend's terms
_BLEND_SHARE = 0.3  # the linear blend's weight, since the networks alone overfit on unusual days
_EMBEDDING, _DROPOUT = 4, 0.1


class _Inputs(NamedTuple):
    """What the blend and the networks read, after any batch axes, in each channel's own unit."""

    last: Tensor  # (2, detectors, 1), the latest flow and speed
    terms: Tensor  # (terms, 2, detectors, future), changes that the blend weighs
    measured: Tensor  # (detectors, features) from the readings
    simulated: Tensor  # (detectors, features) from the traffic model


class CorridorForecaster(nn.Module):
    """Forecasts every main-line detector of a freeway. `fit.fit_forecaster` trains it.

    The simulator advances the traffic from the last readings, with ramp flows that are inferred
    from the main line. A linear blend weighs the simulation against persistence and the usual day.
    Small networks, which all detectors share, each correct a blend of their own, and every third
    network sees the simulation. The forecast is a weighted mean of the blend and the networks.

    Args:
        scenario: The road, which gives the detectors' order and distances.
        history: The windows to train on, with counts and speeds of main-line detectors only.
        physics: "frozen" switches the simulation off, so that the traffic stays as it starts.
            "none" leaves the plain network, with no traffic model at all.
        members: The number of networks.
        hidden: The width of their two hidden layers.

    Attributes:
        detectors: Their ids, in driving order.
    """

    _channels: Tensor
    _unit: Tensor
    _near: Tensor
    _around: Tensor

    def __init__(
        self,
        scenario: Scenario,
        history: Windows,
        *,
        physics: Literal["simulated", "frozen", "none"] = "simulated",
        members: int = 6,
        hidden: int = 64,
    ) -> None:
        super().__init__()
        self._recent = Recent(history)
        if physics not in _PHYSICS:
            raise unknown("physics", physics, _PHYSICS)
        if min(members, hidden) < 1:
            raise ValueError(f"members and hidden must be at least 1, got {members}, {hidden}.")
        if history.past < 2:
            raise ValueError(f"past must be at least two intervals, {2 * history.interval:g} s.")
        self.detectors, position, channels = _main_line(scenario, history)
        readings = history.values.transpose(0, 1).flatten(1).numpy()
        unit = [np.nanquantile(readings[channels[k]], q, 1) for k, q in enumerate(_KINDS.values())]
        for name, value in {
            "_channels": torch.tensor(channels),
            "_near": torch.tensor(np.exp(-abs(position[:, None] - position) / _NEAR)),
            "_around": torch.tensor(_surroundings(position)),
        }.items():
            value = value.to(history.values) if value.is_floating_point() else value
            self.register_buffer(name, value, persistent=False)
        self.register_buffer(
            "_unit", torch.tensor(np.array(unit).clip(1e-3))[..., None].to(self._near)
        )

        self.traffic = None
        if physics != "none":
            shape = position, history.interval, history.future
            self.traffic = FreewayModel(*shape, simulate=physics == "simulated")
        terms = torch.tensor(_FIRST_WEIGHTS)[:, None, None, None].repeat(1, 2, 1, history.future)
        self.blend = nn.Parameter(terms)
        views, future = len(self._around), history.future
        features = 2 * (5 * views + history.past + future), 2 * (2 * views + future)
        self.networks = _Networks(members, terms, len(position), sum(features), hidden)

    def forward(self, past: Tensor, usual: Tensor) -> Tensor:
        """Forecast (..., channels, future intervals) from a `Window`'s parts, in its units."""
        inputs = self._inputs(past, usual)
        networks = self._members(_Inputs(*(x[None] for x in inputs))).mean(0)
        forecast = torch.lerp(networks, self._blended(inputs), _BLEND_SHARE)
        return forecast.clamp(min=0).reshape(*past.shape[:-1], -1)

    def _inputs(self, past: Tensor, usual: Tensor) -> _Inputs:
        """The inputs of the blend and the networks, with the windows along one batch axis."""
        past, usual = self._filled(past, usual)
        count, last = past.shape[-1], past[..., -1:]
        before, coming = usual.tensor_split([count], -1)
        usual_change = coming - before[..., -1:]
        change = reached = torch.zeros_like(coming)
        if self.traffic is not None:
            # The model has similar errors on the usual day, so only the runs' difference is used.
            start, future = self.traffic(torch.cat([past, before]), usual.repeat(2, 1, 1, 1))
            (own, usual_run), today = (future - start).chunk(2), start[: len(past)]
            change = own - usual_run + usual_change
            reached = today + change - last
        calmer = (past[..., -3:].mean(-1, keepdim=True) - last).expand_as(coming)
        terms = torch.stack([coming - last, usual_change, calmer, change, reached], 1)

        def features(shared: list[Tensor], own: list[Tensor]) -> Tensor:
            views = torch.einsum("vde,bkef->bdvkf", self._around, torch.cat(shared, -1))
            return torch.cat([views.flatten(2), torch.cat(own, -1).transpose(1, 2).flatten(2)], -1)

        marks = [(coming.shape[-1] - 1) // 2, -1]  # halfway through the future, and at its end
        trend = last - past[..., -3:-1].mean(-1, keepdim=True)
        state = [last - 0.8, last - before[..., -1:], 2 * trend, 2 * usual_change[..., marks]]
        measured = features(state, [2 * (past - last), coming - last])
        return _Inputs(last, terms, measured, features([2 * change[..., marks]], [2 * change]))

    def _filled(self, past: Tensor, usual: Tensor) -> tuple[Tensor, Tensor]:
        """Fill gaps by following nearby detectors: (batch, 2, detectors, intervals) each."""
        usual = self._recent(past, usual)[1] * self._recent.mean
        past, usual = (
            x.reshape(-1, *x.shape[-2:])[:, self._channels].to(self._unit) / self._unit
            for x in (past, usual)
        )
        before = usual[..., : past.shape[-1]]
        seen = past.isfinite()
        unusual = past.where(seen, before) - before
        nearby = self._near @ unusual / (self._near @ seen.to(past) + 1e-3)
        moves = nearby.diff(prepend=torch.zeros_like(nearby[..., :1]))
        filled = [torch.zeros_like(before[..., 0])]
        for k in range(past.shape[-1]):
            filled.append(unusual[..., k].where(seen[..., k], filled[-1] + moves[..., k]))
        return (before + torch.stack(filled[1:], -1)).clamp(min=0.01), usual

    def _blended(self, inputs: _Inputs) -> Tensor:
        """The linear forecast: (batch, channels, future)."""
        return self._readings(inputs.last + (inputs.terms * self.blend).sum(-4))

    def _members(self, inputs: _Inputs) -> Tensor:
        """Each network's forecast, from inputs with a leading axis of size 1 or members."""
        return self._readings(inputs.last + self.networks(inputs))

    def _readings(self, values: Tensor) -> Tensor:
        return (values * self._unit).flatten(-3, -2)[..., self._channels.flatten().argsort(), :]


class _Networks(nn.Module):
    """Independent networks, stacked along a leading axis. Each has a blend that it corrects."""

    _sees: Tensor

    def __init__(self, members: int, blend: Tensor, places: int, features: int, width: int) -> None:
        super().__init__()
        self.blend = nn.Parameter(blend.repeat(members, 1, *[1] * blend.dim()))
        self.embedding = nn.Parameter(0.1 * torch.randn(members, 1, places, _EMBEDDING))
        sizes = [features + _EMBEDDING, width, width, 2 * blend.shape[-1]]
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for inputs, outputs in itertools.pairwise(sizes):
            self.weights.append((2 * torch.rand(members, inputs, outputs) - 1) / inputs**0.5)
            self.biases.append((2 * torch.rand(members, 1, outputs) - 1) / inputs**0.5)
        for last in (self.weights[-1], self.biases[-1]):
            nn.init.zeros_(last)
        # Members that differ in what they see err less alike, so their mean is better.
        self.register_buffer("_sees", (torch.arange(members) % 3 == 0).float(), persistent=False)

    def forward(self, inputs: _Inputs) -> Tensor:
        """The change from the last readings: (members, batch, 2, detectors, future)."""
        sees = self._sees[:, None, None, None]
        shape = len(sees), *inputs.measured.shape[1:3]
        parts = 3 * inputs.measured, 3 * sees * inputs.simulated, self.embedding
        values = torch.cat([x.expand(*shape, -1) for x in parts], -1).flatten(1, 2)
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            if depth:
                values = nn.functional.dropout(nn.functional.silu(values), _DROPOUT, self.training)
            values = torch.baddbmm(bias, values, weight)
        terms = inputs.terms * self.blend
        blended = terms[:, :, :-2].sum(2) + sees[..., None] * terms[:, :, -2:].sum(2)
        return blended + 0.1 * values.reshape(*shape, 2, -1).transpose(2, 3)


def _main_line(
    scenario: Scenario, history: Windows
) -> tuple[list[str], np.ndarray, list[list[int]]]:
    """The detectors in driving order, their positions (m), and their channels of each kind."""
    channel = {key: k for k, key in enumerate(zip(history.names, history.kinds, strict=True))}
    sites = {
        name: link
        for name, link in zip(history.names, history.links, strict=True)
        if link is not None and all((name, kind) in channel for kind in _KINDS)
    }
    layout = layout_between(scenario, sites, list(sites), list(sites))
    if len(history.names) > 2 * len(layout.detectors):
        others = [x for x in dict.fromkeys(history.names) if x not in layout.detectors]
        raise ValueError(
            f"history must hold one count and one speed for each detector of one main line. Leave "
            f"out {some(others) or 'the repeated ones'}, with select(detectors=...)."
        )
    channels = [[channel[name, kind] for name in layout.detectors] for kind in _KINDS]
    return layout.detectors, layout.middles[layout.sites], channels


def _surroundings(position: np.ndarray) -> np.ndarray:
    """Weights (views, detectors, detectors): neighbours, then upstream, downstream and all."""
    own, ahead = np.arange(len(position)), position - position[:, None]
    steps = range(-_NEIGHBOURS, _NEIGHBOURS + 1)
    views = [np.eye(len(own))[(own + step).clip(0, own[-1])] for step in steps]
    fading = np.exp(-abs(ahead) / _FAR)
    stacked = np.stack([*views, fading * (ahead <= 0), fading * (ahead >= 0), np.ones_like(ahead)])
    return stacked / stacked.sum(-1, keepdims=True)
