"""Small supervoxel graphs with known neurons."""

import numpy as np

from bbseg.config import Settings
from bbseg.fibres.statistics import measure_statistics
from bbseg.graph.tables import Graph, node_table
from bbseg.sizes import Sizes

DYES = np.array([(30, 5, 5), (5, 30, 8), (10, 8, 30), (25, 25, 3)])


def rods(colours, starts, direction=(0, 0, 1), length=20, pairs=()):
    """A straight node of 4 × `length` voxels for each colour; `pairs` touch."""
    along = np.repeat(np.arange(length), 4)[:, None] * np.array(direction)
    places = np.concatenate([start + along for start in np.asarray(starts, float)])
    labels = np.repeat(np.arange(len(colours)), 4 * length)
    contrast = np.full(len(labels), 5.0)
    table = node_table(labels, np.asarray(colours, np.float32)[labels], places, contrast)
    table["soma"] = np.zeros(len(colours))
    edges = np.array(pairs, np.int64).reshape(-1, 2)
    contact, light = np.full(len(edges), 9.0), np.linalg.norm(colours, axis=1)
    return Graph(**table, edges=edges, contact=contact, neck=contact * light[edges].min(axis=1))


def fibres(dyes, nodes=12, noise=0.03, brightness=0.0, direction=(0, 0, 1), seed=0):
    """A straight chain of rods for each dye, 40 voxels apart, and each rod's fibre."""
    rng = np.random.default_rng(seed)
    fibre, step = np.divmod(np.arange(len(dyes) * nodes), nodes)
    colours = np.asarray(dyes, float)[fibre] * rng.lognormal(0, brightness, (len(fibre), 1))
    colours *= rng.lognormal(0, noise, colours.shape)
    starts = np.outer(20 * step, direction) + np.outer(40 * fibre, [0, 1, 0])
    pairs = [(k - 1, k) for k in np.flatnonzero(step)]
    return rods(colours, starts, direction, pairs=pairs), fibre


def with_somata(graph, rows, radius=7):
    """These nodes become balls of their colour, and are marked as somata."""
    table = {name: column.copy() for name, column in graph.table().items()}
    ball = np.argwhere(np.ones([2 * radius + 1] * 3)) - radius
    ball = ball[np.linalg.norm(ball, axis=1) <= radius]
    for row in rows:
        colours = np.tile(graph.colours[row].astype(np.float32), (len(ball), 1))
        labels, contrast = np.zeros(len(ball), int), np.full(len(ball), 5.0)
        body = node_table(labels, colours, ball + graph.centres[row], contrast) | {"soma": [1]}
        for name, column in body.items():
            table[name][row] = column[0]
    return Graph.of(table)


def same_partition(a, b):
    return len(set(zip(a.tolist(), b.tolist(), strict=True))) == len(set(a)) == len(set(b))


def stats_of(graph, voxels=None):
    sizes = Sizes.of(Settings(), (1, 1, 1), (1, 1, 1))
    return measure_statistics(
        graph, voxels or graph.voxels.sum(), False, Settings().clustering, sizes
    )
