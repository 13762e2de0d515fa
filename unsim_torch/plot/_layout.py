"""Where to draw nodes and links."""

from collections import Counter

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import dijkstra, laplacian
from scipy.sparse.linalg import spsolve

from unsim_torch.scenario import Scenario

_PIVOTS = 50
# The largest ratio between the quartiles of link length over drawn length. Bends give about this
# much, and a schematic map gives more.
_MOST_SPREAD = 1.2
_MOST_REFINED = 1000  # nodes; refining takes all pairs' distances


def link_ends(scenario: Scenario) -> np.ndarray:
    """(links, 2): the positions of each link's tail and head in `scenario.nodes`."""
    links = map(scenario.link, scenario.links)
    return np.array([[scenario.node_index(node) for node in link[1:3]] for link in links])


def positions(scenario: Scenario) -> tuple[np.ndarray, bool]:
    """(nodes, 2) coordinates, and whether they are a layout because the scenario has none."""
    xy = np.array([scenario.node(name)[1:3] for name in scenario.nodes], dtype=float)
    if not np.ptp(xy, axis=0).any():
        return _from_lengths(scenario), True
    # Readers put a node without coordinates at (0, 0), which may be far from all the others.
    unplaced = np.abs(xy).sum(axis=1) == 0
    known = xy[~unplaced]
    remote = np.abs(known).max(axis=1).min() > 3 * np.ptp(known, axis=0).max() > 0
    if remote and unplaced.any():
        xy[unplaced] = _among_neighbours(link_ends(scenario), xy, unplaced)
    if remote and (np.abs(known) <= (180, 85)).all():  # degrees
        xy[:, 0] *= np.cos(np.radians(known[:, 1].mean()))
    return xy, False


def unit(scenario: Scenario, xy: np.ndarray) -> float | None:
    """Metres in a unit of `xy`, or `None` if the links' lengths do not agree on one."""
    lengths = np.array([scenario.link(name).length for name in scenario.links])
    tails, heads = xy[link_ends(scenario).T]
    apart = np.hypot(*(heads - tails).T)
    if not (drawn := (lengths > 0) & (apart > 0)).any():
        return None
    low, middle, high = np.quantile(lengths[drawn] / apart[drawn], (0.25, 0.5, 0.75))
    return float(middle) if high <= _MOST_SPREAD * low else None


def segments(xy: np.ndarray, ends: np.ndarray, gap: float) -> np.ndarray:
    """(links, 2, 2) lines. Links that share two nodes move to their right, `gap` apart."""
    pairs = list(map(tuple, ends.tolist()))
    present, seen = set(pairs), Counter[tuple[int, ...]]()
    lanes = []
    for pair in pairs:
        lanes.append(seen[pair] + 0.5 * (pair[::-1] in present))
        seen[pair] += 1
    lines = xy[ends]
    along = lines[:, 1] - lines[:, 0]
    right = along[:, ::-1] * (1, -1) / np.maximum(np.hypot(*along.T), 1e-300)[:, None]
    return lines + (gap * np.array(lanes)[:, None] * right)[:, None]


def _among_neighbours(ends: np.ndarray, xy: np.ndarray, unplaced: np.ndarray) -> np.ndarray:
    joined = csr_array((np.ones(len(ends)), ends.T), shape=(len(xy),) * 2)
    springs = csr_array(laplacian(joined + joined.T))[unplaced]
    centre = xy[~unplaced].mean(axis=0)
    own = springs[:, unplaced] + 1e-6 * eye_array(unplaced.sum())  # a lone node goes to the centre
    return centre + spsolve(own.tocsc(), -springs[:, ~unplaced] @ (xy[~unplaced] - centre))


def _from_lengths(scenario: Scenario) -> np.ndarray:
    """A layout whose distances resemble those along the roads: multidimensional scaling."""
    count = len(scenario.nodes)
    lengths = np.array([scenario.link(name).length for name in scenario.links])
    typical = np.median(lengths[lengths > 0]) if lengths.any() else 1.0
    pairs, first = np.unique(link_ends(scenario), axis=0, return_index=True)
    graph = csr_array((np.maximum(lengths[first] / typical, 0.3), pairs.T), shape=(count, count))
    refine = count <= _MOST_REFINED
    random = np.random.default_rng(0)
    pivots = random.permutation(count)[:_PIVOTS]
    far = dijkstra(graph, directed=False, indices=None if refine else pivots)
    far[np.isinf(far)] = far[np.isfinite(far)].max() + 1
    squares = (far[pivots] if refine else far).T ** 2
    squares = squares - squares.mean(axis=0)
    vectors, sizes, _ = np.linalg.svd(squares - squares.mean(axis=1)[:, None], full_matrices=False)
    xy = vectors[:, [0, min(1, count - 1)]] * np.sqrt(sizes[[0, min(1, count - 1)]])
    if not refine:
        return xy
    # Stress majorization separates the nodes that the projection put on one spot.
    xy = xy * far.max() / max(np.ptp(xy), 1e-9) + random.normal(0, 0.05, xy.shape)
    weight = np.divide(1, far**2, out=np.zeros_like(far), where=far > 0)
    inverse = np.linalg.inv(np.diag(weight.sum(axis=1)) - weight + 1 / count)
    for _ in range(60):
        apart = np.hypot(xy[:, None, 0] - xy[:, 0], xy[:, None, 1] - xy[:, 1])
        pull = weight * far / np.maximum(apart, 1e-9)
        xy = inverse @ (pull.sum(axis=1)[:, None] * xy - pull @ xy)
    return xy
