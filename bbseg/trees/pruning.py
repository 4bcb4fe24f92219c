"""Choosing, from a tree that reaches every ridge, the branches that are neurites."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bbseg.jit import compiled
from bbseg.kernels.groups import best_rows

# Light under half of what came before it is not a node's own. That memory lasts so many widths.
MEMORY_WIDTHS = 2.0
# A tip must have this share of its parent's light, or keep within this cosine of its course.
# Otherwise it would curl off into the blur.
TIP, STRAIGHT = 0.85, 0.9
# A neurite accounts for all light within so many of its widths, plus a voxel.
COVER_WIDTHS = 0.75
# That is worked out at steps of this many widths. In a soma, every node would see every other.
COVER_STEP = 0.25
# Beyond, it accounts for a glow that falls with the square of the distance: this many times that of
# a Lorentzian of its own height and width. That is followed for so many widths.
GLOW, GLOW_WIDTHS = 1.5, 4.0
# The glow of a wider body is too smooth to give relief, so it counts as so many voxels wide.
GLOW_VOXELS = 8.0
# A node is only haze if its relief is under this share of its light.
FLAT = 0.25
# A branch needs so many voxels of cable whose light nothing else accounts for. Cable with under
# this share of the parent's light counts for that much less.
LEAST_VOXELS, DIM = 1.5, 0.3
# A spine reaches no further from its shaft, and its neck has under this share of the shaft's light.
SPINE_UM, NECK = 3.0, 0.5
LEAST_SPINE_VOXELS = 0.5
# A real twig can look the same, but spines come in crowds: so many within this distance, and this
# many to a µm of the shafts there. In a crowd, all that is as short as a spine goes.
CROWD, CROWD_UM, SPINES_PER_UM = 5, 15.0, 0.2
CELL_VOXELS = 8.0  # of the grid in which a node's neighbours are looked up


class Nodes(NamedTuple):
    """A forest, parents first. Lengths are in µm, with z shrunk so that the blur is round."""

    points: np.ndarray
    parents: np.ndarray
    light: np.ndarray
    relief: np.ndarray
    widths: np.ndarray


def branches(
    nodes: Nodes, given: np.ndarray, free: np.ndarray, usual: float, voxel_um: float
) -> np.ndarray:
    """Which nodes to keep. The longest and brightest branch is judged first.

    Those that are `given` stay, and only those that are `free` count towards a branch. A tree's
    first branch, and the stems of what is given, are held against the `usual` light.
    """
    points, parents, light, relief, widths = nodes
    steps = np.linalg.norm(points - points[parents], axis=1) * (parents >= 0)
    memory = MEMORY_WIDTHS * widths.clip(max=GLOW_VOXELS * voxel_um)
    lit, worth, tips = _best_paths(parents, steps, light, relief, memory, _may_end(nodes))
    tips = tips[np.argsort(-worth, kind="stable")]
    tips = tips[np.sort(np.unique(tips, return_index=True)[1])]
    cells = ((points - points.min(axis=0)) // (CELL_VOXELS * voxel_um)).astype(np.int64)
    shape = cells.max(axis=0) + 1
    keys = np.ravel_multi_index(tuple(cells.T), shape)
    order = np.argsort(keys, kind="stable")
    # The first row is struck out by a neurite's glow, and the second also where its spines may be.
    novel = np.tile(lit & free & (relief > FLAT * light), (2, 1))
    index, covering = (cells, shape, keys[order], order), _spread_among(nodes, given, voxel_um)

    def choose(spiny: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        marks = novel.copy(), given.copy(), covering, spiny
        kept, spines = _choose(nodes, steps, tips, *marks, index, usual, voxel_um)
        return kept, spines

    kept, spines = choose(np.zeros(len(light), bool))
    if spines.sum() < CROWD or not kept.any():
        return kept
    heads = KDTree(points[spines])
    crowd = heads.query_ball_point(heads.data, CROWD_UM, return_length=True)
    shafts = choose(np.ones(len(light), bool))[0]
    cable = KDTree(points[shafts]).query_ball_point(heads.data, CROWD_UM, return_length=True)
    cable_um = cable * steps[shafts].mean()
    crowded = np.append((crowd >= CROWD) & (crowd > SPINES_PER_UM * cable_um), False)
    if not crowded.any():
        return kept
    return choose(crowded[heads.query(points, distance_upper_bound=CROWD_UM)[1]])[0]


def _spread_among(nodes: Nodes, given: np.ndarray, voxel_um: float) -> np.ndarray:
    """The brightest of the `given` nodes in each cube of COVER_STEP of their usual width."""
    rows = np.flatnonzero(given)
    if not len(rows):
        return rows
    side = max(COVER_STEP * np.median(nodes.widths[rows]), voxel_um)
    cubes = np.unique(nodes.points[rows] // side, axis=0, return_inverse=True)[1].ravel()
    return rows[best_rows(cubes, nodes.light[rows])]


def _may_end(nodes: Nodes) -> np.ndarray:
    above = np.where(nodes.parents < 0, np.arange(len(nodes.parents)), nodes.parents)
    step = nodes.points - nodes.points[above]
    course = nodes.points[above] - nodes.points[above[above][above[above]]]
    lengths = np.linalg.norm(step, axis=1) * np.linalg.norm(course, axis=1)
    straight = (step * course).sum(axis=1) > STRAIGHT * lengths
    return np.asarray(straight | (nodes.light >= TIP * nodes.light[above]))


@compiled()
def _best_paths(
    parents: np.ndarray,
    steps: np.ndarray,
    light: np.ndarray,
    relief: np.ndarray,
    memory: np.ndarray,
    may_end: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each node: whether it has light of its own, and the worth and tip of the best path on."""
    before, lit = light.copy(), np.ones(len(light), np.bool_)
    for node, parent in enumerate(parents):
        if parent >= 0:
            faded = before[parent] * np.exp(-steps[node] / memory[parent])
            if faded > light[node]:
                before[node], memory[node] = faded, memory[parent]
                lit[node] = light[node] >= faded / 2
    worth, tips = np.zeros(len(light)), np.arange(len(light))
    for node in range(len(parents) - 1, -1, -1):
        parent = parents[node]
        if lit[node] and (worth[node] > 0 or may_end[node]):
            worth[node] += steps[node] * np.sqrt(relief[node])
        if parent >= 0 and worth[node] > worth[parent]:
            worth[parent], tips[parent] = worth[node], tips[node]
    return lit, worth, tips


