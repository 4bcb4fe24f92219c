"""The paper's algorithm 2: finding supervoxels that two neurons share."""

import numpy as np

from bbseg.jit import compiled
from bbseg.kernels.mixing import mix_of_two
from bbseg.paper.rules import colour_distances, least_per_node


def demix(
    edges: np.ndarray,
    colours: np.ndarray,
    features: np.ndarray,
    sizes: np.ndarray,
    most_size: float = 500,
    distance: float = 50.0,
    factor: float = 5.0,
) -> np.ndarray:
    """Each supervoxel's two owners, (n, 2) rows with the larger contributor first, or -1.

    A supervoxel under `most_size` voxels, farther than `distance` in `features` from all its
    neighbours, is mixed if two of their linear `colours` add up to its own within
    `distance / factor`. An owner is never mixed itself, and its colour must be vouched for:
    by its size, by a like neighbour, or by a like supervoxel across the mixed one.
    """
    count = len(sizes)
    odd = (sizes < most_size) & (
        least_per_node(edges, colour_distances(edges, features), count) > distance
    )
    arcs = np.concatenate([edges, edges[:, ::-1]]).astype(np.int64)
    units = colours / np.linalg.norm(colours, axis=1, keepdims=True).clip(1e-12)
    units, features = np.ascontiguousarray(units, float), np.ascontiguousarray(features, float)

    def owners_along(arcs: np.ndarray) -> np.ndarray:
        arcs = arcs[np.lexsort(arcs.T[::-1])]
        starts = np.searchsorted(arcs[:, 0], np.arange(count + 1))
        owners = np.full((count, 2), -1, np.int64)
        limits = float(distance), distance / factor
        _find_owners(starts, arcs[:, 1].copy(), ~odd, units, features, *limits, owners)
        return owners

    mixed = owners_along(arcs[odd[arcs[:, 0]]])[:, 0] >= 0
    # Once more, now that it is known which supervoxels cannot be owners.
    return owners_along(arcs[mixed[arcs[:, 0]] & ~mixed[arcs[:, 1]]])


@compiled()
def _find_owners(
    starts: np.ndarray,
    neighbours: np.ndarray,
    vouched: np.ndarray,
    units: np.ndarray,
    features: np.ndarray,
    distance: float,
    most_residual: float,
    owners: np.ndarray,
) -> None:
    usable = np.empty(len(neighbours), np.int64)
    for node in range(len(owners)):
        around = neighbours[starts[node] : starts[node + 1]]
        found = 0
        for a in around:
            trusted = vouched[a]
            for b in around:
                trusted = trusted or (a != b and _apart(features, a, b) < distance)
            if trusted:
                usable[found] = a
                found += 1
        best = most_residual
        for i in range(found):
            for j in range(i):
                a, b = usable[i], usable[j]
                weight_a, weight_b, squared = mix_of_two(units[node], units[a], units[b])
                if min(weight_a, weight_b) > 0:
                    # Light adds in linear colour, but the limit is in features: the way to
                    # the two owners, measured in both, gives the rate of exchange.
                    rate = _apart(features, node, a) + _apart(features, node, b)
                    rate /= _apart(units, node, a) + _apart(units, node, b)
                    residual = rate * np.sqrt(squared)
                    if residual < best:
                        best = residual
                        owners[node, 0], owners[node, 1] = (a, b) if weight_a > weight_b else (b, a)


@compiled()
def _apart(points: np.ndarray, a: int, b: int) -> float:
    squared = 0.0
    for axis in range(points.shape[1]):
        squared += (points[a, axis] - points[b, axis]) ** 2
    return np.sqrt(squared)
