"""A scenario as the tensors that graph networks take."""

from typing import NamedTuple

import torch
from torch import Tensor

from unsim_torch._core.turn_graph import turn_graph
from unsim_torch._layer.topology import FreeFlowPaths
from unsim_torch.nn.diagrams import link_features
from unsim_torch.scenario import Scenario

_MINUTE = 60.0


class GraphTensors(NamedTuple):
    """A scenario's graph, with PyTorch Geometric's names.

    Rows follow `scenario.nodes`, `scenario.links` and `scenario.od_pairs`.

    Attributes:
        x: (nodes, 3), each 0 or 1: trips start here, trips end here, and traffic may pass.
        pos: (nodes, 2), the nodes' coordinates.
        edge_index: (2, links), the nodes at which each link starts and ends.
        edge_attr: (links, 5): `link_features`, and log(1 + free-flow time in minutes).
        turn_index: (2, turns), the inlink and the outlink of each permitted turn. These are the
            edges of the graph whose nodes are the links.
        od_index: (2, OD pairs), each pair's origin and destination node. No destination is -1.
        path_index: (2, entries), an OD pair and a link, for each link on each free-flow path.
    """

    x: Tensor
    pos: Tensor
    edge_index: Tensor
    edge_attr: Tensor
    turn_index: Tensor
    od_index: Tensor
    path_index: Tensor


def graph_tensors(scenario: Scenario) -> GraphTensors:
    """The network, its turns and its OD pairs. The features mean the same on every network."""
    if not isinstance(scenario, Scenario):
        raise TypeError(
            f"Expected a Scenario, such as layer.scenario, got {type(scenario).__name__}."
        )
    if not scenario.links:
        raise ValueError("The scenario has no links. Add some first.")
    node, pairs = scenario.node_index, scenario.od_pairs
    nodes, links = [*map(scenario.node, scenario.nodes)], [*map(scenario.link, scenario.links)]
    origins, destinations = set(scenario.origins), set(scenario.destinations)
    roles = [(x.name in origins, x.name in destinations, x.through) for x in nodes]
    time = torch.tensor([[x.length / x.free_flow_speed / _MINUTE] for x in links])
    turns, paths = turn_graph(scenario, []), FreeFlowPaths(scenario, scenario.destinations)
    on_paths = [
        (row, scenario.link_index(link))
        for row, (origin, destination) in enumerate(pairs)
        for link in (() if destination is None else paths.links(origin, destination))
    ]
    return GraphTensors(
        x=torch.tensor(roles, dtype=time.dtype),
        pos=torch.tensor([(x.x, x.y) for x in nodes]),
        edge_index=_index([(node(x.from_node), node(x.to_node)) for x in links]),
        edge_attr=torch.cat([link_features(scenario), time.log1p()], 1),
        turn_index=_index(list(zip(turns.before.tolist(), turns.after.tolist(), strict=True))),
        od_index=_index([(node(o), -1 if d is None else node(d)) for o, d in pairs]),
        path_index=_index(on_paths),
    )


def _index(pairs: list[tuple[int, int]]) -> Tensor:
    return torch.tensor(pairs, dtype=torch.long).reshape(-1, 2).T.contiguous()
