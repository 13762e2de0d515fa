"""Lane groups from the lanes of each turn."""

from collections.abc import Mapping, Set
from typing import TypeVar

Lane = TypeVar("Lane")


def sharing_lanes(turns: Mapping[str, Set[Lane]]) -> list[tuple[set[Lane], list[str]]]:
    """Each lane group's lanes and outlinks. Turns that share a lane are in the same group."""
    groups: list[tuple[set[Lane], list[str]]] = []
    for outlink, own in turns.items():
        lanes, outlinks = set(own), [outlink]
        for other in [other for other in groups if other[0] & lanes]:
            groups.remove(other)
            lanes, outlinks = lanes | other[0], other[1] + outlinks
        if lanes:
            groups.append((lanes, outlinks))
    return groups
