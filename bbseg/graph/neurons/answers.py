"""Labels that agree with a user's answers: pairs of nodes that are one neuron, or are not."""

import numpy as np

from bbseg.graph.neurons import parting
from bbseg.graph.neurons.joining import by_network
from bbseg.graph.neurons.pieces import Links
from bbseg.graph.neurons.tissue import Tissue
from bbseg.graph.spectral.partitions import components_of
from bbseg.graph.spectral.seams import seam_between, seams

# The log odds of a link that a user has vouched for.
VOUCHED = 9.0


def hold(neurons: np.ndarray, same: np.ndarray) -> np.ndarray:
    """Which answers agree with the (n, 2) `neurons` of their points, where 0 is none."""
    return np.asarray(((neurons[:, 0] == neurons[:, 1]) & (neurons[:, 0] > 0)) == same.astype(bool))


def consistent(pairs: np.ndarray, same: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs that are together and those apart, less answers that later ones contradict."""
    nodes, ends = np.unique(pairs, return_inverse=True)
    ends, same = ends.reshape(-1, 2), same.astype(bool)
    groups, kept = np.arange(len(nodes)), np.zeros(len(pairs), bool)
    for row in range(len(pairs))[::-1]:
        a, b = groups[ends[row]]
        after = np.where(groups == b, a, groups) if same[row] else groups
        kept[row] = True
        first, second = after[ends[kept & ~same]].T
        kept[row] = (first != second).all()
        groups = after if kept[row] else groups
    return pairs[kept & same], pairs[kept & ~same]


def vouched(tissue: Tissue, links: Links, together: np.ndarray) -> Links:
    """With a sure link for each of these pairs."""
    together = together[together[:, 0] != together[:, 1]]
    ones, sizes = np.ones(len(together), np.float32), tissue.graph.voxels[together].min(axis=1)
    more = Links(together, VOUCHED * ones, 0 * ones, 0 * ones, sizes)
    return Links(*map(np.concatenate, zip(links, more, strict=True)))


def parted(tissue: Tissue, links: Links, together: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """Labels from 0 for the nodes of one piece, cut until no pair in `apart` shares one."""
    links, labels = vouched(tissue, links, together), np.zeros(len(tissue), int)
    groups = components_of(together.T, len(tissue))
    for a, b in apart[::-1]:
        if labels[a] == labels[b]:
            one = np.where(labels == labels[a], 0, -1)
            labels[_side_of(tissue, links, one, groups, a, b)] = labels.max() + 1
    return labels


def _side_of(
    tissue: Tissue, links: Links, piece: np.ndarray, groups: np.ndarray, a: int, b: int
) -> np.ndarray:
    """Marks one side of the best cut between two nodes of the piece 0 that divides no group."""
    ((rows, affinity),) = parting.affinities(tissue, piece, links)
    masses, ends = tissue.graph.voxels[rows], np.searchsorted(rows, [a, b])
    sides = np.zeros((parting.SEAMS + 1, len(piece)), bool)
    sides[1:, rows] = seams(parting.braced(affinity), masses, parting.SEAMS)
    sides[0, rows] = seam_between(affinity, masses, *ends)
    leader = np.unique(groups, return_index=True)[1]
    leader[groups[[a, b]]] = a, b
    sides = sides[sides[:, a] != sides[:, b]][:, leader[groups]]
    return parting.best_cuts(tissue, piece, links, sides, by_network).smaller
