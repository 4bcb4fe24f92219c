"""Scoring labels against ground truth, from sparse counts that add up over blocks."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from bbseg.errors import BbsegError
from bbseg.files.folder import Table
from bbseg.grid import Block, Grid
from bbseg.simulation.truth import MARGIN, labels_in, owners_in, rows_in
from bbseg.workers.runner import Runner

Pairs = Counter[tuple[int, int]]


class TruthSource(Protocol):
    @property
    def grid(self) -> Grid: ...

    def near(self, block: Block) -> Table:
        """The rows of truth in a block of `grid` and within `MARGIN` of it."""


@dataclass(frozen=True)
class Match:
    """A true neuron and the label matched to it, 0 if none."""

    neuron: int
    label: int
    f1: float
    recall: float  # share of the centre line within one voxel of the label
    precision: float  # share of the label within two voxels of the neuron


@dataclass(frozen=True)
class Scores:
    ari: float  # adjusted Rand index over the labelled voxels
    ari_all: float  # the same over all voxels, the background being one more object
    f1: float  # mean over the true neurons
    stray: float  # share of the labelled voxels in labels that match no neuron
    labels: int
    neurons: int
    matches: tuple[Match, ...]


@dataclass
class Counts:
    """Voxel counts by (neuron, label). They are Python integers, which cannot overflow."""

    overlap: Pairs = field(default_factory=Counter)  # shared voxels left out
    reached: Pairs = field(default_factory=Counter)  # centre line next to the label
    near: Pairs = field(default_factory=Counter)  # label close to the neuron
    line: Counter[int] = field(default_factory=Counter)  # by neuron
    size: Counter[int] = field(default_factory=Counter)  # by label

    def add(self, other: "Counts") -> None:
        for name, counter in vars(self).items():
            counter.update(getattr(other, name))


def score(labels: Any, truth: TruthSource, runner: Runner | None = None) -> Scores:
    """Score (z, y, x) `labels`: an array, or anything with a shape that slices like one."""
    check_shapes(labels, truth)
    total = Counts()
    for counts in (runner or Runner()).map("score", count_block, truth.grid, labels, truth):
        total.add(counts)
    return scores_of(total)


def check_shapes(labels: Any, truth: TruthSource) -> None:
    if tuple(labels.shape) != truth.grid.shape:
        raise BbsegError(
            f"The labels have shape {tuple(labels.shape)} but the truth has {truth.grid.shape} "
            "(z, y, x). Give labels of this very stack, uncropped."
        )


def count_block(block: Block, source: Any, truth: TruthSource) -> Counts:
    outer = block.grown(1, truth.grid.shape)
    around = np.asarray(source[outer.region])
    labels = around[block.within(outer)]
    rows = truth.near(block)

    owners, labelled = owners_in(block, rows), labels != 0
    listed = (owners <= 1) & (labelled | (owners == 1))
    overlap = _tally(labels_in(block, rows)[listed], labels[listed])
    overlap[0, 0] = int(np.count_nonzero(~labelled & (owners == 0)))

    line = rows_in(block, {name: rows[name][rows["centre"]] for name in ("voxel", "neuron")})
    return Counts(
        overlap=overlap,
        reached=_reached(line["voxel"] - outer.start, line["neuron"], around),
        near=_near(block.grown(MARGIN, truth.grid.shape), block, rows, labels),
        line=_histogram(line["neuron"]),
        size=_histogram(labels[labelled]),
    )


def scores_of(counts: Counts) -> Scores:
    matches = _match(counts)
    labelled = counts.size.total()
    matched = sum(counts.size[match.label] for match in matches)
    return Scores(
        ari=adjusted_rand(Counter({key: n for key, n in counts.overlap.items() if key[1]})),
        ari_all=adjusted_rand(counts.overlap),
        f1=sum(match.f1 for match in matches) / max(len(matches), 1),
        stray=(labelled - matched) / max(labelled, 1),
        labels=len(counts.size),
        neurons=len(matches),
        matches=matches,
    )


def adjusted_rand(table: Pairs) -> float:
    """Hubert and Arabie's index from a contingency table, in exact arithmetic; 0 if it is empty."""
    rows: Counter[int] = Counter()
    columns: Counter[int] = Counter()
    for (row, column), count in table.items():
        rows[row] += count
        columns[column] += count
    if table.total() < 2:
        return 0.0
    in_rows, in_columns = _pairs(rows.values()), _pairs(columns.values())
    chance = Fraction(in_rows * in_columns, _pairs([table.total()]))
    most = Fraction(in_rows + in_columns, 2)
    return 1.0 if most == chance else float((_pairs(table.values()) - chance) / (most - chance))


