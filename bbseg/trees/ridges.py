"""The ridges of each neuron's own light in one block.

Each neuron in turn is drawn on one shared canvas and handled as a list of flat indices, so the
work grows with its voxels and not with its bounding box, which is often the whole block.
"""

import numpy as np
from scipy.spatial import KDTree

from bbseg.jit import compiled
from bbseg.kernels.columns import Columns
from bbseg.kernels.neighbours import STEPS, offsets
from bbseg.trees.colours import own_light, patch_colours
from bbseg.trees.lumens import empty_canvas, lumens

OUTSIDE, RIM = -1, -2
# Rounds of smoothing, each of which adds a variance of half a pixel squared.
SMOOTHINGS = 1
SMOOTHING_PIXELS = (SMOOTHINGS / 2) ** 0.5
# So many more give the broad light. A share of it leads a ridge to the middle of a flat top.
BROAD_SMOOTHINGS, BROAD = 5, 0.3
# A lumen is as bright as the brightest of so many voxels of its wall.
WALL_VOXELS = 12
# A profile ends in a valley if the light beyond is this many times as bright.
VALLEY = 1.25
FAINTEST = 0.05  # in deviations of the noise; keeps ratios of light finite
RING = np.sin(np.arange(16) * np.pi / 8 + np.array([[0], [np.pi / 2]]))
LEAST_RING, RING_MARGIN = 4, 1  # its radius in pixels, and how far that exceeds a neurite's width
# In deviations of a voxel's noise. Smoothing leaves 3/8 of one, and peaks have 2.7 times that.
SURE = 1.0
# Along z, then four ways within the slice.
CHORDS = np.array([(1, 0, 0), (0, 0, 1), (0, 1, 0), (0, 1, 1), (0, 1, -1)])
IN_PLANES = np.array([np.flatnonzero(STEPS[:, axis] == 0) for axis in range(3)])


