"""Errors and warnings about observations, before any fit."""

import itertools

import numpy as np
import torch
from torch import Tensor

from unsim_torch._core.errors import some, unknown, warn
from unsim_torch._core.turn_graph import turn_graph
from unsim_torch.fit.od.settings import SETTINGS
from unsim_torch.fit.terms import Term
from unsim_torch.layer import TrafficLayer
from unsim_torch.observations import Observations, _sites_of, _terms_of, _weights_of


def has_turns(*counts: Observations | None) -> bool:
    return any(isinstance(part, Observations) and "turns" in _terms_of(part) for part in counts)


def checked(
    layer: TrafficLayer, counts: Observations, name: str, kind: str = "count"
) -> Observations:
    """Return `counts`, after checking their `kind` and that the layer has their sites and times."""
    if not isinstance(counts, Observations):
        raise TypeError(
            f"{name} must be Observations, as read_{kind}s returns; got {type(counts).__name__}."
        )
    if counts.kind != kind:
        raise ValueError(f"{name} holds {counts.kind}s. Pass {kind}s.")
    if np.isnan(counts.values).all():
        raise ValueError(f"{name} has no values, only gaps. Give at least one {kind}.")
    if not (~np.isnan(counts.values) * _weights_of(counts)).any():
        raise ValueError(f"Every row of {name} has a weight of 0. Raise some.")
    s = layer.scenario
    capacity = site_capacity(layer, counts)
    _check_zones_and_turns(layer, counts, name)
    if counts.end.max() > s.duration * (1 + 1e-9):
        row = int(counts.end.argmax())
        raise ValueError(
            f"{name} on link {counts.links[row]!r} run until {counts.end[row]:g} s, past the "
            f"duration of {s.duration:g} s. Raise the duration, or leave those rows out."
        )
    most = capacity * (counts.end - counts.start)
    over = (counts.values > 1.1 * most + 4 * np.sqrt(most)).any(0)
    if kind == "count" and over.any():
        links = dict.fromkeys(counts.links[row] for row in np.flatnonzero(over))
        warn(
            f"{name} on links {some(links)} are above the links' capacity, so no demand can "
            "reproduce them. Check the capacities, and that a count is vehicles per interval."
        )
    return counts


def usable_weights(layer: TrafficLayer, counts: Observations, term: Term, used: Tensor) -> Tensor:
    """The weights of `term`, set to 0 with a warning at counted sites that no trip can pass.

    If such counts were kept, their error would inflate the noise variance that the fit infers for
    all counts. `used` says which rows of the demand have trips.
    """
    links, turns = _usable(layer, used)
    unusable = torch.tensor(
        [
            not (site.origins or site.destinations)
            and links.isdisjoint((*site.entering, *site.leaving))
            and not any(x in turns if turns else links.issuperset(x) for x in site.turns)
            for site in _sites_of(counts)
        ],
        device=term.weights.device,
    )
    counted = unusable & (term.weights > 0) & (term.observed > 0).reshape(-1, len(counts)).any(0)
    if not (counted.any() and term.weights[~unusable].any()):
        return term.weights
    place = names(counts, counted)
    warn(
        f"No route passes {place}, so no demand can reproduce the counts there, and the fit leaves "
        "them out. Add routes that do, with a volume of 0 if it is unknown."
        if turns
        else f"No OD pair can reach {place} on its way, so no demand can reproduce the counts "
        "there, and the fit leaves them out. Check the links' directions and banned turns, or add "
        "the OD pairs that use them."
    )
    return term.weights.where(~counted, 0)


def require_reach(counts: Observations, term: Term, fitted: Tensor) -> None:
    """Raise an error if the prior demand's counts, `fitted` (rows,), are 0 at every observation."""
    if not ((fitted > 0) & ~term.observed.isnan() & (term.weights > 0)).any():
        raise ValueError(
            f"No trip reaches a counted link ({some(dict.fromkeys(counts.links))}) while it is "
            "counted, so the counts say nothing of demand. Check links and times."
        )


