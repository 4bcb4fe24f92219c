"""Normalized cuts (Ng, Jordan and Weiss 2002), weighted by size and started from given labels."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import lobpcg

from bbseg.graph.colour import unit
from bbseg.graph.kmeans import kmeans
from bbseg.graph.partitions import RowMatrix
from bbseg.groups import best_rows, count_of

DENSE_ROWS = 400
# A problem with fewer rows is not worth a round trip to the workers for each product.
DISTRIBUTED_ROWS = 50_000
# The solver's cost grows with the square of the clusters, so more are solved in batches.
MOST_CLUSTERS = 64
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
    labels, worst, gathered = start.labels.copy(), 0.0, []
    for rows in _problems(matrix, start):
        if len(rows) < DISTRIBUTED_ROWS:
            gathered.append(rows)
            continue
        labels[rows], residual = _solve(matrix.restricted(rows), _part_of(start, rows))
        worst = max(worst, residual)
    if gathered:
        rows = np.sort(np.concatenate(gathered))
        problems = [np.searchsorted(rows, problem) for problem in gathered]
        parts = matrix.restricted(rows).parts
        solved = matrix.tasks.submit(_solve_all, problems, _part_of(start, rows), *parts)
        labels[rows], residual = matrix.tasks.gather([solved])[0]
        worst = max(worst, residual)
    return Cut(labels, worst)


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
    for component in np.flatnonzero(np.bincount(home[home >= 0]) > 1):
        for batch in _batches(np.flatnonzero(home == component), start.centres):
            yield np.flatnonzero(at_home & np.isin(start.labels, batch))


def _batches(labels: np.ndarray, centres: np.ndarray) -> list[np.ndarray]:
    """Halve by colour: labels of unlike colours hardly compete."""
    if len(labels) <= MOST_CLUSTERS:
        return [labels]
    order = np.argsort(centres[labels, centres[labels].var(axis=0).argmax()], kind="stable")
    return [batch for half in np.array_split(labels[order], 2) for batch in _batches(half, centres)]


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