class Canvas:
    """A block's (c, z, y, x) light, in deviations of the noise above the background.

    A voxel that is u deviations bright has the variance 1 + `shot` * u, channel by channel.
    """

    def __init__(self, light: np.ndarray, shot: np.ndarray, voxel_size_um: np.ndarray) -> None:
        self.light, self.shot, self.size_um = light, shot, voxel_size_um
        self.marks = empty_canvas(light.shape[1:])
        self.rows = np.pad(np.full(light.shape[1:], OUTSIDE, np.int32), 1, constant_values=RIM)
        self.strides = np.array(self.marks.strides)

    def distinct(self, voxels: np.ndarray) -> np.ndarray:
        """Marks the first of each among (n, 3) `voxels`, many times faster than `np.unique`."""
        flat, places = self.rows.ravel(), (voxels + 1) @ self.strides
        flat[places[::-1]] = np.arange(len(places))[::-1]
        first = flat[places] == np.arange(len(places))
        flat[places] = OUTSIDE
        return np.asarray(first)

    def ridge(self, voxels: np.ndarray, patches: np.ndarray) -> Columns:
        """The ridges in a neuron's distinct (n, 3) `voxels`, in numbered `patches` of one hue.

        Returns a row for each of the `voxels` on a ridge: its `light` and unit `colour`, and the
        middle of the neurite there as `points`, in voxels. `widths_um` are the neurite's at half
        height, along z and within the slice, and `relief` is what surely stands out of its light.
        """
        flat, shape = self.rows.ravel(), self.rows.shape
        labelled = (voxels + 1) @ self.strides
        hollow = lumens(self.marks, labelled)
        # With a margin, a profile is not cut off where its label happens to end.
        places, source, inner = _grown(flat, np.append(labelled, hollow), self.strides)
        at = np.column_stack(np.unravel_index(places, shape)) - 1
        mixed = np.ascontiguousarray(self.light[:, *at.T].T)
        patches = np.unique(patches, return_inverse=True)[1]
        colours = patch_colours(patches, mixed[: len(voxels)])
        if len(hollow):
            index = KDTree(voxels, balanced_tree=False)
            ranks = np.arange(min(WALL_VOXELS, len(voxels))) + 1
            wall = index.query(at[flat[hollow]], ranks)[1]
            wall = wall[np.arange(len(wall)), mixed[wall].sum(axis=2).argmax(1)]
            mixed[flat[hollow]] = mixed[wall]
            patches = np.append(patches, patches[wall])
        colour = colours[patches[source]]
        shares = (self.size_um[1:].min() / self.size_um).clip(0, 1) ** 2 / 4
        mixed = _smoothed(flat, places, self.strides, shares, mixed, SMOOTHINGS)
        light = own_light(mixed, colour).clip(FAINTEST)
        broad = _smoothed(flat, places, self.strides, shares, light[:, None], BROAD_SMOOTHINGS)
        height = light + np.float32(BROAD) * broad[:, 0]
        lengths = np.linalg.norm(STEPS * self.size_um, axis=1)
        rows = np.flatnonzero(_on_ridges(flat, places, offsets(shape), lengths, height, inner))
        spans, cut = _chords(flat, places[rows], offsets(shape, CHORDS), light)
        flat[places] = OUTSIDE
        found = {"voxels": at[rows].astype(np.int32), "light": light[rows], "colour": colour[rows]}
        found |= self._sections(at[rows], spans, cut)
        return found | {"relief": self._relief(found)}

    def _relief(self, ridge: Columns) -> np.ndarray:
        """How far each voxel surely rises above a ring around it. Noise in a halo does not."""
        radii = (ridge["widths_um"][:, 1] / self.size_um[1:].min() + RING_MARGIN).clip(LEAST_RING)
        z, y, x = ridge["voxels"].T[..., None]
        y, x = (
            np.rint(middle + radii[:, None] * way).astype(int).clip(0, side - 1)
            for middle, way, side in zip((y, x), RING, self.light.shape[2:], strict=True)
        )
        around = own_light(np.moveaxis(self.light[:, z, y, x], 0, -1), ridge["colour"][:, None])
        around = np.median(around, axis=1)
        variance = 1 + ridge["light"] * (ridge["colour"] ** 3 @ self.shot)
        return np.asarray(ridge["light"] - around - SURE * np.sqrt(variance), np.float32).clip(0)

    def _sections(self, voxels: np.ndarray, spans: np.ndarray, cut: np.ndarray) -> Columns:
        """The narrowest chord within the slice is the one across, unless the box has `cut` it."""
        widths_um = spans.sum(axis=2) * np.linalg.norm(CHORDS * self.size_um, axis=1)
        rows, across = np.arange(len(voxels)), 1 + np.lexsort((widths_um[:, 1:], cut[:, 1:]))[:, 0]
        middles = (spans[..., 1] - spans[..., 0]) / 2
        points = voxels + middles[rows, across, None] * CHORDS[across]
        points[:, 0] += middles[:, 0].clip(-1, 1)
        widths_um = np.column_stack([widths_um[:, 0], widths_um[rows, across]])
        return {"points": points.astype(np.float32), "widths_um": widths_um.astype(np.float32)}


