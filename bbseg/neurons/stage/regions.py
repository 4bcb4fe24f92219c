"""Regions: runs of consecutive parts, which lie together, and runs of such runs.

A piece's *level* is the lowest at which one region holds it and all that it is linked to. That
region's task has the last word on it, so a task above level 0 sees only what crosses a border.
"""

from dataclasses import dataclass

import numpy as np

from bbseg.grid import Block

# A region has so many parts, or so many regions of the level below. What crosses the borders of
# that many is about as much as one of them holds.
PARTS, MEMBERS = 24, 4


@dataclass(frozen=True)
class Regions:
    spans: tuple[int, ...]  # the parts in a region of each level. The last level has one region
    parts: int

    @classmethod
    def of(cls, parts: int, undivided: bool) -> "Regions":
        spans = [parts if undivided else PARTS]
        while spans[-1] < parts:
            spans.append(spans[-1] * MEMBERS)
        return cls(tuple(spans), parts)

    @property
    def levels(self) -> range:
        return range(len(self.spans))

    def at(self, level: int) -> list[Block]:
        """As tasks, with only an index."""
        return [Block(k, (), ()) for k in range(-(-self.parts // self.spans[level]))]

    def holding(self, part: int, level: int) -> int:
        return part // self.spans[level]

    def level_between(self, part: int, others: np.ndarray) -> np.ndarray:
        """The lowest at which `part` shares a region with each of the (n,) `others`."""
        return np.count_nonzero(others[:, None] // self.spans != part // np.array(self.spans), 1)
