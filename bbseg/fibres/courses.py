"""Where arms lead, and how they look near their supervoxel and far from it."""

import numpy as np

from bbseg.fibres.forest import FAR, Forest
from bbseg.fibres.rods import Rods
from bbseg.kernels.vectors import dots, lengths

# The traits that are averaged along an arm, after the place and before the hue.
TRAITS = ("brightness", "brightness_square", "width", "contested")
# At the end of a fibre, the supervoxel itself is often part of another. It counts this much.
OWN_WEIGHT = 0.3


def arm_values(rods: Rods, contested: np.ndarray) -> np.ndarray:
    """What `Courses` takes. `contested` marks the supervoxels that touch another fibre."""
    table = rods.table
    # A soma says where an arm leads, but not how its neurite looks.
    weights = np.where(table["soma"] > 0, 1e-3, np.sqrt(table["trust"]))
    traits = rods.brightness, rods.brightness**2, rods.width
    return np.column_stack([weights, rods.centre, *traits, contested, rods.hue]).astype(np.float32)


class Courses:
    """Rows are arms, as from `Forest.arms`. Each of `nodes` has an even `first`, and the next."""

    def __init__(
        self, forest: Forest, values: np.ndarray, nodes: np.ndarray, barred: np.ndarray
    ) -> None:
        keys, rows = np.unique(
            nodes.astype(np.int64) * (len(values) + 1) + barred + 1, return_inverse=True
        )
        nodes, barred = np.divmod(keys, len(values) + 1)
        sums, length, self.unbranched, self.end = forest.arms(nodes, barred - 1, values)
        self.first, self.length, self.in_soma = (
            2 * rows,
            length.clip(max=FAR),
            forest.soma[self.end],
        )
        weight, own = np.split(values[np.repeat(nodes, 2)], [1], axis=1)
        weight = OWN_WEIGHT * weight
        places = [own[:, :3]]
        for stretch in sums.swapaxes(0, 1):
            mean = stretch[:, 1:4] / stretch[:, :1].clip(1e-9)
            places.append(np.where(stretch[:, :1] > 0, mean, places[-1]))
        tip, near, middle, far = places
        self.place = (tip + near) / 2
        # Towards the supervoxel, over ever longer baselines. They fade where an arm is too short.
        self.headings = [_heading(each) for each in (tip - near, self.place - middle)]
        self.headings.append(_heading(self.place - far))
        self.near, self.far = (
            (some[:, 4:] + weight * own[:, 3:]) / (some[:, :1] + weight)
            for some in (sums[:, 0] + 0.3 * sums[:, 1], sums.sum(axis=1))
        )

    def behind(self, ways: np.ndarray) -> np.ndarray:
        """The arm of each of the nodes from which one would go on along the unit `ways`."""
        # Of two that lie alike, the brighter: the order of the rows must not decide.
        first, own = self.first, self.length.clip(max=12) / 5
        own += 1e-3 * self.trait("brightness", self.far)
        merits = [dots(self.headings[1][arm], ways) + own[arm] for arm in (first, first + 1)]
        return np.asarray(first + (merits[1] > merits[0]))

    @staticmethod
    def trait(name: str, means: np.ndarray) -> np.ndarray:
        """A column of `near` or `far`."""
        return means[:, len(TRAITS) :] if name == "hue" else means[:, TRAITS.index(name)]


def _heading(steps: np.ndarray) -> np.ndarray:
    return np.asarray(steps / np.hypot(lengths(steps), 1.5)[:, None])