@compiled()
def _grown(
    rows: np.ndarray, voxels: np.ndarray, strides: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Number `voxels` in `rows`, each once, and then those that share a face with them.

    Returns the places, for each the one of `voxels` that it came from, and how many are no margin.
    """
    places, source = np.empty(7 * len(voxels), np.int64), np.empty(7 * len(voxels), np.int64)
    count = inner = 0
    for step in (0, strides[2], -strides[2], strides[1], -strides[1], strides[0], -strides[0]):
        for n in range(len(voxels)):
            if rows[voxels[n] + step] == OUTSIDE:
                rows[voxels[n] + step], places[count], source[count] = count, voxels[n] + step, n
                count += 1
        inner = inner or count
    return places[:count], source[:count], inner


@compiled()
def _smoothed(
    rows: np.ndarray,
    places: np.ndarray,
    strides: np.ndarray,
    shares: np.ndarray,
    values: np.ndarray,
    rounds: int,
) -> np.ndarray:
    """Each round, (n, c) `values` trade a share with their neighbours along each axis."""
    old, new = values.copy(), values.copy()
    for turn in range(3 * rounds):
        step, share = strides[turn % 3], shares[turn % 3]
        for row in range(len(places)):
            before, after = rows[places[row] - step], rows[places[row] + step]
            # Beyond the margin the light is taken to fall by half, and beyond the box to go on.
            left, right = 1 - (before == OUTSIDE) / 2, 1 - (after == OUTSIDE) / 2
            before, after = before if before >= 0 else row, after if after >= 0 else row
            for c in range(old.shape[1]):
                bend = left * old[before, c] + right * old[after, c] - 2 * old[row, c]
                new[row, c] = old[row, c] + share * bend
        old, new = new, old
    return old


@compiled()
def _on_ridges(
    rows: np.ndarray,
    places: np.ndarray,
    steps: np.ndarray,
    lengths: np.ndarray,
    height: np.ndarray,
    inner: int,
) -> np.ndarray:
    """The ways uphill from each pass between two peaks, and from each summit of a cross-section.

    The first connect whatever touches. The second reach out along twigs that have no peak.
    """
    count = len(places)
    uphill, start, lower = np.arange(count), np.zeros(count, np.bool_), np.empty(26, np.bool_)
    for row in range(count):
        steepest, best = -1.0, row
        for k in range(26):
            # Without a branch, which the noise would make unpredictable.
            other = rows[np.uintp(places[row] + steps[k])]
            rise = height[np.uintp(max(other, 0))] - height[row]
            lower[k] = (other < 0) | (rise < 0) | ((rise == 0) & (steps[k] < 0))
            slope = -1.0 if lower[k] else rise / lengths[k]
            steepest, best = max(steepest, slope), other if slope > steepest else best
        uphill[row] = best
        for plane in range(3 * (row < inner)):
            below = 0
            for k in range(8):
                below += lower[IN_PLANES[plane, k]]
            start[row] |= below == 8
    # The rows under each peak are chained, so that its passes can be found in one go.
    peak, first, following = uphill.copy(), np.full(count, -1), np.full(count, -1)
    for row in range(count):
        while peak[row] != peak[peak[row]]:
            peak[row] = peak[peak[row]]
        following[row], first[peak[row]] = first[peak[row]], row
    highest, ends = np.zeros(count, np.float32), np.empty((count, 2), np.int64)
    met = np.empty(count, np.int64)
    for top in range(count):
        row, neighbours = first[top], 0
        while row >= 0:
            for k in range(26):
                other = rows[places[row] + steps[k]]
                if other >= 0 and peak[other] > top:
                    beyond, level = peak[other], min(height[row], height[other])
                    if highest[beyond] == 0:
                        met[neighbours] = beyond
                        neighbours += 1
                    if level > highest[beyond]:
                        highest[beyond], ends[beyond, 0], ends[beyond, 1] = level, row, other
            row = following[row]
        for beyond in met[:neighbours]:
            start[ends[beyond, 0]] = start[ends[beyond, 1]] = True
            highest[beyond] = 0
    on_ridge = np.zeros(count, np.bool_)
    for row in range(count):
        here = row
        while start[row] and not on_ridge[here]:
            on_ridge[here], here = True, uphill[here]
    return on_ridge


@compiled()
def _chords(
    rows: np.ndarray, places: np.ndarray, steps: np.ndarray, light: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How many of each of `steps` the light stays above half, as (n, steps, back and forth).

    Also whether each chord runs into the rim.
    """
    spans = np.empty((len(places), len(steps), 2))
    cut = np.zeros((len(places), len(steps)), np.bool_)
    for n, k, side in np.ndindex(spans.shape):
        own = last = least = light[rows[places[n]]]
        step, taken, span, valley = steps[k] * (2 * side - 1), 1, 0.5, 0.5
        while rows[places[n] + taken * step] >= 0:
            row = rows[places[n] + taken * step]
            if light[row] < own / 2:
                span = taken - 1 + (last - own / 2) / (last - light[row])
                break
            if light[row] > VALLEY * least:
                span = valley
                break
            if light[row] < least:
                least, valley = light[row], taken
            last, span, taken = light[row], taken + 0.5, taken + 1
        spans[n, k, side] = span
        cut[n, k] |= rows[places[n] + taken * step] == RIM
    return spans, cut
