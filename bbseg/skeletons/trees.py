"""From one neuron's centre-line voxels, gathered from all blocks, to clean rooted trees."""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra, minimum_spanning_tree
from scipy.spatial import KDTree

from bbseg.io.swc import Tree
from bbseg.kernels.groups import best_rows
from bbseg.skeletons.thinning import Line

GAP_VOXELS = 5.0  # the widest gap between two surfaces that is bridged
# A branch is a spur unless it gets this far from the rest of the skeleton.
SPUR_RADII, SPUR_VOXELS = 1.5, 1.0
# So is one that ends in glow: within so many voxels of a place that it has under this share of.
GLOW_VOXELS, GLOW = 8.0, 0.3
MOST_STRETCH = 5.0
SMOOTHING_ROUNDS = 2
SHORTEST_TREE_NODES = 4


def grow_trees(line: Line, light: np.ndarray, voxel_size_um: np.ndarray) -> Tree:
    """Join, root, prune and smooth, given each voxel's `light`. In µm, the largest tree first."""
    order = np.lexsort(line.voxels.T)  # blocks arrive in any order
    voxels, radii_um = line.voxels[order], line.radii_um[order].astype(float)
    points, light = voxels * voxel_size_um, light[order] / (light.max() or 1) + 1e-6
    voxel_um = float(np.prod(voxel_size_um) ** (1 / 3))
    touching = KDTree(voxels).query_pairs(1.8, output_type="ndarray")
    forest = _span(points, radii_um * light, touching)
    bridges = _bridges(forest, KDTree(points), radii_um, GAP_VOXELS * voxel_um)
    forest = forest + bridges
    forest = forest + forest.T
    distances, parents, roots = dijkstra(
        forest, indices=_roots(forest, radii_um), min_only=True, return_predecessors=True
    )
    reach_um = SPUR_RADII * radii_um + SPUR_VOXELS * voxel_um
    # Blur draws neurites out along z, and spurs with them.
    tall = line.heights_um[order] / (2 * radii_um)
    stretch = np.quantile(tall, 0.5, weights=light, method="inverted_cdf").clip(1, MOST_STRETCH)
    index = KDTree(points / (stretch, 1, 1))
    glow = _in_glow(index, light, GLOW_VOXELS * voxel_um)
    kept = _without_spurs(index, parents, distances, reach_um, glow)
    sizes = np.bincount(roots[kept], minlength=len(roots))[roots]
    # Specks go, but a cell body with no neurites is a tree of one node.
    kept &= (sizes >= min(SHORTEST_TREE_NODES, sizes.max())) | (radii_um[roots] > 3 * voxel_um)
    rows = np.flatnonzero(kept)
    rows = rows[np.lexsort((distances[rows], roots[rows], -sizes[rows]))]
    new_row = np.zeros(len(parents), np.int64)
    new_row[rows] = np.arange(len(rows))
    parents = np.where(parents[rows] < 0, -1, new_row[np.maximum(parents[rows], 0)])
    return Tree(_smooth(points[rows], parents), radii_um[rows], parents)


def _lengths(points: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[a] - points[b], axis=1)


def _graph(points: np.ndarray, a: np.ndarray, b: np.ndarray) -> csr_array:
    return csr_array((_lengths(points, a, b), (a, b)), shape=(len(points),) * 2)


def _cheapest_forest(costs: np.ndarray, ends: np.ndarray, count: int) -> csr_array:
    # SciPy before 1.17.1 takes only 32-bit indices here.
    return minimum_spanning_tree(coo_array((costs, tuple(ends.astype(np.int32))), (count, count)))


def _span(points: np.ndarray, strengths: np.ndarray, pairs: np.ndarray) -> csr_array:
    """A forest over touching voxels, which opens each loop where it is thinnest and dimmest."""
    a, b = pairs.T
    costs = _lengths(points, a, b) ** 0.02 / (strengths[a] + strengths[b])
    chosen = _cheapest_forest(costs, pairs.T, len(points))
    return _graph(points, *chosen.nonzero())


