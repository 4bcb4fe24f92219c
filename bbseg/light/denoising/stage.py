"""From the input's voxels to clean, aligned, unmixed light above the background."""

from dataclasses import replace

import numpy as np

from bbseg.config import Settings
from bbseg.files.folder import Table
from bbseg.grid import Block
from bbseg.kernels import half_floats
from bbseg.light import extent, projections
from bbseg.light.calibration import alignment, fields
from bbseg.light.calibration import stage as calibrate
from bbseg.light.calibration.survey import PATCH
from bbseg.light.copying.maxima import greatest_along_axes
from bbseg.light.denoising import halos
from bbseg.light.denoising.denoise import HALO, denoise_block
from bbseg.store.layout import DENOISED, IMAGE, Store
from bbseg.workers.runner import Runner

# In deviations of the noise. Less is stored only for a threshold that is set very low.
LEAST_LIGHT = 0.75
# In deviations of the noise before denoising, which leaves a small part of one.
THRESHOLD = 2.25


def usual_threshold(channels: int, denoised: bool) -> float:
    """The contrast that parts neurites from what is left of the noise."""
    return THRESHOLD + (0.0 if denoised else channels**0.5)


def run(runner: Runner, store: Store, settings: Settings) -> None:
    geometry, work = store.geometry, store.work("denoise")
    channels = len(calibrate.measured(store).channels)
    store.ensure_array(DENOISED, (channels, *geometry.shape), np.float16, work)
    runner.map_blocks("denoise", _denoise, geometry.grid, work / "blocks", store, settings)


def threshold_of(store: Store, settings: Settings) -> float:
    """The least contrast of the foreground in the denoised image."""
    channels, denoising = store.array(DENOISED).shape[0], settings.denoising
    if (given := settings.supervoxels.threshold) is None:
        return usual_threshold(channels, denoising.method != "none") * denoising.sigma
    return float(given * (channels / 4) ** 0.5)


def noise_left(store: Store, box: Block, settings: Settings) -> np.ndarray:
    """The noise field of each channel of the denoised image, at the patches that cover `box`."""
    field = calibrate.noise_at(store, box)
    if mixing := settings.correction.mixing:
        shares = _unmixing(np.array(mixing), calibrate.measured(store).noise.gain) ** 2
        return np.sqrt(np.tensordot(shares, field**2, 1)).clip(fields.QUIETEST)
    return field


def _worth_denoising(
    block: Block, store: Store, measured: calibrate.Measured, settings: Settings
) -> Block | None:
    # Zeros are a measurement of their own only where the background lies below them.
    if (measured.noise.level < 0).any():
        return block
    shift = max(alignment.halo(measured.shifts, store.geometry.shape[0]))
    # Unmixing can make light of what is quiet in each channel.
    if settings.needs_faint_light or settings.correction.mixing or measured.noise.cut.any():
        return extent.with_data(block, store, shift + HALO)
    return calibrate.lit_part(store, block, measured, shift + 2)


def _denoise(whole_block: Block, store: Store, settings: Settings) -> Table:
    """Returns the block's projections."""
    measured, shape = calibrate.measured(store), store.geometry.shape
    if not (block := _worth_denoising(whole_block, store, measured, settings)):
        return {}
    noise, sigma = measured.noise, settings.denoising.sigma
    in_noise_units = settings.calibration.units == "noise"
    gain = noise.gain if in_noise_units else noise.range_gain
    shot = noise.shot * in_noise_units

    # Whole voxels are aligned first, so that the channels' patches match. Fractions come last,
    # since interpolation would colour the noise.
    whole = np.rint(measured.shifts * [1, 1, 1, 0])
    fraction = measured.shifts - whole
    context = block.grown(alignment.halo(fraction, shape[0]), shape).grown(HALO, shape)
    read = context.grown(alignment.halo(whole, shape[0]), shape)
    image = store.read(store.image, read)
    if in_noise_units:
        background = calibrate.background_at(store, read)
    else:
        background = fields.even_background(read, noise)
    light = fields.light_above([image[c] for c in measured.channels], read, background, noise.sigma)
    light = alignment.apply_shifts(light, whole, read.start[0])[:, *context.within(read)]
    light, scaled = np.ascontiguousarray(light), gain / np.float32(sigma)
    patches = context.coarser(PATCH).within(background.patches)
    scaling = (
        np.mod(context.start, PATCH),
        np.ascontiguousarray(background.noise[:, *patches]),
        shot,
    )
    fields.stabilise(light, scaled, *scaling)
    light = denoise_block(light, settings.denoising.method, context.start)
    fields.unstabilise(light, *scaling)
    if in_noise_units:
        around = calibrate.surroundings(store, background, measured)[:, *patches]
        around *= scaled[:, None, None, None]
        halos.remove_halos(light, scaling[0], around, shot)
    light = alignment.apply_shifts(light, fraction, context.start[0])
    if settings.correction.mixing:
        light = np.tensordot(_unmixing(np.array(settings.correction.mixing), gain), light, 1)
    least = 0 if settings.needs_faint_light else LEAST_LIGHT
    stored = half_floats.compact(light, block.within(context), sigma, least)
    store.root.writable_array(DENOISED)[:, *block.region] = stored
    return _projections(store, block, stored) | {"channels": measured.channels}


def _projections(store: Store, block: Block, light: np.ndarray) -> Table:
    """On the input's grid."""
    stack = replace(store.geometry, shape=store.array(IMAGE).shape[1:])
    box, planes = store.in_input(block).grown(0, stack.shape), []
    for axis, plane in enumerate(greatest_along_axes(light)):
        rows, columns = (np.arange(box.shape[a]) // store.bins[a] for a in range(3) if a != axis)
        planes.append(plane[:, rows[:, None], columns])
    return projections.maxima(stack, box, tuple(planes))


def _unmixing(mixing: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """The matrix from scaled channels to dyes, scaled so that it leaves the noise's size alone."""
    matrix = np.linalg.inv(mixing) * np.divide(1, gain, out=np.zeros_like(gain), where=gain > 0)
    return (matrix / np.linalg.norm(matrix, axis=1, keepdims=True).clip(1e-30)).astype(np.float32)
