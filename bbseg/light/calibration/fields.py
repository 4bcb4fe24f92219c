"""The background's level and noise as fields over the stack, and the light above them."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bbseg.grid import Block, Shape
from bbseg.jit import compiled
from bbseg.kernels.binning import for_kernels
from bbseg.kernels.windows import opened_planes, sliding
from bbseg.light.calibration.noise import Noise
from bbseg.light.calibration.survey import CELL, PATCH

# Nothing is taken for background unless it fills a square of the first side. A body that is
# BRIGHT_BODY deviations bright must fill one of the second, which fits in no soma.
WIDE_UM, BRIGHT_WIDE_UM, BRIGHT_BODY = 30.0, 70.0, 8.0
# Haze of this many patches across may rise this many deviations above that wide background.
HAZE_PATCHES, LOCAL_HAZE = 3, 3.0
# A sliver at the field's edge is tissue if it rises less than so many, through so many slices.
SLIVER, SLIVER_SLICES = 10.0, 9
# A dark quantile, and then the darkest of many, lie this many deviations under the mean of noise.
UNDER_MEAN = 0.4
# Levels of neighbouring patches that differ by more deviations than this have a step between.
STEP = 1.0
# The noise field keeps within these multiples of the stack's noise.
QUIETEST, ROUGHEST = 0.7, 5.0
# In a spot under this many cells wide, it is at most this many times that of the surroundings.
SPOT_CELLS, ROUGH_SPOT = 5, 1.5
# Neither limit holds in glowing tissue, where it may reach this many times the glow.
GLOW_TEXTURE = 2.0


class Background(NamedTuple):
    """(c, z, y, x) values for each of `patches`. Levels are in the input's units."""

    patches: Block
    level: np.ndarray
    lowest: np.ndarray  # among each patch and its neighbours
    highest: np.ndarray
    noise: np.ndarray  # in multiples of the stack's

    def covering(self, box: Block) -> "Background":
        patches = box.coarser(PATCH)
        inside = (np.ascontiguousarray(each[:, *patches.within(self.patches)]) for each in self[1:])
        return Background(patches, *inside)


