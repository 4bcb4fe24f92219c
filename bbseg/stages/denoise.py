"""From the input's voxels to clean, aligned, unmixed light above the background."""

import numpy as np

from bbseg.config import Settings
from bbseg.execution.runner import Runner
from bbseg.grid import Block
from bbseg.io.store import DENOISED, Store
from bbseg.stages import calibrate
from bbseg.voxels import alignment
from bbseg.voxels.calibration import stabilise, unstabilise
from bbseg.voxels.denoise import HALO, denoise_block


def run(runner: Runner, store: Store, settings: Settings) -> None:
    geometry, work = store.geometry, store.work("denoise")
    store.ensure_array(DENOISED, (geometry.channels, *geometry.shape), np.float16, work)
    runner.map_blocks("denoise", _denoise, geometry.grid, work / "blocks", store, settings)


def _denoise(block: Block, store: Store, settings: Settings) -> None:
    measured, shape = calibrate.measured(store), store.geometry.shape
    noise, sigma = measured.noise, settings.denoising.sigma
    in_noise_units = settings.calibration.units == "noise"
    gain = noise.gain if in_noise_units else noise.range_gain
    shot = noise.shot * in_noise_units

    # Whole voxels are aligned first, so that the channels' patches match. Fractions come last,
    # since interpolation would colour the noise.
    whole = np.rint(measured.shifts * [1, 1, 1, 0])
    fraction = measured.shifts - whole
    kept = block.grown(alignment.halo(fraction, shape[0]), shape)
    context = kept.grown(HALO, shape)
    read = context.grown(alignment.halo(whole, shape[0]), shape)
    light = calibrate.signal(store, read, noise, haze=in_noise_units)
    light = alignment.apply_shifts(light, whole, read.start[0])[:, *context.within(read)]
    light *= (gain / np.float32(sigma))[:, None, None, None]
    light = denoise_block(stabilise(light, shot), settings.denoising.method, context.start)
    light = unstabilise(light[:, *kept.within(context)], shot)
    light = alignment.apply_shifts(light, fraction, kept.start[0])[:, *block.within(kept)]
    if settings.correction.mixing:
        light = np.tensordot(_unmixing(np.array(settings.correction.mixing), gain), light, 1)
    light *= sigma
    store.root.writable_array(DENOISED)[:, *block.region] = _compact(light, sigma)


def _unmixing(mixing: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """The matrix from scaled channels to dyes, scaled so that it leaves the noise's size alone."""
    matrix = np.linalg.inv(mixing) * np.divide(1, gain, out=np.zeros_like(gain), where=gain > 0)
    return (matrix / np.linalg.norm(matrix, axis=1, keepdims=True).clip(1e-30)).astype(np.float32)


def _compact(light: np.ndarray, sigma: float) -> np.ndarray:
    """Without what lies far below the noise, which would fill the disk and tell nothing."""
    step = np.float32(2.0 ** np.floor(np.log2(sigma / 8)))
    steps = np.rint(light / step)
    return np.multiply(steps.clip(0, 60000 / step, out=steps), step, out=steps).astype(np.float16)
