"""A symmetric sparse matrix kept in row partitions, in this process or on workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


class Tasks(Protocol):
    """Runs functions. `submit` returns a handle, which may be an argument of later calls."""

    def submit(self, function: Callable[..., Any], *args: Any) -> Any: ...

    def gather(self, handles: Sequence[Any]) -> list[Any]: ...


class Here:
    """Tasks that run at once, in this process."""

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(*args)

    def gather(self, handles: Sequence[Any]) -> list[Any]:
        return list(handles)


@dataclass(frozen=True)
class RowMatrix:
    tasks: Tasks
    parts: list[Any]  # handles of CSR arrays with all the columns
    bounds: np.ndarray  # part k has the rows bounds[k] to bounds[k + 1]

    @classmethod
    def symmetric(
        cls, tasks: Tasks, rows_of: Callable[..., Any], source: Any, count: int, parts: int
    ) -> "RowMatrix":
        """The greater of A and its transpose, where `rows_of(source, start, stop)` builds A."""
        bounds = np.linspace(0, count, parts + 1).astype(int)
        spans = list(pairwise(bounds.tolist()))
        directed = [tasks.submit(rows_of, source, *span) for span in spans]
        whole = [
            tasks.submit(
                _with_transpose, own, *(tasks.submit(_columns, d, *span) for d in directed)
            )
            for own, span in zip(directed, spans, strict=True)
        ]
        return cls(tasks, whole, bounds)

    @classmethod
    def here(cls, *parts: sparse.csr_array) -> "RowMatrix":
        matrix = sparse.vstack(parts, format="csr")
        return cls(Here(), [matrix], np.array([0, matrix.shape[0]]))

    def __len__(self) -> int:
        return int(self.bounds[-1])

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        shared = self.tasks.submit(np.asarray, vectors)  # sent once, not once a part
        products = [self.tasks.submit(_product, part, shared) for part in self.parts]
        return np.concatenate(self.tasks.gather(products))

    def restricted(self, rows: np.ndarray) -> "RowMatrix":
        """The matrix among these sorted rows."""
        bounds, shared = np.searchsorted(rows, self.bounds), self.tasks.submit(np.asarray, rows)
        parts = [
            self.tasks.submit(_among, part, shared, first, start, stop)
            for part, first, (start, stop) in zip(
                self.parts, self.bounds, pairwise(bounds), strict=False
            )
        ]
        return RowMatrix(self.tasks, parts, bounds)

    def components(self) -> np.ndarray:
        """Each row's connected component. Parts return a spanning forest, not their edges."""
        starts = zip(self.parts, self.bounds, strict=False)
        labels = np.arange(len(self))
        for forest in [self.tasks.submit(_forest, part, first) for part, first in starts]:
            (pairs,) = self.tasks.gather([forest])
            labels = components_of(labels[pairs], len(self))[labels]
        return labels


def _columns(part: sparse.csr_array, start: int, stop: int) -> sparse.csr_array:
    return part[:, start:stop]


def _with_transpose(own: sparse.csr_array, *columns: sparse.csr_array) -> sparse.csr_array:
    return own.maximum(sparse.vstack(columns, format="csr").T).tocsr()


def _product(part: sparse.csr_array, vectors: np.ndarray) -> np.ndarray:
    return np.asarray(part @ vectors)


def _among(
    part: sparse.csr_array, rows: np.ndarray, first: int, start: int, stop: int
) -> sparse.csr_array:
    return part[rows[start:stop] - first][:, rows]


def components_of(pairs: np.ndarray, count: int) -> np.ndarray:
    """The connected component of each of `count` nodes, given (2, m) edges."""
    links = sparse.coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1])


def _forest(part: sparse.csr_array, first: int) -> np.ndarray:
    rows, columns = part.nonzero()
    labels = components_of(np.array([rows + first, columns]), part.shape[1])
    roots = np.unique(labels, return_index=True)[1][labels]
    joined = np.flatnonzero(roots != np.arange(len(roots)))
    return np.array([joined, roots[joined]], np.int32)
