"""Warning of light that stands clear of the noise, and is in no label.

It is measured in the image before denoising, so that it does not matter which stage lost it.
"""

import numpy as np
from scipy import ndimage

from bbseg.files.folder import Table
from bbseg.grid import Block
from bbseg.kernels.columns import stacked
from bbseg.kernels.windows import sliding
from bbseg.light.calibration import stage as calibrate
from bbseg.light.calibration.survey import PATCH
from bbseg.store.frame import first_voxel
from bbseg.store.layout import Store

# A patch is lit if its mean is the first of these many deviations above its own dark level. It
# counts up to the second, so that one bright granule does not outweigh many neurites.
LIT, BRIGHT = 1.2, 5.0
# Where the noise is over this many times the stack's, as in glowing tissue, more is needed.
GRAINY = 1.5
# A warning takes this share of the light, in at least so many patches.
MUCH, FEWEST_PATCHES = 0.3, 50


def measure(inner: Store, box: Block, labelled: np.ndarray) -> Table:
    """Of the patches that start in `box` of the working store, given (n, 3) `labelled` voxels."""
    patches = Block(
        box.index, Block(0, box.start, box.start).coarser(PATCH).stop, box.coarser(PATCH).stop
    )
    if not all(patches.shape):
        return {}
    found = calibrate.measured(inner)
    mean, dark = (
        inner.read(calibrate.surveyed(inner, path), patches)[found.channels]
        for path in (calibrate.MEAN, calibrate.DARK)
    )
    noise = calibrate.noise_at(inner, patches.finer(PATCH))
    gain = found.noise.gain[:, None, None, None] / (noise / GRAINY).clip(1)
    light = np.nan_to_num((mean - dark) * gain).max(axis=0)
    light = np.where(light > LIT, light.clip(max=BRIGHT), 0)
    covered = np.zeros(patches.shape, bool)
    at = [
        along // side - start
        for along, side, start in zip(labelled.T, PATCH, patches.start, strict=True)
    ]
    covered.put(np.ravel_multi_index(at, patches.shape, "clip"), True)
    missed = light * ~sliding(np.maximum, covered, (5, 3, 3))
    densest = ndimage.uniform_filter(missed, (9, 5, 5), mode="constant") * (missed > 0)
    place = np.add(np.unravel_index(densest.argmax(), densest.shape), patches.start) + 0.5
    columns = {"all": light.sum(), "missed": missed.sum(), "patches": np.count_nonzero(missed)}
    columns |= {"density": densest.max(), "place": place * PATCH * inner.bins + inner.corner}
    return {name: np.array([value]) for name, value in columns.items()}


def warn(store: Store, measures: list[Table]) -> None:
    """From the `measure` of every block."""
    if not any(measures):
        return
    table = stacked(filter(None, measures))
    share = table["missed"].sum() / max(table["all"].sum(), 1)
    if share >= MUCH and table["patches"].sum() >= FEWEST_PATCHES:
        place = np.minimum(
            table["place"][table["density"].argmax()], np.subtract(store.geometry.shape, 1)
        )
        z, y, x = (place + first_voxel(store)).astype(int)
        store.warn(
            "paint",
            f"{share:.0%} of the light that stands clear of the noise is in no label, most of all "
            f"around voxel {z},{y},{x} (z, y, x). It may be debris. If it is neurons, try a lower "
            "supervoxels.threshold or clustering.least_neuron_voxels, or set scale.bin_voxels.",
        )