def _bridges(forest: csr_array, index: KDTree, radii_um: np.ndarray, gap_um: float) -> csr_array:
    """The shortest links from tips to other trees, across gaps in the mask and block seams."""
    points = index.data
    count, tree = connected_components(forest, directed=False)
    tips = np.flatnonzero(np.diff((forest + forest.T).indptr) <= 1)
    found = index.query_ball_point(points[tips], gap_um + radii_um[tips] + radii_um.max())
    a, b = np.repeat(tips, list(map(len, found))), np.concatenate(found)
    lengths = _lengths(points, a, b)
    near = (tree[a] != tree[b]) & (lengths <= gap_um + radii_um[a] + radii_um[b])
    order = np.flatnonzero(near)[np.argsort(lengths[near], kind="stable")]
    ends = np.sort([tree[a[order]], tree[b[order]]], axis=0)
    ends, shortest = np.unique(ends, axis=1, return_index=True)
    # Ranks serve as weights, so each chosen weight names its link.
    chosen = _cheapest_forest(shortest + 1.0, ends, count)
    links = order[chosen.data.astype(np.int64) - 1]
    return _graph(points, a[links], b[links])


def _roots(forest: csr_array, radii_um: np.ndarray) -> np.ndarray:
    """The thickest node of each tree; of equally thick ones, that in the thickest stretch."""
    tree = connected_components(forest, directed=False)[1]
    linked = forest.sign()
    around = linked @ (linked @ radii_um)
    return best_rows(tree, radii_um + 1e-4 * around)


def _in_glow(index: KDTree, light: np.ndarray, reach_um: float) -> np.ndarray:
    """Noise in the blur around a bright neurite makes its label shaggy."""
    pairs, brightest = index.query_pairs(reach_um, output_type="ndarray"), light.copy()
    np.maximum.at(brightest, pairs.ravel(), light[pairs[:, ::-1].ravel()])
    return np.asarray(light < GLOW * brightest)


def _without_spurs(
    index: KDTree,
    parents: np.ndarray,
    distances: np.ndarray,
    reach_um: np.ndarray,
    glow: np.ndarray,
) -> np.ndarray:
    """Keep the path to the farthest node that is neither glow nor near a kept one, and repeat."""
    kept, covered = parents < 0, glow.copy()

    def cover(nodes: list[int]) -> None:
        covered[np.concatenate(index.query_ball_point(index.data[nodes], reach_um[nodes]))] = True

    cover(np.flatnonzero(kept).tolist())
    above = parents.tolist()
    for node in np.argsort(-distances, kind="stable").tolist():
        if covered[node]:
            continue
        path = []
        while not kept[node]:
            path.append(node)
            node = above[node]
        kept[path] = True
        cover(path)
    return kept


def _smooth(points: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Ease the voxel staircase, which would overstate length. Tips and roots stay put."""
    children = np.flatnonzero(parents >= 0)
    linked = csr_array(
        (np.ones(len(children)), (children, parents[children])), shape=(len(points),) * 2
    )
    linked = linked + linked.T
    degree = linked.sum(axis=1)
    free = (degree > 1) & (parents >= 0)
    for _ in range(SMOOTHING_ROUNDS):
        points[free] = (points[free] + (linked @ points)[free] / degree[free, None]) / 2
    return points


def cable_length(tree: Tree) -> float:
    children = np.flatnonzero(tree.parents >= 0)
    return float(_lengths(tree.points, children, tree.parents[children]).sum())


def measure(tree: Tree) -> dict[str, float]:
    """Cable length, nodes where three or more stretches meet, and unconnected trees."""
    attached = tree.parents >= 0
    degree = attached + np.bincount(tree.parents[attached], minlength=len(attached))
    return {
        "cable_length_um": cable_length(tree),
        "branch_points": int((degree > 2).sum()),
        "pieces": int((~attached).sum()),
    }


def separate(tree: Tree) -> list[Tree]:
    """Each connected tree of `grow_trees` on its own."""
    starts = np.flatnonzero(tree.parents < 0)
    stops = [*starts[1:], len(tree.parents)]
    return [
        Tree(tree.points[a:b], tree.radii[a:b], np.maximum(tree.parents[a:b] - a, -1))
        for a, b in zip(starts, stops, strict=False)
    ]


def points_along(tree: Tree, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Points at most `step` apart along the cable, and the length that each stands for."""
    nodes = np.arange(len(tree.parents))
    parents = np.where(tree.parents < 0, nodes, tree.parents)
    lengths = _lengths(tree.points, nodes, parents)
    counts = np.maximum(np.ceil(lengths / step), 1).astype(np.int64)
    edge = np.repeat(nodes, counts)
    share = (np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge] + 0.5) / counts[edge]
    points = tree.points[edge] + share[:, None] * (tree.points[parents] - tree.points)[edge]
    return points, (lengths / counts)[edge]
