"""More neurons of like colour, at no cost in voxels: a graph overlaid with its mirror image."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from stacks import FEW, Example, random_settings

from bbseg.graph.tables import AXIS_PAIRS, Graph

# Larger graphs are crowded enough.
MOST_NODES = 4000


def mirrored(example: Example, seed: int) -> Example:
    """In most stacks whose colours repeat or whose neurons are whole; others are left alone."""
    rng, settings, graph = np.random.default_rng([3, seed]), random_settings(seed), example.graph
    chance = {"tracts": 0.65, "fibres": 0.65}.get(
        settings.layout, 0.4 * (settings.colours != "random")
    )
    if len(graph) > MOST_NODES or seed >= FEW or rng.random() > chance:
        return example
    centres, channels = graph.centres, graph.light.shape[1]
    low, high = centres.min(axis=0), centres.max(axis=0)
    signs = np.array([1, *rng.permutation([-1, rng.choice([-1, 1])])])
    aside = rng.uniform(0, 0.7, 3) * [0, 1, 1] * (settings.layout == "tracts")
    shift = (signs < 0) * (low + high) + aside * (high - low)
    moved = signs * centres + shift
    (i, j), voxels = AXIS_PAIRS, graph.voxels[:, None]
    spread = graph.place_square / voxels - centres[:, i] * centres[:, j]
    same_dyes = settings.colours != "random" and rng.random() < 0.6
    order = np.arange(channels) if same_dyes else np.roll(np.arange(channels), 1)
    brightness = rng.lognormal(0, 0.3)
    gains = brightness * rng.lognormal(0, rng.uniform(0.02, 0.2), channels)
    twin = replace(
        graph,
        **{
            name: getattr(graph, name)[:, order] * gains
            for name in ("light", "light_depth", "low", "high")
        },
        place=moved * voxels,
        place_square=(spread * signs[i] * signs[j] + moved[:, i] * moved[:, j]) * voxels,
        edges=graph.edges + len(graph),
        neck=graph.neck * brightness,
    ).table()
    both = Graph.of(
        {name: np.concatenate([own, twin[name]]) for name, own in graph.table().items()}
    )
    truth = (example.owned, example.near, example.cable, example.line, example.points)
    return Example(both, example.packed, *(sparse.block_diag([each] * 2, "csr") for each in truth))