def warn_of_fast_links(layer: TrafficLayer, speeds: Observations, learning: bool) -> None:
    """Warn of speeds that are well above the links' free-flow speeds."""
    index, free = layer.scenario.link_index, layer.value("free_flow_speed").tolist()
    limit = SETTINGS.too_fast * np.array([free[index(link)] for link in speeds.links])
    fast = (torch.from_numpy(speeds.values).nanmean(0).numpy() > limit) & (_weights_of(speeds) > 0)
    if fast.any():
        links = some(dict.fromkeys(speeds.links[row] for row in np.flatnonzero(fast)))
        cure = "No demand can reproduce that: correct the links, or pass learn_capacity=True."
        warn(
            f"Speeds on links {links} are well above their free-flow speed. "
            + ("The fit raises it to the highest that was measured." if learning else cure)
        )


def names(counts: Observations, rows: Tensor) -> str:
    """A few of the sites at which `rows` (rows,) is true, for a message."""
    return some(dict.fromkeys(counts.links[row] for row in rows.nonzero()[:, 0].tolist()))


def site_capacity(layer: TrafficLayer, counts: Observations) -> np.ndarray:
    """The highest flow that each row's site can carry: (rows,), veh/s."""
    index, capacity = layer.scenario.link_index, layer.value("capacity").tolist()
    return np.array(
        [
            sum(capacity[index(link)] for link in (*site.entering, *site.leaving))
            + sum(min(capacity[index(link)] for link in turn) for turn in site.turns)
            + (np.inf if site.origins or site.destinations else 0)
            for site in _sites_of(counts)
        ]
    )


def _check_zones_and_turns(layer: TrafficLayer, counts: Observations, name: str) -> None:
    plan, terms = layer._plan, _terms_of(counts)
    for kind, known in (
        ("origin", plan.scenario.origins),
        ("destination", plan.destinations),
        ("turn", [turn[1:] for turn in plan.turns]),
    ):
        if f"{kind}s" in terms and (strangers := set(terms[f"{kind}s"][1]).difference(known)):
            raise unknown(kind, min(strangers), known, f"Correct it in {name}.")
    if "turns" in terms and not plan.settings.record_turns:
        raise ValueError(
            f"{name} has turning counts, which this layer does not keep. Build it with "
            "TrafficLayer(..., record_turns=True)."
        )


def _usable(layer: TrafficLayer, used: Tensor) -> tuple[set[str], set[tuple[str, str]]]:
    """The links that trips can pass, and under given routes also the turns."""
    if not (table := layer._plan.routes):
        return _usable_links(layer, used), set()
    routes = [
        x.links for x, on in zip(table.routes, used.tolist(), strict=True) if on or x.scheduled
    ]
    turns = {turn for links in routes for turn in itertools.pairwise(links)}
    return {link for links in routes for link in links}, turns


def _usable_links(layer: TrafficLayer, pairs: Tensor) -> set[str]:
    """The links that lie on some path from an origin to one of its destinations."""
    scenario = layer.scenario
    graph, links = turn_graph(scenario, scenario.origins), scenario.links
    ends: dict[str, list[str | None]] = {}
    for (origin, destination), used in zip(scenario.od_pairs, pairs.tolist(), strict=True):
        ends.setdefault(origin, []).extend([destination] * used)
    nodes = [scenario.node_index(node) for node in scenario.destinations]
    leads_to = np.isfinite(graph.towards(nodes, np.ones(len(links)))[0][:, : len(links)])
    usable = np.zeros(len(links), dtype=bool)
    for origin, destinations in ends.items():
        reached = graph.links_after(len(links) + scenario.origin_index(origin))
        if layer.routing.has_destinations:
            columns = [scenario.destination_index(str(node)) for node in destinations]
            reached = reached[leads_to[columns].any(0)[reached]]
        usable[reached] = True
    return {link for link, used in zip(links, usable, strict=True) if used}
