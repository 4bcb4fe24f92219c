"""Labels that spread from seeds along the likeliest links."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from bbseg.graph.colour.nearest import nearest
from bbseg.graph.edges import adjacency
from bbseg.kernels.groups import count_of, sums
from bbseg.neurons.pieces import Pieces

# A seed spreads through a neuron if this share of it, or of the neuron, lies in the other.
LEAST_CLAIM = 0.15
# What even a certain link adds to a path, so that of two seeds the nearer wins.
STEP_COST = 1e-3


def spread_seeds(single: Pieces, rows: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Give each of the sorted nodes `rows` the non-zero seed that its likeliest path leads to."""
    costs, rods = STEP_COST + np.logaddexp(0, -single.links["most_odds"]), single.rods
    paths = adjacency(single.pairs, len(single), costs)[rows][:, rows]
    source = dijkstra(paths, False, np.flatnonzero(seeds), return_predecessors=True, min_only=True)[
        2
    ]
    reached, cut_off = np.flatnonzero(source >= 0), np.flatnonzero(source < 0)
    labels = seeds[source.clip(0)]
    # What no path reaches follows the likest node in colour, or without colours the nearest.
    space = rods.hue if rods.hue.shape[1] > 1 else rods.centre
    labels[cut_off] = labels[nearest(space[rows], cut_off, reached, 1)[:, 1]]
    return np.asarray(labels)


def constrain(single: Pieces, labels: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Relabel so that nodes with a seed have it as their label, and the rest follow."""
    names, seeds = np.unique(np.append(seeds, 0), return_inverse=True)
    seeds = seeds[:-1]
    result, voxels = np.where(labels > 0, labels + len(names), seeds), single.voxels
    totals = sums(seeds, voxels, len(names))
    for label in np.unique(labels[(seeds > 0) & (labels > 0)]):
        rows = np.flatnonzero(labels == label)
        held = sums(seeds[rows], voxels[rows], len(names))
        # A tracing that runs through one mislabelled piece claims that, not the piece's neuron.
        claims = seeds[rows] * (held >= LEAST_CLAIM * np.minimum(totals, held.sum()))[seeds[rows]]
        if claims.any():
            result[rows] = spread_seeds(single, rows, claims)
    result = np.where(seeds > 0, seeds, result)
    return np.append(names, names[-1] + 1 + np.arange(count_of(labels)))[result]
