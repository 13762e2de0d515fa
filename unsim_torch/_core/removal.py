"""Taking a link out of a scenario, with all that names it."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from unsim_torch._core.errors import some
from unsim_torch._core.records import Signal

if TYPE_CHECKING:
    from unsim_torch.scenario import Scenario


def remove_link(scenario: "Scenario", name: str) -> None:
    """Nothing changes if the link is refused."""
    cure = "Close it with change_link(..., inflow_capacity=0)"
    if pairs := [x[:2] for x in scenario._routes.values() if name in x.links]:
        raise ValueError(
            f"Link {name!r} is on the given routes of the OD pairs {some(dict.fromkeys(pairs))}. "
            f"{cure}, or give those trips other routes."
        )
    for turn in (x for x, share in scenario._fractions.items() if share and x.outlink == name):
        raise ValueError(f"{turn} has a turning fraction. Move it to other turns. {cure} instead.")

    def without(turns: Iterable[Any]) -> tuple[Any, ...]:
        return tuple(turn for turn in turns if name not in turn[:2])

    def remaining(signal: Signal) -> Signal:
        phases = (
            x._replace(
                green=without(x.green), permitted=without(x.permitted), yellow=without(x.yellow)
            )
            for x in signal.phases
        )
        return signal._replace(phases=tuple(phases))

    del scenario._links[name]
    scenario._index["link"] = {link: number for number, link in enumerate(scenario._links)}
    scenario.street_names.pop(name, None)
    scenario.detector_links = {k: x for k, x in scenario.detector_links.items() if x != name}
    scenario._banned = {k: x for k, x in scenario._banned.items() if name not in k[1:]}
    scenario._fractions = {k: x for k, x in scenario._fractions.items() if name not in k[1:]}
    scenario._signal_of = {k: x for k, x in scenario._signal_of.items() if name not in k}
    signals = map(remaining, scenario._signals.values())
    scenario._signals = {signal.name: signal for signal in signals if signal.turns}
    scenario._movements = {
        turn: movement._replace(yields_to=without(movement.yields_to))
        for turn, movement in scenario._movements.items()
        if name not in turn
    }
    # The lanes of a group that led only to the link go to the other groups.
    kept = {
        link: tuple(
            group._replace(outlinks=tuple(x for x in group.outlinks if x != name))
            for group in groups
            if group.outlinks != (name,)
        )
        for link, groups in scenario._lane_groups.items()
    }
    scenario._lane_groups = {link: x for link, x in kept.items() if x and link != name}
