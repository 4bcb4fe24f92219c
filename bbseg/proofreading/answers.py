"""Labels that agree with a user's answers: pairs of nodes that are one neuron, or are not."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from bbseg.fibres.network import Judge
from bbseg.fibres.statistics import Statistics
from bbseg.graph.spectral.partitions import components_of
from bbseg.neurons.cutting import Cuts, judged, seams_of
from bbseg.neurons.pieces import NO_LINK, Pieces
from bbseg.trees.forests import Forest, graph_of

# The log odds of a link that a user has vouched for.
VOUCHED = 9.0
# Beside the seams, a cut is tried at so many of the weakest links between its two points.
WEAKEST = 3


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


def vouched(single: Pieces, together: np.ndarray) -> Pieces:
    """The `single` supervoxels with a sure link for each of these (m, 2) pairs."""
    ones = np.ones(len(together))
    return single.offered(together, {"most_odds": VOUCHED * ones, "chance": ones})


def parted(
    single: Pieces,
    together: np.ndarray,
    apart: np.ndarray,
    stats: Statistics,
    branch: np.ndarray | None = None,
) -> np.ndarray:
    """Labels from 0 for the supervoxels of one piece, cut until no pair in `apart` shares one.

    `branch` marks one side of the cut between the last pair, if that is known.
    """
    single, labels = vouched(single, together), np.zeros(len(single), int)
    groups = components_of(together.T, len(single))
    if branch is not None:
        labels = branch[_leaders(groups, *apart[-1])].astype(int)
    for a, b in apart[::-1]:
        if labels[a] == labels[b]:
            inside = labels == labels[a]
            rows = np.where(inside, np.cumsum(inside) - 1, -1)
            side = _side_of(single.joined(rows), groups[inside], rows[a], rows[b], stats)
            labels[np.flatnonzero(inside)[side]] = labels.max() + 1
    return labels


def _leaders(groups: np.ndarray, a: int, b: int) -> np.ndarray:
    """For each supervoxel, the one of its group whose side it takes."""
    _, leader, groups = np.unique(groups, return_index=True, return_inverse=True)
    leader[groups[[a, b]]] = a, b
    return np.asarray(leader[groups])


def _at_weakest_links(single: Pieces, a: int, b: int) -> Iterator[np.ndarray]:
    """The sides beyond the least likely links on the likeliest way from `a` to `b`."""
    odds, count = single.links["most_odds"].clip(NO_LINK), len(single)
    spanning = minimum_spanning_tree(graph_of(single.pairs, count, odds.max(initial=0) + 1 - odds))
    forest = Forest.along(np.transpose(spanning.nonzero()), np.array([a]), count)
    way = np.flatnonzero(forest.gains(forest.rows == b))
    doubts = (spanning + spanning.T)[forest.rows[way]][:, forest.rows[way]].diagonal(1)
    for first in way[1:][np.argsort(-doubts, kind="stable")[:WEAKEST]]:
        side = np.zeros(count, bool)
        side[forest.rows] = forest.beyond(first)
        yield side


def _side_of(single: Pieces, groups: np.ndarray, a: int, b: int, stats: Statistics) -> np.ndarray:
    """Marks one side of the best cut between two supervoxels that divides no group."""
    one = np.zeros(len(single), int)
    sides = seams_of(single, one, (a, b))
    sides = np.vstack([sides, *_at_weakest_links(single, a, b)])
    sides = sides[sides[:, a] != sides[:, b]][:, _leaders(groups, a, b)]

    def holding(cut: Cuts) -> float:
        """That they are two is known, so a like colour is no reason to cut through a sure link."""
        across = np.diff(cut.smaller[single.pairs])[:, 0]
        return float(cut.odds[0] + 2 * single.links["most_odds"][across].max(initial=NO_LINK))

    return min(judged(single, one, sides, stats, Judge()), key=holding).smaller