def level_reach(voxel_size_um: tuple[float, ...]) -> Shape:
    """How many patches around a place `level_field` looks at."""
    _, *sides = _wide_window(voxel_size_um, PATCH, BRIGHT_WIDE_UM)
    return (3 * (SLIVER_SLICES // 2), *(side + HAZE_PATCHES for side in sides))


def noise_reach(voxel_size_um: tuple[float, ...]) -> Shape:
    """How many cells around a place `noise_field` looks at."""
    return tuple(
        max(side, SPOT_CELLS) + 2 for side in _wide_window(voxel_size_um, CELL, BRIGHT_WIDE_UM)
    )


def _wide_window(
    voxel_size_um: tuple[float, ...], unit: Shape, side_um: float = WIDE_UM
) -> list[int]:
    """In patches or cells: a square in a slice."""
    unit_um = np.multiply(unit, voxel_size_um)[1:]
    return [1, *(2 * np.ceil(side_um / 2 / unit_um).clip(2, 40).astype(int) + 1)]


def level_field(
    dark: np.ndarray, rough: np.ndarray, noise: Noise, voxel_size_um: tuple[float, ...]
) -> np.ndarray:
    """From the surveyed patches, levels without objects. Openings keep steps where they are.

    `rough` is the `cell_noise` at each patch.
    """
    window = _wide_window(voxel_size_um, PATCH)
    level, sigma, cut = (v[:, None, None, None] for v in (noise.level, noise.sigma, noise.cut))
    sigma, wide = sigma.astype(np.float32), _opened(dark, window)
    widest = _opened(dark, _wide_window(voxel_size_um, PATCH, BRIGHT_WIDE_UM))
    wide = np.where((wide > widest + BRIGHT_BODY * sigma).any(axis=0), widest, wide)
    local = _opened(dark, [HAZE_PATCHES] * 2)
    # Taking haze out of a soma would change its hue.
    body = (local > wide + BRIGHT_BODY * sigma).any(axis=0)
    local = np.minimum(local, wide + LOCAL_HAZE * sigma * ~body)
    # A field that is narrower than the window cannot show that anything is wide.
    if np.greater_equal(dark.shape[1:], window).all():
        lengths = (window[2], window[2], window[1], window[1])
        for *rims, length in zip(_rims(dark), _rims(wide), _rims(local), lengths, strict=True):
            _raise_sliver(rims, sigma, length)
    # A neurite roughens its own cells, which are two patches wide.
    mean = local + UNDER_MEAN * np.fmin(_opened(rough, [2 * HAZE_PATCHES + 1] * 2), sigma)
    return np.where(np.isnan(local) | cut, level, mean).astype(np.float32)


def _rims(values: np.ndarray) -> list[np.ndarray]:
    """Views of the outer two rows at the top, bottom, left and right, the outermost first."""
    turned = values.swapaxes(2, 3)
    return [values[:, :, :2], values[:, :, :-3:-1], turned[:, :, :2], turned[:, :, :-3:-1]]


def _raise_sliver(rims: list[np.ndarray], sigma: np.ndarray, length: int) -> None:
    """Where tissue fills only the first row of patches, make its level that row's.

    `rims` are one of the `_rims` of the dark patches, of their wide level and of the local one.
    """
    dark, wide, local = rims
    edge = _opened(dark[:, :, :1], [1, length], 1)
    bright = (dark > wide + SLIVER * sigma).any(axis=0)
    raised = edge > wide[:, :, :1] + LOCAL_HAZE * sigma
    raised &= ~sliding(np.maximum, bright, (SLIVER_SLICES, 3, 3))[:, :1]
    for extreme in (np.minimum, np.maximum):
        raised = sliding(extreme, raised, (1, SLIVER_SLICES, 1, 1))
    np.fmax(local[:, :, :1], edge, out=local[:, :, :1], where=raised)


def _opened(values: np.ndarray, window: list[int], inside: int = 2) -> np.ndarray:
    """A grey opening of each slice that ignores NaN, and is NaN only where the whole window is.

    The field may show only a sliver of the tissue, so all but `inside` rows and columns of a window
    may hang over its edge.
    """
    planes = np.ascontiguousarray(values, np.float32).reshape(-1, *values.shape[-2:])
    over = [max(side // 2 + 1 - inside, 0) for side in window[-2:]]
    return np.asarray(opened_planes(planes, *window[-2:], *over)).reshape(values.shape)


def noise_field(
    cell_noise: np.ndarray, cell_level: np.ndarray, noise: Noise, voxel_size_um: tuple[float, ...]
) -> np.ndarray:
    """From the surveyed cells, noise in multiples of the stack's, without that of objects."""
    field, window = np.ones_like(cell_noise), _wide_window(voxel_size_um, CELL)
    widest = _wide_window(voxel_size_um, CELL, BRIGHT_WIDE_UM)
    for c in np.flatnonzero(~noise.cut):
        ratio = np.nan_to_num(cell_noise[c] * noise.gain[c], nan=1).clip(QUIETEST)
        # The roughness of a soma is its own, and must not hide the dendrites around it.
        ratio[(cell_level[c] - _opened(cell_level[c], widest)) * noise.gain[c] > BRIGHT_BODY] = 1
        usual = ndimage.median_filter(ratio.clip(max=ROUGHEST), 3, mode="mirror")
        field[c] = np.minimum(usual, ROUGH_SPOT * ndimage.grey_opening(usual, SPOT_CELLS))
        glow = (_opened(cell_level[c], window) - noise.level[c]) * noise.gain[c] - LOCAL_HAZE
        if (glow > 0).any():
            most = GLOW_TEXTURE * sliding(np.maximum, np.nan_to_num(glow), (3, 3, 3))
            textured = np.minimum(ndimage.median_filter(ratio, 3, mode="nearest"), most)
            field[c] = np.maximum(field[c], textured)
    return field


def at_patches(field: np.ndarray, cells: Block, patches: Block) -> np.ndarray:
    """A (c, z, y, x) `field`, which covers `cells`, interpolated at `patches`."""
    for axis in range(3):
        at = (np.arange(patches.start[axis], patches.stop[axis]) + 0.5) * PATCH[axis] / CELL[axis]
        at = (at - 0.5 - cells.start[axis]).clip(0, field.shape[axis + 1] - 1)
        below = at.astype(int)
        share = np.expand_dims((at - below).astype(np.float32), tuple({0, 1, 2} - {axis}))
        lower = field.take(below, axis + 1)
        field = lower + share * (field.take(below + 1, axis + 1, mode="clip") - lower)
    return np.ascontiguousarray(field)


def background_of(levels: np.ndarray, near: Block, noise: np.ndarray, patches: Block) -> Background:
    """At `patches`, given their `noise` and the level field `near` them, a patch further out."""
    window = [1, 1, 3, 3]
    filtered = (
        ndimage.uniform_filter(levels, window),
        sliding(np.minimum, levels, window),
        sliding(np.maximum, levels, window),
    )
    smooth, lowest, highest = (np.ascontiguousarray(f[:, *patches.within(near)]) for f in filtered)
    return Background(patches, smooth, lowest, highest, noise)


def even_background(box: Block, noise: Noise) -> Background:
    """One level and one noise for each channel, as in the paper."""
    patches = box.coarser(PATCH)
    ones = np.ones((len(noise.level), *patches.shape), np.float32)
    level = ones * noise.level.astype(np.float32)[:, None, None, None]
    return Background(patches, level, level, level, ones)


def light_above(
    channels: list[np.ndarray], box: Block, background: Background, sigma: np.ndarray
) -> np.ndarray:
    """The float32 light in `box` above its background, in the input's units; 0 without data."""
    light = np.empty((len(channels), *box.shape), np.float32)
    corner = np.subtract(box.start, np.multiply(background.patches.start, PATCH))
    for c, channel in enumerate(channels):
        fields = (field[c] for field in background[1:])
        values = for_kernels(channel)
        _subtract(values, corner[1], corner[2], *fields, np.float32(sigma[c]), light[c])
    return light


@compiled()
def _subtract(
    values: np.ndarray,
    top: int,
    left: int,
    level: np.ndarray,
    lowest: np.ndarray,
    highest: np.ndarray,
    noise: np.ndarray,
    sigma: np.float32,
    light: np.ndarray,
) -> None:
    scratch, under = np.empty((2, 22 * 22), np.float32), np.empty((8, values.shape[2]), np.float32)
    local, even = np.empty(values.shape[2], np.float32), np.empty(values.shape[2], np.float32)
    for k, j in np.ndindex(level.shape[:2]):
        y = max(8 * j - top, 0)
        along_row(noise[k, j], left, local)
        along_row(level[k, j], left, even)
        for x in range(len(local)):
            local[x] *= sigma
        for row in range(8):
            for x in range(len(even)):
                under[row, x] = even[x]
        for i in range(level.shape[2]):
            x, low, high = max(8 * i - left, 0), lowest[k, j, i], highest[k, j, i]
            if high - low > STEP * local[x]:
                _open_around(values[k], y, x, high, scratch)
                for row, column in np.ndindex(8, min(8 * i + 8 - left, len(local)) - x):
                    opened = scratch[0, 22 * row + column] + local[x] / 2
                    under[row, x + column] = min(max(opened, low), high)
        for row in range(min(8 * j + 8 - top, values.shape[1]) - y):
            line, below, out = values[k, y + row], under[row], light[k, y + row]
            for x in range(len(line)):
                value, dark = np.float32(line[x]), abs(below[x]) < np.float32(3) * local[x]
                above = max(value - below[x], np.float32(-4) * local[x])
                out[x] = above if np.isfinite(value) & ((value != 0) | dark) else np.float32(0)
            # Over a negative background, a lone zero is light like any other value, and no padding.
            for x in range(1, (len(line) - 1) * (below[0] < 0)):
                if line[x] == 0 and line[x - 1] != 0 and line[x + 1] != 0 and below[x] < 0:
                    out[x] = -below[x]


@compiled()
def along_row(patches: np.ndarray, left: int, row: np.ndarray) -> None:
    """Give each voxel of a `row` its patch's value. The first lies `left` voxels into its patch."""
    for i in range(len(row)):
        row[i] = patches[np.uintp((i + left) >> 3)]


@compiled(_nrt=False)
def _open_around(plane: np.ndarray, y: int, x: int, fill: float, scratch: np.ndarray) -> None:
    """Leave in `scratch[0]`, in rows of 22, a 6×6 opening of the 3×3 means of the patch at (y, x).

    It tells on which side of a step each voxel lies, whether or not a neurite runs there. It is
    dilated by a voxel more, since the means have blurred the step by as much.
    """
    a, b = scratch[0], scratch[1]
    for j in range(22):
        line = plane[min(max(y + j - 7, 0), plane.shape[0] - 1)]
        for i in range(22):
            value = line[np.uintp(min(max(x + i - 7, 0), len(line) - 1))]
            a[22 * j + i] = value if np.isfinite(value) else fill
    for n in range(20 * 22):
        b[n] = (a[n] + a[n + 22] + a[n + 44]) / 3
    for n in range(20 * 22 - 2):
        a[n] = (b[n] + b[n + 1] + b[n + 2]) / 3
    for n in range(15 * 22 - 2):
        b[n] = min(a[n], a[n + 22], a[n + 44], a[n + 66], a[n + 88], a[n + 110])
    for n in range(15 * 22 - 7):
        a[n] = min(b[n], b[n + 1], b[n + 2], b[n + 3], b[n + 4], b[n + 5])
    for n in range(8 * 22 - 7):
        b[n] = max(a[n], a[n + 22], a[n + 44], a[n + 66])
        b[n] = max(b[n], a[n + 88], a[n + 110], a[n + 132], a[n + 154])
    for n in range(8 * 22 - 14):
        a[n] = max(b[n], b[n + 1], b[n + 2], b[n + 3], b[n + 4], b[n + 5], b[n + 6], b[n + 7])


@compiled()
def stabilise(
    light: np.ndarray, gain: np.ndarray, corner: np.ndarray, noise: np.ndarray, shot: np.ndarray
) -> None:
    """Make the noise of `light` 1 at any place and brightness (Anscombe).

    Each channel's `gain` turns it into deviations. `corner` is its first voxel's place in the first
    patch of the field `noise`.
    """
    rough = np.empty(light.shape[3], np.float32)
    for c, k, j in np.ndindex(light.shape[:3]):
        if j == 0 or (j + corner[1]) % 8 == 0:
            along_row(noise[c, k, (j + corner[1]) >> 3], corner[2], rough)
        line, slope, scale = light[c, k, j], np.float32(shot[c]), np.float32(gain[c])
        for i in range(len(line)):
            line[i] *= scale
            grown = np.sqrt(rough[i] * rough[i] + slope * max(line[i], np.float32(0)))
            line[i] = np.float32(2) * line[i] / (rough[i] + grown)


@compiled()
def unstabilise(light: np.ndarray, corner: np.ndarray, noise: np.ndarray, shot: np.ndarray) -> None:
    """Undo `stabilise`, but for the gain."""
    rough = np.empty(light.shape[3], np.float32)
    for c, k, j in np.ndindex(light.shape[:3]):
        if j == 0 or (j + corner[1]) % 8 == 0:
            along_row(noise[c, k, (j + corner[1]) >> 3], corner[2], rough)
        line, slope = light[c, k, j], np.float32(shot[c] / 4)
        for i in range(len(line)):
            line[i] *= rough[i] + slope * max(line[i], np.float32(0))
