"""Shortest costs and route shares, by Bellman-Ford over links."""

import math


def allowed_turns(scenario):
    """The outlinks open to each link, and to each origin's queue, in the order they were added."""
    links = [scenario.link(name) for name in scenario.links]
    banned = {(turn.inlink, turn.outlink) for turn in scenario.banned_turns}
    turns = {}
    for link in links:
        turns[link.name] = [
            out.name
            for out in links
            if out.from_node == link.to_node
            and scenario.node(link.to_node).through
            and (link.name, out.name) not in banned
        ]
    for origin in scenario.origins:
        turns["queue", origin] = [out.name for out in links if out.from_node == origin]
    return turns


def costs_beyond(turns, head, cost, destination):
    """The shortest cost from the end of each link to the destination."""
    beyond = {link: 0.0 if head[link] == destination else math.inf for link in cost}
    changed = True
    while changed:
        changed = False
        for link in cost:
            for out in turns[link]:
                if cost[out] + beyond[out] < beyond[link]:
                    beyond[link], changed = cost[out] + beyond[out], True
    return beyond


def route_shares(turns, head, cost, destination, scale=None, bias=None, loop_free=False):
    """{inlink: {outlink: share}}, where outlink None is the exit. No scale: shortest paths."""
    beyond = costs_beyond(turns, head, cost, destination)
    shares = {}
    for inlink, outlinks in turns.items():
        via = {out: cost[out] + beyond[out] for out in outlinks if beyond[out] < math.inf}
        if head[inlink] == destination:
            shares[inlink] = {None: 1.0}
        elif not via:
            shares[inlink] = {}
        elif scale is None:
            shares[inlink] = {min(via, key=via.get): 1.0}
        else:
            here = min(via.values())
            weight = {
                out: math.exp(-scale * (via[out] - here) + bias[out])
                for out in via
                if not loop_free or beyond[out] < here
            }
            shares[inlink] = {out: w / sum(weight.values()) for out, w in weight.items()}
    return shares
