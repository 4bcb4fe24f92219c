"""From the input's voxels to clean, aligned, unmixed light above the background."""

from dataclasses import replace

import numpy as np

from bbseg.config import Settings
from bbseg.files.folder import Table
from bbseg.grid import Block, Grid, Shape
from bbseg.kernels import half_floats
from bbseg.light import extent, projections
from bbseg.light.calibration import alignment, fields
from bbseg.light.calibration import stage as calibrate
from bbseg.light.calibration.markers import without_bleed
from bbseg.light.calibration.survey import PATCH
from bbseg.light.copying.maxima import greatest_along_axes
from bbseg.light.correcting.stage import corrections_of
from bbseg.light.denoising import halos
from bbseg.light.denoising.denoise import HALO, HALOS, denoise_block
from bbseg.store.layout import IMAGE, Store

# In deviations of the noise. Less is stored only for a threshold that is set very low.
LEAST_LIGHT = 0.75
# Only what reaches this much is worth filtering.
LEAST_FILTERED = 1.5
# So many slices are worked on at a time, which keeps a task's memory small.
SLAB = 32
# In deviations of the noise before denoising, which leaves a small part of one.
THRESHOLD = 2.25


def usual_threshold(channels: int, denoised: bool) -> float:
    """The contrast that parts neurites from what is left of the noise."""
    return THRESHOLD + (0.0 if denoised else channels**0.5)


def threshold_of(store: Store, settings: Settings) -> float:
    """The least contrast of the foreground in the denoised image."""
    channels, denoising = len(calibrate.used_channels(store)), settings.denoising
    if (given := settings.supervoxels.threshold) is None:
        return usual_threshold(channels, denoising.method != "none") * denoising.sigma
    return float(given * (channels / 4) ** 0.5)


def noise_left(store: Store, box: Block, settings: Settings) -> np.ndarray:
    """The noise field of each channel of the denoised image, at the patches that cover `box`."""
    field = calibrate.noise_at(store, box)
    if mixing := settings.correction.mixing:
        shares = unmixing(np.array(mixing), calibrate.measured(store).noise.gain) ** 2
        return np.sqrt(np.tensordot(shares, field**2, 1)).clip(fields.QUIETEST)
    return field