@compiled()
def _choose(
    nodes: Nodes,
    steps: np.ndarray,
    tips: np.ndarray,
    novel: np.ndarray,
    kept: np.ndarray,
    covering: np.ndarray,
    spiny: np.ndarray,
    index: tuple,
    usual: float,
    voxel_um: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that are kept, and the tips that look like spines. None is kept where `spiny`.

    Some are `kept` from the start, and those that are `covering` stand for them.
    """
    parents, light, spines = nodes.parents, nodes.light, np.zeros(len(kept), np.bool_)
    given = kept.copy()
    for node in covering:
        _cover(node, novel, nodes, index, voxel_um)
    for tip in tips:
        while tip >= 0 and not kept[tip] and not novel[0, tip]:
            tip = parents[tip]
        if tip < 0 or kept[tip]:
            continue
        base, neck = tip, np.inf
        while base >= 0 and not kept[base]:
            base, neck = parents[base], min(neck, light[base])
        source = light[base] if base >= 0 and not given[base] else usual
        node, evidence, past_spines = tip, 0.0, 0.0
        while node != base:
            worth = steps[node] * min(nodes.relief[node] / (DIM * source), 1) / voxel_um
            evidence += worth * novel[0, node]
            past_spines += worth * novel[1, node]
            node = parents[node]
        short = base >= 0 and past_spines < LEAST_VOXELS
        spines[tip] = short and neck < NECK * source and evidence > LEAST_SPINE_VOXELS
        if evidence < LEAST_VOXELS or (short and spiny[tip]):
            continue
        since = np.inf
        while tip != base:
            if since >= COVER_STEP * nodes.widths[tip]:
                _cover(tip, novel, nodes, index, voxel_um)
                since = 0.0
            kept[tip], since, tip = True, since + steps[tip], parents[tip]
    return kept, spines


@compiled(_nrt=False)
def _cover(node: int, novel: np.ndarray, nodes: Nodes, index: tuple, voxel_um: float) -> None:
    """Strike from `novel` whatever `node` accounts for."""
    (cells, shape, keys, order), points, width = index, nodes.points, nodes.widths[node]
    body, spines = COVER_WIDTHS * width + voxel_um, width / 2 + SPINE_UM
    width = min(width, GLOW_VOXELS * voxel_um)
    span = int(np.ceil(max(GLOW_WIDTHS * width, body, spines) / (CELL_VOXELS * voxel_um)))
    k, j, i = cells[node, 0], cells[node, 1], cells[node, 2]
    for z in range(max(k - span, 0), min(k + span + 1, shape[0])):
        for y in range(max(j - span, 0), min(j + span + 1, shape[1])):
            line = (z * shape[1] + y) * shape[2]
            at = np.searchsorted(keys, line + max(i - span, 0))
            while at < len(keys) and keys[at] <= line + min(i + span, shape[2] - 1):
                other, at = order[at], at + 1
                if novel[0, other]:
                    squared = 0.0
                    for axis in range(3):
                        squared += (points[node, axis] - points[other, axis]) ** 2
                    glow = GLOW * nodes.light[node] / (1 + 4 * squared / width**2)
                    novel[0, other] = squared > body**2 and nodes.relief[other] > glow
                    novel[1, other] &= novel[0, other] and squared > spines**2
