"""The spectral step's input as the paper defines it, with the paper's constants."""

import numpy as np

from bbseg.graph.spectral.cuts import Start
from bbseg.graph.tables import Graph
from bbseg.paper.affinity import Nodes
from bbseg.paper.luv import luv_features
from bbseg.paper.merging import neighbour_colours
from bbseg.paper.rules import dirichlet_count

MOST_HETEROGENEITY = 0.5  # td
COLOUR_RADIUS = 20.0  # εc at 4 channels
DECAY = 2e-3  # α
COLOUR_EDGES = 50
COLOUR_ROUNDS = 10


def pose(graph: Graph, reliable_voxels: int, count: int | None) -> tuple[Nodes, Start]:
    """All nodes, started from a few rounds of k-means on colour. `graph` must not be empty."""
    from sklearn.cluster import KMeans

    features = luv_features(graph.colours)
    brightness = np.linalg.norm(graph.colours, axis=1).clip(1e-9)
    heterogeneity = (graph.high - graph.low).max(axis=1) / brightness
    reliable = (graph.voxels > reliable_voxels) & (heterogeneity < MOST_HETEROGENEITY)
    nodes = Nodes(
        features=features,
        neighbour_features=luv_features(neighbour_colours(graph)),
        variances=np.full(len(graph), 0.5 / DECAY),
        reliable=reliable,
        spatial=graph.edges,
        colour_radius=COLOUR_RADIUS * np.sqrt(graph.light.shape[1] / 4),
        colour_edges=COLOUR_EDGES,
    )
    count = count or dirichlet_count(features[reliable] if reliable.any() else features)
    count = min(count, len(np.unique(features, axis=0)))
    means = KMeans(count, n_init=3, max_iter=COLOUR_ROUNDS, random_state=0)
    labels = 1 + means.fit_predict(features, sample_weight=graph.voxels)
    centres = np.insert(means.cluster_centers_, 0, 0, axis=0)
    return nodes, Start(labels, graph.voxels, centres)
