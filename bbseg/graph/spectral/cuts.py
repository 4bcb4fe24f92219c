"""Normalized cuts (Ng, Jordan and Weiss 2002), weighted by size and started from given labels."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import lobpcg

from bbseg.graph.colour.spread import unit
from bbseg.graph.spectral.kmeans import kmeans
from bbseg.graph.spectral.partitions import RowMatrix
from bbseg.kernels.groups import best_rows, count_of

DENSE_ROWS = 400
# A problem with fewer rows is not worth a round trip to the workers for each product.
DISTRIBUTED_ROWS = 50_000
# The solver's work is rows times clusters squared. Beyond this, clusters are solved in batches.
MOST_WORK = 2e7
BATCH_CLUSTERS = 12
MOST_ITERATIONS = 80
ATTEMPTS = 4
RESIDUAL = 5e-3


class Start(NamedTuple):
    """A first labelling of a matrix's rows, and what the rows weigh and look like."""

    labels: np.ndarray  # (n,) from 0
    weights: np.ndarray  # (n,)
    centres: np.ndarray  # (labels, k) each label's features


class Cut(NamedTuple):
    labels: np.ndarray
    residual: float  # of the worst eigenvector; at most RESIDUAL if the solver converged


def normalized_cuts(matrix: RowMatrix, start: Start) -> Cut:
    """Relabel the rows of an affinity matrix, with the labels that `start` uses."""
    problems = list(_problems(matrix, start))
    small = [rows for rows in problems if len(rows) < DISTRIBUTED_ROWS]
    task_of = np.cumsum([len(rows) for rows in small]) // max(DISTRIBUTED_ROWS, 1)
    tasks = []
    for task in np.unique(task_of):
        batch = [small[k] for k in np.flatnonzero(task_of == task)]
        rows = np.sort(np.concatenate(batch))
        places, parts = (
            [np.searchsorted(rows, each) for each in batch],
            matrix.restricted(rows).parts,
        )
        tasks.append((rows, matrix.tasks.submit(_solve_all, places, _part_of(start, rows), *parts)))
    large = (rows for rows in problems if len(rows) >= DISTRIBUTED_ROWS)
    cuts = [(rows, _solve(matrix.restricted(rows), _part_of(start, rows))) for rows in large]
    cuts += [(rows, matrix.tasks.gather([handle])[0]) for rows, handle in tasks]
    labels = start.labels.copy()
    for rows, cut in cuts:
        labels[rows] = cut.labels
    return Cut(labels, max((cut.residual for _, cut in cuts), default=0.0))


def eigenvectors(matrix: RowMatrix, labels: np.ndarray) -> tuple[np.ndarray, float]:
    """The normalized affinity's leading eigenvectors, one a label, and their worst residual."""
    size, count = len(matrix), count_of(labels)
    roots = np.sqrt((matrix @ np.ones((size, 1))).clip(1e-12))

    def product(vectors: np.ndarray) -> np.ndarray:
        return (matrix @ (vectors / roots)) / roots

    if size <= max(DENSE_ROWS, 5 * count):
        return eigh(product(np.eye(size)), subset_by_index=(size - count, size - 1))[1], 0.0
    # The labels' indicators are nearly the answer; seeded noise lets the solver leave them.
    vectors = np.random.default_rng(0).normal(0, 0.01, (size, count))
    vectors[np.arange(size), labels] += 1
    vectors *= roots
    for _ in range(ATTEMPTS):  # the solver gives up when its search directions become dependent
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values, vectors = lobpcg(product, vectors, tol=RESIDUAL / 2, maxiter=MOST_ITERATIONS)
        residual = float(np.linalg.norm(product(vectors) - vectors * values, axis=0).max())
        if residual <= RESIDUAL:
            break
    return vectors, residual


def _problems(matrix: RowMatrix, start: Start) -> Iterator[np.ndarray]:
    """Sets of rows to solve apart. Rows in none keep their label.

    Each component of the graph has an eigenvalue 1, so islands would use up the eigenvectors.
    A label is therefore solved only within the component that holds most of its weight.
    """
    components, count = matrix.components(), count_of(start.labels)
    held = sparse.coo_array((start.weights, (start.labels, components))).tocsr().tocoo()
    home, best = np.full(count, -1), best_rows(held.row, held.data)
    home[held.row[best]] = held.col[best]
    at_home = home[start.labels] == components
    sizes = np.bincount(start.labels[at_home], minlength=count)
    for component in np.flatnonzero(np.bincount(home[home >= 0]) > 1):
        for batch in _batches(np.flatnonzero(home == component), sizes, start.centres):
            yield np.flatnonzero(at_home & np.isin(start.labels, batch))


def _batches(labels: np.ndarray, sizes: np.ndarray, centres: np.ndarray) -> list[np.ndarray]:
    """Halve by colour, since labels of unlike colours hardly compete."""
    if len(labels) <= BATCH_CLUSTERS or sizes[labels].sum() * len(labels) ** 2 <= MOST_WORK:
        return [labels]
    order = np.argsort(centres[labels, centres[labels].var(axis=0).argmax()], kind="stable")
    halves = np.array_split(labels[order], 2)
    return [batch for half in halves for batch in _batches(half, sizes, centres)]


def _part_of(start: Start, rows: np.ndarray) -> Start:
    return start._replace(labels=start.labels[rows], weights=start.weights[rows])


def _solve(matrix: RowMatrix, start: Start) -> Cut:
    names, labels = np.unique(start.labels, return_inverse=True)
    vectors, residual = eigenvectors(matrix, labels)
    found = kmeans(matrix.tasks, matrix.bounds, unit(vectors), start.weights, labels)
    return Cut(names[found], residual)


def _solve_all(problems: list[np.ndarray], start: Start, *parts: sparse.csr_array) -> Cut:
    matrix, labels, worst = RowMatrix.here(*parts), start.labels.copy(), 0.0
    for rows in problems:
        labels[rows], residual = _solve(matrix.restricted(rows), _part_of(start, rows))
        worst = max(worst, residual)
    return Cut(labels, worst)
