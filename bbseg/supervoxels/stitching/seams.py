"""Graphs of parts of a stack, and how they are joined across their seams.

A basin's key is its block's index times 2**32 plus its label in that block, so no key
depends on another block. A part's loose ends are its edges to basins outside it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bbseg.graph.edges import distinct_edges
from bbseg.graph.tables import Graph

KEY_SHIFT = 32
# Loose ends are whole numbers, so their necks are counted in steps, this many to 1.
NECK_STEPS = 64


@dataclass(frozen=True)
class Part:
    graph: Graph
    loose: np.ndarray  # (k, 5): own node row, own basin's key, the other's key, contact, neck

    @classmethod
    def of(cls, table: dict[str, np.ndarray]) -> "Part":
        return cls(Graph.of(table), table["loose"])

    def table(self) -> dict[str, np.ndarray]:
        return {**self.graph.table(), "loose": self.loose}

    def among(self, rows: np.ndarray) -> "Part":
        """The part of these nodes alone."""
        numbers = np.full(len(self.graph), -1)
        numbers[rows] = np.arange(len(rows))
        part = self.regrouped(self.graph.contracted(numbers), numbers)
        return Part(part.graph, part.loose[part.loose[:, 0] >= 0])

    def regrouped(self, graph: Graph, groups: np.ndarray) -> "Part":
        """This part after its nodes have merged into those of `graph`."""
        return Part(graph, np.column_stack([groups[self.loose[:, 0]], self.loose[:, 1:]]))


def joined(parts: Sequence[Part]) -> Part:
    """One part with the nodes of all, in order. Loose ends that meet become edges."""
    firsts = np.cumsum([0] + [len(part.graph) for part in parts])
    placed = list(zip(parts, firsts, strict=False))
    loose = np.concatenate([part.loose + first * np.eye(5, dtype=int)[0] for part, first in placed])
    node, own, other = loose.T[:3]
    keys, rows = np.unique(own, return_index=True)
    at = np.searchsorted(keys, other).clip(max=len(keys) - 1)
    met = keys[at] == other
    once = met & (own < other)
    tables = [part.graph.table() for part in parts]
    table = {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}
    inner = [part.graph.edges + first for part, first in placed]
    pairs = np.concatenate([*inner, np.column_stack([node[once], node[rows[at[once]]]])])
    touch = np.concatenate(
        [np.column_stack([table["contact"], table["neck"]]), loose[once, 3:] / [1, NECK_STEPS]]
    )
    table["edges"], touch = distinct_edges(pairs, touch, int(firsts[-1]))
    table["contact"], table["neck"] = touch.T
    return Part(Graph.of(table), loose[~met])