def denoised(store: Store, box: Block, settings: Settings) -> np.ndarray | None:
    """The float16 (c, z, y, x) light in `box` of the working store, or None if it is all dark.

    The image is decoded once, and only the lit part of each slab is denoised.
    """
    measured, shape = calibrate.measured(store), store.geometry.shape
    worth = _worth_denoising(box, store, measured, settings)
    if not (lit := box.near(*worth)):
        return None
    read = _surroundings(lit, measured, shape, settings)[1]
    image, around = store.read(store.image, read), None
    background = fields.even_background(read, measured.noise)
    if settings.calibration.units == "noise":
        background = calibrate.background_at(store, read)
        around = calibrate.surroundings(store, background, measured)
    light, slabs = np.zeros((len(measured.channels), *box.shape), "f2"), -(-lit.shape[0] // SLAB)
    for slab in Grid(lit.shape, (-(-lit.shape[0] // slabs), *lit.shape[1:])):
        if part := slab.shifted(lit.start).near(*worth):
            context, near = _surroundings(part, measured, shape, settings)
            raw = without_bleed(
                image[:, *near.within(read)], measured.channels, measured.bleed, measured.ground
            )
            own = _aligned(raw, near, context, background.covering(near), measured)
            patches = context.coarser(PATCH).within(background.patches)
            glow = None if around is None else around[:, *patches]
            own = _denoise(own, context, background.noise[:, *patches], glow, measured, settings)
            least, sigma = LEAST_LIGHT * (not settings.needs_faint_light), settings.denoising.sigma
            light[:, *part.within(box)] = half_floats.compact(
                own, part.within(context), sigma, least
            )
    return light


def _worth_denoising(
    box: Block, store: Store, measured: calibrate.Measured, settings: Settings
) -> tuple[np.ndarray, np.ndarray, int]:
    """The (n, 3) corners of boxes, and a margin around those."""
    # Zeros are a measurement of their own only where the background lies below them. Corrections
    # may have moved the data.
    if (measured.noise.level < 0).any() or corrections_of(store):
        return np.array([box.start]), np.array([box.stop]), 0
    shape = store.geometry.shape
    margin = max(alignment.halo(measured.shifts, shape[0]))
    # Unmixing can make light of what is quiet in each channel.
    if settings.needs_faint_light or settings.correction.mixing or measured.noise.cut.any():
        return *extent.data_boxes(box.grown(margin + HALO, shape), store), margin + HALO
    return *calibrate.lit_boxes(store, box.grown(margin + 2, shape), measured), margin + 2


def _surroundings(
    box: Block, measured: calibrate.Measured, shape: Shape, settings: Settings
) -> tuple[Block, Block]:
    """What must be denoised for `box`, and what must be read for that."""
    whole, reach = _whole(measured.shifts), HALOS[settings.denoising.method]
    context = box.grown(alignment.halo(measured.shifts - whole, shape[0]), shape)
    context = context.grown((reach, *[max(reach, halos.REACH)] * 2), shape)
    return context, context.grown(np.abs(whole[:, :3]).max(axis=0).astype(int).tolist(), shape)


def _whole(shifts: np.ndarray) -> np.ndarray:
    return np.asarray(np.rint(shifts * [1, 1, 1, 0]))


def _aligned(
    raw: list[np.ndarray],
    read: Block,
    context: Block,
    background: fields.Background,
    measured: calibrate.Measured,
) -> np.ndarray:
    """The light above the background in `context`, from the channels' voxels in `read`.

    Whole voxels are aligned first, so that the channels' shapes match. Fractions come last,
    since interpolation would colour the noise.
    """
    light = fields.light_above(raw, read, background, measured.noise.sigma)
    light = alignment.apply_shifts(light, _whole(measured.shifts), read.start[0])
    return np.ascontiguousarray(light[:, *context.within(read)])


def _denoise(
    light: np.ndarray,
    box: Block,
    field: np.ndarray,
    around: np.ndarray | None,
    measured: calibrate.Measured,
    settings: Settings,
) -> np.ndarray:
    """In units of the noise. At the patches of `box`, `field` is that noise, and `around` the mean
    light from which halos are told."""
    noise, mixing = measured.noise, settings.correction.mixing
    gain, shot = (noise.range_gain, 0 * noise.shot) if around is None else (noise.gain, noise.shot)
    scaled = gain / np.float32(settings.denoising.sigma)
    scaling = np.mod(box.start, PATCH), np.ascontiguousarray(field), shot
    fields.stabilise(light, scaled, *scaling)
    least = -1 if settings.needs_faint_light or mixing else LEAST_FILTERED
    light = denoise_block(light, settings.denoising.method, box.start, least)
    fields.unstabilise(light, *scaling)
    if around is not None:
        halos.remove_halos(light, scaling[0], around * scaled[:, None, None, None], shot)
    light = alignment.apply_shifts(light, measured.shifts - _whole(measured.shifts), box.start[0])
    return np.tensordot(unmixing(np.array(mixing), gain), light, 1) if mixing else light


def maxima(store: Store, block: Block, light: np.ndarray) -> Table:
    """The projections of a block's denoised `light`, on the input's grid."""
    stack = replace(store.geometry, shape=store.array(IMAGE).shape[1:])
    box, planes = store.in_input(block).grown(0, stack.shape), []
    for axis, plane in enumerate(greatest_along_axes(light)):
        rows, columns = (np.arange(box.shape[a]) // store.bins[a] for a in range(3) if a != axis)
        planes.append(plane[:, rows[:, None], columns])
    channels = calibrate.used_channels(store)
    return projections.maxima(stack, box, tuple(planes)) | {"channels": channels}


def unmixing(mixing: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """The matrix from scaled channels to dyes, scaled so that it leaves the noise's size alone."""
    matrix = np.linalg.inv(mixing) * np.divide(1, gain, out=np.zeros_like(gain), where=gain > 0)
    return (matrix / np.linalg.norm(matrix, axis=1, keepdims=True).clip(1e-30)).astype(np.float32)
