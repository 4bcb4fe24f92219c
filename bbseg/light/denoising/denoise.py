"""Remove white noise from a (c, z, y, x) stack."""

import importlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from bbseg.errors import BbsegError
from bbseg.light.denoising import bilateral
from bbseg.light.denoising.bm4d.lines import restore_lines
from bbseg.light.denoising.bm4d.stages import QUICK, THOROUGH, Effort, filter_stack

HALO = 8  # voxels of context with which a block agrees with the whole stack
HALOS = {"bilateral": bilateral.HALO, "builtin": HALO, "bm4d": HALO, "none": 0}
PACKAGE_DEPTH = 5  # with fewer planes the bm4d package needs its flat blocks
PACKAGE_SIDE = 9  # more than the package's widest block


def denoise(image: ArrayLike, sigma: ArrayLike) -> np.ndarray:
    """Remove white Gaussian noise from a multichannel stack, on one thread.

    Parameters
    ----------
    image : (c, z, y, x) array
        Any real type, offset and size. It is not modified.
    sigma : float or (c,) array
        The noise's standard deviation in the image's units, for all channels or for each.
        A channel whose sigma is 0 is returned as it is.

    Returns
    -------
    (c, z, y, x) float32 array
        The estimate, in the image's units.

    References
    ----------
    Maggioni, Katkovnik, Egiazarian and Foi, "Nonlocal transform-domain filter for volumetric
    data denoising and reconstruction", IEEE Transactions on Image Processing 22(1), 2013.
    """
    stack = _checked_image(image)
    sigmas = _checked_sigma(sigma, len(stack))
    if stack.size == 0:
        return stack.astype(np.float32)
    low, high = (extreme(stack, axis=(1, 2, 3)).astype(float) for extreme in (np.min, np.max))
    if not (np.abs([low, high]) <= np.finfo(np.float32).max).all():
        raise BbsegError(
            "The image holds NaN, infinity or values too large for float32. "
            "Replace them first, for example with the background level."
        )
    # Noise below float32's resolution cannot be removed, and dividing by it could overflow.
    noisy = np.flatnonzero(sigmas > (high - low) * np.finfo(np.float32).eps)
    if noisy.size == 0:
        return stack.astype(np.float32)
    scaled = np.empty((noisy.size, *stack.shape[1:]), np.float32)
    for channel, c in zip(scaled, noisy, strict=True):
        np.subtract(stack[c], low[c], out=channel)
        channel /= sigmas[c]
    scaled = _builtin(scaled, (0, 0, 0), THOROUGH)
    for channel, c in zip(scaled, noisy, strict=True):
        channel *= sigmas[c]
        channel += low[c]
    if noisy.size == len(stack):
        return scaled
    result = stack.astype(np.float32)
    result[noisy] = scaled
    return result


def denoise_block(
    image: np.ndarray, method: str, origin: Sequence[int], least: float = -1
) -> np.ndarray:
    """Denoise part of a stack that is scaled to unit noise, with its corner at `origin` (z, y, x).

    The result is float32, and agrees with the whole stack's except within `HALO` of a cut face.
    It may be `image` itself. The bilateral filter only smooths light that is under `least`.
    """
    require(method)
    image = np.ascontiguousarray(image, np.float32)
    if method == "bilateral":
        bilateral.bilateral(image, least)
    if method == "builtin":
        return _builtin(image, origin, QUICK)
    return _package(image) if method == "bm4d" else image


def require(method: str) -> None:
    """Raise a BbsegError unless this denoiser can run here."""
    if method not in HALOS:
        raise BbsegError(f"There is no denoiser {method!r}. Choose from {', '.join(HALOS)}.")
    if method == "bm4d":
        try:
            importlib.import_module("bm4d")
        except (ImportError, OSError) as error:
            raise BbsegError(
                f"The bm4d package cannot be loaded ({error}). Install it with `pip install bm4d` "
                "(its licence is non-commercial), or use the builtin denoiser."
            ) from error


def _builtin(image: np.ndarray, origin: Sequence[int], effort: Effort) -> np.ndarray:
    estimate = filter_stack(image, origin, effort)
    restore_lines(image, estimate, origin)
    return estimate


def _package(image: np.ndarray) -> np.ndarray:
    import bm4d

    depth, height, width = image.shape[1:]
    planar = depth < PACKAGE_DEPTH
    profile = bm4d.BM4DProfile2D() if planar else bm4d.BM4DProfile()
    profile.num_threads = 1
    padding = [(0, max(PACKAGE_SIDE - n, 0)) for n in (height, width)] + [(0, 0)]
    result = np.empty_like(image)
    for c, channel in enumerate(image):
        # The package wants z last, and at least a block in y and x.
        volume = np.pad(channel.transpose(1, 2, 0), padding, "symmetric")
        estimate = bm4d.bm4d(volume, 1.0, profile).reshape(volume.shape)
        result[c] = estimate[:height, :width].transpose(2, 0, 1)
    return result


def _checked_image(image: ArrayLike) -> np.ndarray:
    try:
        stack = np.asarray(image)
    except ValueError as error:
        raise BbsegError("The image is ragged. Give all its channels one shape.") from error
    if stack.dtype.kind not in "buif":
        raise BbsegError(f"The image must be an array of real numbers, not of {stack.dtype}.")
    if stack.ndim != 4:
        raise BbsegError(
            f"The image must have the four axes (c, z, y, x), but its shape is {stack.shape}. "
            "Add a missing axis with, for example, image[None]."
        )
    return stack


def _checked_sigma(sigma: ArrayLike, channels: int) -> np.ndarray:
    try:
        sigmas = np.broadcast_to(np.asarray(sigma, float), channels)
    except (TypeError, ValueError) as error:
        raise BbsegError(
            f"sigma must be one number, or one for each of the {channels} channels, not {sigma!r}."
        ) from error
    if not (np.isfinite(sigmas) & (sigmas >= 0)).all():
        raise BbsegError(f"sigma must be finite and not negative, but it is {sigma!r}.")
    return sigmas
