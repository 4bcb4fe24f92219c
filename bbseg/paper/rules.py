"""The paper's rules for merging touching supervoxels.

`edges` holds (m, 2) node rows, each touching pair once. A rule returns a mask of the edges to
merge. The defaults are the paper's authors' values, with distances in L-u-v features.
"""

import warnings

import numpy as np

from bbseg.jit import compiled
from bbseg.kernels.unions import find, numbered

DISTANCE = 10.0
LOOSE_DISTANCE = 20.0
SMALL_SIZE = 20
K_MEANS_SAMPLES = 20_000
MIXTURE_SAMPLES = 1_500
MIXTURE_FEATURES = 6
MIXTURE_COMPONENTS = 60
MIXTURE_WIDTH = 30.0


def colour_distances(edges: np.ndarray, features: np.ndarray) -> np.ndarray:
    return np.linalg.norm(features[edges[:, 0]] - features[edges[:, 1]], axis=1)


def least_per_node(edges: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The least of `values` over each node's edges; infinite for a node with none."""
    least = np.full(count, np.inf)
    for ends in edges.T:
        np.minimum.at(least, ends, values.astype(float))
    return least


def by_colour_and_orientation(
    edges: np.ndarray,
    features: np.ndarray,
    sizes: np.ndarray,
    orientations: np.ndarray,
    distance: float = DISTANCE,
    angle_degrees: float = 15.0,
    small_size: float = SMALL_SIZE,
    small_distance: float = LOOSE_DISTANCE,
) -> np.ndarray:
    """Pairs of like colour that run the same way; `orientations` are (n, 3) unit vectors.

    A supervoxel under `small_size` voxels has no direction to speak of. It joins only the
    neighbour nearest in colour, within `small_distance`, and so never bridges two others.
    """
    apart = colour_distances(edges, features)
    cosines = np.abs(np.einsum("ij,ij->i", orientations[edges[:, 0]], orientations[edges[:, 1]]))
    small = sizes[edges] < small_size
    aligned = (apart < distance) & (cosines >= np.cos(np.radians(angle_degrees)))
    rank = np.argsort(np.argsort(apart, kind="stable"))  # ties go to the first edge
    nearest = rank[:, None] == least_per_node(edges, rank, len(sizes))[edges]
    adopted = (small & nearest).any(axis=1) & (apart < small_distance)
    return np.where(small.any(axis=1), adopted, aligned)


def by_single_neighbour(
    edges: np.ndarray, features: np.ndarray, distance: float = LOOSE_DISTANCE
) -> np.ndarray:
    """A supervoxel and its only neighbour, unless they differ in colour by `distance`."""
    degrees = np.bincount(edges.ravel(), minlength=len(features))
    return (degrees[edges] == 1).any(axis=1) & (colour_distances(edges, features) < distance)


def by_similar_neighbourhood(
    edges: np.ndarray, features: np.ndarray, distance: float = DISTANCE
) -> np.ndarray:
    """A supervoxel and all its neighbours, if every one is within `distance` of its colour."""
    calm = np.ones(len(features), bool)
    calm[edges[colour_distances(edges, features) >= distance]] = False
    return calm[edges].any(axis=1)


def by_overclustering(
    edges: np.ndarray, features: np.ndarray, sizes: np.ndarray, count: int, factor: float
) -> np.ndarray:
    """Algorithm 3: pairs in one of `count * factor` size-weighted k-means clusters of colour."""
    from sklearn.cluster import KMeans

    if len(edges) == 0:
        return np.zeros(0, bool)
    rows = _sample(len(features), K_MEANS_SAMPLES)
    clusters = min(max(round(count * factor), 1), len(np.unique(features[rows], axis=0)))
    means = KMeans(clusters, n_init=1, max_iter=30, random_state=0)
    cluster = means.fit(features[rows], sample_weight=sizes[rows]).predict(features)
    return cluster[edges[:, 0]] == cluster[edges[:, 1]]


def join_within_range(
    edges: np.ndarray, low: np.ndarray, high: np.ndarray, most_range: float = 0.5
) -> np.ndarray:
    """Merge along `edges`, in their order, and return each node's group, numbered from 0.

    `low` and `high` are each node's (n, C) extremes. A merge after which some channel would
    span more than `most_range` is skipped.
    """
    roots = np.arange(len(low), dtype=np.int32)
    extremes = np.array(low, np.float64, order="C"), np.array(high, np.float64, order="C")
    _join(np.ascontiguousarray(edges, np.int32), *extremes, float(most_range), roots)
    return numbered(roots)


def dirichlet_count(features: np.ndarray) -> int:
    """A rough neuron count, up to 60: the components of a Dirichlet-process mixture in L-u-v."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import BayesianGaussianMixture

    sample = features[_sample(len(features), MIXTURE_SAMPLES), :MIXTURE_FEATURES].astype(float)
    distinct = len(np.unique(sample, axis=0))
    if distinct < 3:
        return distinct
    mixture = BayesianGaussianMixture(
        n_components=min(MIXTURE_COMPONENTS, distinct),
        # The default priors expect components as wide as all the data, and so fuse neurons.
        covariance_prior=MIXTURE_WIDTH**2 * np.eye(sample.shape[1]),
        mean_precision_prior=0.01,
        weight_concentration_prior=1.0,
        init_params="k-means++",
        max_iter=60,
        tol=0.1,
        random_state=0,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a rough count is enough
        members = np.bincount(mixture.fit_predict(sample))
    return int(np.count_nonzero(members > len(sample) / 300))


def _sample(count: int, most: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


@compiled()
def _join(
    edges: np.ndarray, low: np.ndarray, high: np.ndarray, most_range: float, roots: np.ndarray
) -> None:
    for edge in range(len(edges)):
        a, b = find(roots, edges[edge, 0]), find(roots, edges[edge, 1])
        a, b = min(a, b), max(a, b)
        widest = 0.0
        for c in range(low.shape[1]):
            widest = max(widest, max(high[a, c], high[b, c]) - min(low[a, c], low[b, c]))
        if widest <= most_range:
            roots[b] = a
            for c in range(low.shape[1]):
                low[a, c], high[a, c] = min(low[a, c], low[b, c]), max(high[a, c], high[b, c])
