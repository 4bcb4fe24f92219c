"""SWC files: neurons as trees of points."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bbseg.errors import BbsegError
from bbseg.read.text.columns import axis_columns, role_column
from bbseg.read.text.decoding import Limit, read_text
from bbseg.read.text.rows import as_number, read_rows

SUFFIXES = (".swc", ".eswc")  # Vaa3D's extended SWC only adds columns
LIMIT = Limit(128, 1_000_000, "Resample the tracing, or save each neuron in a file of its own.")
UNDEFINED, SOMA, AXON, DENDRITE, APICAL = range(5)  # types of node
NEURITES = {"axon": AXON, "dendrite": DENDRITE, "apical": APICAL}
# MorphIO wants a soma's points exactly a radius apart. Multiples of this survive text and float32.
EXACT_UM = 1 / 16
_COLUMNS = "id, type, x, y, z, radius, parent"
_CORNER = "Counted from this point of the whole stack:"


@dataclass(frozen=True)
class Tree:
    """One or more trees. `parents` holds row numbers, -1 for a root; parents precede children."""

    points: np.ndarray  # (n, 3) as z, y, x
    radii: np.ndarray
    parents: np.ndarray


def read_swc(path: str | Path) -> Tree:
    """Read nodes in any order, with any numbering and any number of roots."""
    return read_with_types(path)[0]


def read_with_types(path: str | Path) -> tuple[Tree, np.ndarray]:
    """A type that is no small whole number counts as undefined."""
    rows = read_rows(path, LIMIT, f"SWC nodes ({_COLUMNS})")
    lines = rows.lines
    for line, cells in zip(lines, rows.cells, strict=True):
        if len(cells) < 7:
            raise BbsegError(
                f"{path}, line {line}: {len(cells)} values, but a node has 7 ({_COLUMNS})."
            )
    table = rows.numbers(columns := _columns(rows.header))
    named = role_column(rows.header, "type", columns)
    types = np.array([as_number(cell) for cell in rows.texts(1 if named is None else named)])
    types = np.where(np.isin(types, range(256)) & (1 not in columns or named is not None), types, 0)
    parents = _parent_rows(table[:, 4].tolist(), table[:, 5].tolist(), lines, path)
    order = np.array(_parents_first(parents, lines, path))
    new_rows = np.append(np.argsort(order), -1)  # the extra entry keeps a root's -1
    tree = Tree(table[order, :3], table[order, 3], new_rows[np.array(parents)[order]])
    return tree, types[order].astype(np.int64)


def corner_note(corner_um: np.ndarray) -> str:
    """For the header of a file whose nodes count from this (z, y, x)."""
    return " ".join([_CORNER, *(f"{length:.4f}" for length in corner_um[::-1])])


def noted_corner_um(path: str | Path) -> np.ndarray:
    found = re.search(_CORNER + r" (-?\d+\.\d+)" * 3, read_text(path, LIMIT))
    return np.array(found.groups()[::-1], float) if found else np.zeros(3)


def _columns(header: list[str]) -> list[int]:
    """Those of z, y, x, radius, id and parent: the standard's, unless the header says otherwise."""
    axes = axis_columns(header)
    points = [axes[axis] for axis in "zyx" if axis in axes]
    parent = role_column(header, "parent", points)
    if sorted(points) == [2, 3, 4] and parent in (6, None):
        return [*points, 5, 0, 6]
    if len(points) == 3 and parent is not None:
        radius, node = (role_column(header, role, [*points, parent]) for role in ("radius", "node"))
        if radius is not None and node is not None:
            return [*points, radius, node, parent]
    return [4, 3, 2, 5, 0, 6]


def _parent_rows(
    ids: list[float], parent_ids: list[float], lines: list[int], path: str | Path
) -> list[int]:
    rows: dict[float, int] = {}
    for row, node in enumerate(ids):
        if rows.setdefault(node, row) != row:
            raise BbsegError(
                f"{path}, line {lines[row]}: node {node:.15g} is also on line {lines[rows[node]]}. "
                "Give each node its own id."
            )
    for parent, line in zip(parent_ids, lines, strict=True):
        # Some tracers mark a root with 0, not -1.
        if parent > 0 and parent not in rows:
            raise BbsegError(
                f"{path}, line {line}: parent {parent:.15g} is not in the file. "
                "A root's parent is -1."
            )
    return [rows.get(parent, -1) for parent in parent_ids]


def _parents_first(parents: list[int], lines: list[int], path: str | Path) -> list[int]:
    """Rows in the file's order, except that a node's ancestors are moved ahead of it."""
    order: list[int] = []
    placed = {-1}
    for row in range(len(parents)):
        chain: dict[int, None] = {}
        while row not in placed:
            if row in chain:
                raise BbsegError(
                    f"{path}, line {lines[row]}: this node is its own ancestor. "
                    "Break the cycle by setting one parent to -1."
                )
            chain[row] = None
            row = parents[row]
        order.extend(reversed(chain))
        placed.update(chain)
    return order


def write_swc(
    path: str | Path,
    tree: Tree,
    header_lines: Iterable[str] = (),
    kind: int | np.ndarray = UNDEFINED,
    soma: bool = False,
) -> None:
    """Write nodes numbered from 1, of the SWC type or types `kind`, below a commented header.

    If the first is a `soma`, it takes NeuroMorpho.Org's form: the centre, and two children that
    are a radius away along y.
    """
    kinds = np.full(len(tree.parents), kind)
    if soma:
        three = np.tile(tree.points[0], (3, 1))
        y, radius = np.rint([three[0, 1] / EXACT_UM, tree.radii[0] / EXACT_UM]) * EXACT_UM
        three[:, 1] = y, y - radius, y + radius
        tree = Tree(
            np.vstack([three, tree.points[1:]]),
            np.append([radius] * 3, tree.radii[1:]),
            np.insert(tree.parents + 2 * (tree.parents > 0), [1, 1], 0),
        )
        kinds = np.append([SOMA] * 3, kinds[1:])
    ids = np.arange(1, len(tree.parents) + 1)
    parents = np.where(tree.parents < 0, -1, tree.parents + 1)
    table = np.column_stack([ids, kinds, tree.points[:, ::-1], tree.radii, parents])
    header = "\n".join([*"\n".join(header_lines).splitlines(), _COLUMNS])
    np.savetxt(path, table, fmt="%d %d %.4f %.4f %.4f %.4f %d", header=header, encoding="utf-8")
