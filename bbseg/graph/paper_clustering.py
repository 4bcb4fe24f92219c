"""The spectral step's input as the paper defines it, with the paper's constants."""

import numpy as np

from bbseg.config import Clustering
from bbseg.graph.affinity import Nodes
from bbseg.graph.clustering import Problem
from bbseg.graph.luv import luv_features
from bbseg.graph.merging import neighbour_colours
from bbseg.graph.rules import dirichlet_count
from bbseg.graph.spectral import Start
from bbseg.graph.tables import Graph

MOST_HETEROGENEITY = 0.5  # td
COLOUR_RADIUS = 20.0  # εc at 4 channels
DECAY = 2e-3  # α
COLOUR_EDGES = 50
COLOUR_ROUNDS = 10


def pose(graph: Graph, how: Clustering, count: int | None) -> Problem:
    """All nodes, started from a few rounds of k-means on colour. `graph` must not be empty."""
    from sklearn.cluster import KMeans

    features = luv_features(graph.colours)
    brightness = np.linalg.norm(graph.colours, axis=1).clip(1e-9)
    heterogeneity = (graph.high - graph.low).max(axis=1) / brightness
    reliable = (graph.voxels > how.reliable_voxels) & (heterogeneity < MOST_HETEROGENEITY)
    nodes = Nodes(
        features=features,
        neighbour_features=luv_features(neighbour_colours(graph)),
        variances=np.full(len(graph), 0.5 / DECAY),
        reliable=reliable,
        spatial=graph.edges,
        loops=np.zeros(len(graph)),
        colour_radius=COLOUR_RADIUS * np.sqrt(graph.light.shape[1] / 4),
        colour_edges=COLOUR_EDGES,
    )
    count = count or dirichlet_count(features[reliable] if reliable.any() else features)
    count = min(count, len(np.unique(features, axis=0)))
    means = KMeans(count, n_init=3, max_iter=COLOUR_ROUNDS, random_state=0)
    labels = 1 + means.fit_predict(features, sample_weight=graph.voxels)
    centres = np.insert(means.cluster_centers_, 0, 0, axis=0)
    return Problem(np.arange(len(graph)), nodes, Start(labels, graph.voxels, centres))