def _pairs(counts: Iterable[int]) -> int:
    return sum(n * (n - 1) // 2 for n in counts)


def _histogram(values: np.ndarray) -> Counter[int]:
    found, counts = np.unique(values, return_counts=True)
    return Counter(dict(zip(found.tolist(), counts.tolist(), strict=True)))


def _tally(neurons: np.ndarray, labels: np.ndarray) -> Pairs:
    found, column = np.unique(labels, return_inverse=True)
    names, width = found.tolist(), len(found)
    cells = _histogram(neurons.astype(np.int64) * width + column)
    return Counter({(cell // width, names[cell % width]): n for cell, n in cells.items()})


def _reached(voxels: np.ndarray, neurons: np.ndarray, labels: np.ndarray) -> Pairs:
    """For each label, how many of each neuron's `voxels` have it in their 3×3×3 cube."""
    padded = np.pad(labels, 1)
    cubes = np.stack([padded[tuple((voxels + step).T)] for step in np.ndindex(3, 3, 3)], axis=1)
    cubes.sort(axis=1)
    fresh = cubes != 0
    fresh[:, 1:] &= cubes[:, 1:] != cubes[:, :-1]
    return _tally(np.repeat(neurons, fresh.sum(axis=1)), cubes[fresh])


def _near(outer: Block, block: Block, rows: Table, labels: np.ndarray) -> Pairs:
    """How many voxels of each label lie within `MARGIN` of each neuron."""
    near: Pairs = Counter()
    labelled = labels != 0
    values = labels[labelled]
    neurons, rank = np.unique(rows["neuron"], return_inverse=True)
    # One bit a neuron, so that one dilation serves 32 of them.
    for first in range(0, len(neurons), 32):
        taken = (rank >= first) & (rank < first + 32)
        bits = np.zeros(outer.shape, np.uint32)
        at = tuple((rows["voxel"][taken] - outer.start).T)
        np.bitwise_or.at(bits, at, (1 << (rank[taken] - first)).astype(np.uint32))
        for axis in (0, 1, 2) * MARGIN:
            lines = np.moveaxis(bits, axis, 0)
            lines[1:] |= lines[:-1]
            lines[:-1] |= lines[1:]
        found = bits[block.within(outer)][labelled]
        for bit, neuron in enumerate(neurons[first : first + 32].tolist()):
            sizes = _histogram(values[found & (1 << bit) != 0])
            near.update({(neuron, label): size for label, size in sizes.items()})
    return near


def _match(counts: Counts) -> tuple[Match, ...]:
    """The one-to-one matching with the greatest sum of F1."""
    neurons = sorted(counts.line)
    if not neurons:
        return ()
    # Each neuron may also stay unmatched, in a column of its own.
    options = {(neuron, -neuron): Match(neuron, 0, 0.0, 0.0, 0.0) for neuron in neurons}
    for (neuron, label), reached in counts.reached.items():
        recall = reached / counts.line[neuron]
        precision = counts.near[neuron, label] / counts.size[label]
        f1 = 2 * recall * precision / (recall + precision)
        options[neuron, label] = Match(neuron, label, f1, recall, precision)
    keys = sorted({key for _, key in options})
    row_of = {neuron: row for row, neuron in enumerate(neurons)}
    column_of = {key: column for column, key in enumerate(keys)}
    cells = np.array([(row_of[neuron], column_of[key]) for neuron, key in options], np.int32)
    costs = sparse.csr_array(([2 - match.f1 for match in options.values()], tuple(cells.T)))
    rows, columns = min_weight_full_bipartite_matching(costs)
    return tuple(options[neurons[r], keys[c]] for r, c in zip(rows, columns, strict=True))
