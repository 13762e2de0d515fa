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


def route_shares(turns, head, cost, destination, weigh):
    """{inlink: {outlink: share}}, where outlink None is the exit.

    `weigh` takes {outlink: (its cost, the cost beyond it)} and gives {outlink: weight}.
    """
    beyond = costs_beyond(turns, head, cost, destination)
    shares = {}
    for inlink, outlinks in turns.items():
        ways = {out: (cost[out], beyond[out]) for out in outlinks if beyond[out] < math.inf}
        if head[inlink] == destination:
            shares[inlink] = {None: 1.0}
        else:
            weight = weigh(ways) if ways else {}
            shares[inlink] = {out: w / sum(weight.values()) for out, w in weight.items()}
    return shares
