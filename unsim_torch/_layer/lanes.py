"""A scenario as the kernels run it, in which the lane groups of a link are parallel links."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from unsim_kernels.layout.junctions import Split
from unsim_kernels.model.lanes import by_group
from unsim_torch._core.errors import some
from unsim_torch._core.junctions import JunctionData
from unsim_torch._core.records import LaneGroup, Turn
from unsim_torch._layer.topology import list_turns
from unsim_torch.scenario import Scenario

# The curves by lane group that a `Result` keeps beside their sums.
GROUP_CURVES = ("cum_in", "cum_out")


class LaneNetwork:
    """The lane groups of `scenario`, which permits `turns`.

    Attributes:
        groups: The groups of all links, in link order, each with all of its outlinks.
        link: (groups,) the position of each group's link in the scenario.
        share: (groups,) each group's share of its link's lanes.
        owner: The group that each turn is made from, by (inlink, outlink).
        members: The groups of each link, by its name.
        scenario: A scenario with a link for each group, or the original if no link has several.
        turns: The turns of that scenario.
        split: The kernels' tables, if some link has several groups.
    """

    def __init__(
        self, scenario: Scenario, turns: list[Turn], destinations: list[str], routes: bool
    ) -> None:
        onward = defaultdict(list)
        for turn in turns:
            onward[turn.inlink].append(turn.outlink)
        by_link = [_groups_of(scenario, name, onward[name]) for name in scenario.links]
        self.groups = [group for groups in by_link for group in groups]
        self.link = np.repeat(np.arange(len(by_link)), [len(groups) for groups in by_link])
        lanes = np.array([group.lanes for group in self.groups])
        self.share = lanes / np.bincount(self.link, lanes)[self.link]
        self.owner: dict[tuple[str | None, str | None], int] = {
            (x.link, outlink): k for k, x in enumerate(self.groups) for outlink in x.outlinks
        }
        self.members: dict[str, list[int]] = defaultdict(list)
        for number, group in enumerate(self.groups):
            self.members[group.link].append(number)
        self.scenario, self.turns, self.split = scenario, turns, None
        if len(self.groups) > len(by_link):
            self.scenario = self._side_by_side(scenario)
            self.turns = list_turns(self.scenario, destinations, routes)
            self.split = self._tables(turns)
        members = self.split.members.astype(int) if self.split else self.link[:, None]
        self._tensors = [torch.from_numpy(x) for x in (self.link, self.share, members)]

    def path(self, links: Sequence[str]) -> list[int]:
        """The group that a vehicle takes on each link of a path."""
        turns = itertools.pairwise([*links, None])
        return [self.owner[x] if x in self.owner else self._widest(str(x[0])) for x in turns]

    def by_group(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        """A run's inputs with a row for each group where they have one for each link."""
        if self.split is None:
            return inputs
        (link, share, _), like = self._tensors, inputs["demand"]
        return by_group(inputs, link.to(like.device), share.to(like))

    def by_link(self, values: Tensor) -> Tensor:
        """Sum (..., groups, columns) over the groups of each link."""
        if self.split is None:
            return values
        # Most links have one group, and adding rows is far slower than picking them.
        link = self._tensors[0].to(values.device)
        is_first = link.diff(prepend=link[:1] - 1) > 0
        return values[..., is_first, :].index_add(-2, link[~is_first], values[..., ~is_first, :])

    def least_crossing(self, inputs: dict[str, Tensor]) -> Tensor:
        """The least of the groups' `crossing_time` on each link: (..., links), or 0."""
        if "crossing_time" not in inputs:
            return inputs["demand"].new_zeros(())
        time = inputs["crossing_time"]
        if self.split is None:
            return time
        padded = torch.nn.functional.pad(time, (0, 1), value=torch.inf)
        return padded[..., self._tensors[2].to(time.device)].amin(-1)

    def whole_links(self, outputs: dict[str, Tensor]) -> dict[str, Tensor]:
        """Sum the kernels' outputs by link. The curves by group are kept as "group_<name>"."""
        if self.split is None:
            return outputs
        found = dict(outputs)
        for name in GROUP_CURVES:
            found[name], found[f"group_{name}"] = self.by_link(outputs[name]), outputs[name]
        if "remaining" in outputs:
            on_links, waiting = outputs["remaining"].tensor_split([len(self.groups)], -2)
            found["remaining"] = torch.cat([self.by_link(on_links), waiting], -2)
        return found

    def _widest(self, link: str) -> int:
        return max(self.members[link], key=lambda number: self.groups[number].lanes)

    def _side_by_side(self, scenario: Scenario) -> Scenario:
        """A scenario with a link for each group. Of a link, only ends, length and speed count."""
        parallel, names = scenario.copy(), []
        JunctionData.__init__(parallel)
        parallel._dt, parallel._links, parallel._banned = scenario.dt, {}, {}
        parallel._routes, parallel._fractions = {}, {}
        leaving = defaultdict(list)
        for number, group in enumerate(self.groups):
            name, members = group.link, self.members[group.link]
            while len(members) > 1 and (name in scenario._links or name in parallel._links):
                name += f" (lane group {number - members[0] + 1})"
            names.append(name)
            parallel._links[name] = scenario.link(group.link)._replace(name=name)
            leaving[parallel._links[name].from_node].append(number)
        parallel._index["link"] = {name: number for number, name in enumerate(names)}
        for name, group in zip(names, self.groups, strict=True):
            node = parallel._links[name].to_node
            for after in leaving[node]:
                turn = Turn(node, group.link, self.groups[after].link)
                is_own = turn.outlink in group.outlinks
                if not is_own or turn in scenario._banned:
                    exempt = is_own and scenario._banned[turn]
                    parallel._banned[Turn(node, name, names[after])] = exempt
        return parallel

    def _tables(self, turns: list[Turn]) -> Split:
        count, position = len(self.groups), {turn: k for k, turn in enumerate(turns)}
        number: dict[str | None, int] = {x: k for k, x in enumerate([*self.scenario.links, None])}
        names = [*(group.link for group in self.groups), None]
        ends = [(node, number[inlink], number[outlink]) for node, inlink, outlink in self.turns]
        members = np.full((len(self.members), max(map(len, self.members.values()))), count)
        for row, groups in zip(members, self.members.values(), strict=True):
            row[: len(groups)] = groups
        tables = (
            members,
            [self.owner.get(turn[1:], count) for turn in turns],
            [position[Turn(node, names[i], names[o])] for node, i, o in ends],
            [source for _, source, _ in ends],
            [target for _, _, target in ends],
        )
        link = self.link.astype(np.int32)
        return Split(link, self.share, *(np.array(x, np.int32) for x in tables))


def _groups_of(scenario: Scenario, link: str, onward: list[str | None]) -> list[LaneGroup]:
    """A link's groups with the permitted turns of each. By default trips end in the widest."""
    given = scenario._lane_groups.get(link)
    if given is None:
        return [LaneGroup(link, tuple(onward), scenario.link(link).lanes, 0.0)]
    owner = {outlink: k for k, group in enumerate(given) for outlink in group.outlinks}
    rest = next((k for k, group in enumerate(given) if not group.outlinks), None)
    if rest is None and (lost := [x for x in onward if x is not None and x not in owner]):
        raise ValueError(
            f"No lane group of link {link!r} has the turn to {some(lost)}. Add it to one, add a "
            "group without outlinks for the other turns, or ban the turn."
        )
    rest = max(range(len(given)), key=lambda k: given[k].lanes) if rest is None else rest
    return [
        group._replace(outlinks=tuple(x for x in onward if owner.get(x, rest) == k))
        for k, group in enumerate(given)
    ]
