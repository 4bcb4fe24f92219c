"""How alike two pictures of neurites are, at each displacement of one from the other."""

import numpy as np
from scipy import fft, ndimage

# The band between these Gaussian widths holds neurites, without the noise or the haze.
BAND_PIXELS = (1.0, 4.0)


def relief(planes: np.ndarray) -> np.ndarray:
    """Of (n, y, x) pictures, about in deviations of their noise. Bright objects are held back."""
    known = np.isfinite(planes)
    ground = np.median(np.where(known, planes, 0)[:, ::4, ::4], axis=(1, 2), keepdims=True)
    light = np.where(known, planes - ground, 0).astype(np.float32)
    fine = ndimage.gaussian_filter(light, (0, *[BAND_PIXELS[0]] * 2))
    band = fine - ndimage.uniform_filter(fine, (1, *[round(3 * BAND_PIXELS[1]) + 1] * 2))
    sizes = np.abs(band[:, ::3, ::3])
    noise = max(1.5 * np.median(sizes), sizes.max(initial=0) / 100, 1e-30)
    return np.asarray(np.arcsinh(band / (3 * noise)) * 3, np.float32)


def likeness(windows: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """The correlation of each of (n, y, x) `windows` with each place in its larger field."""
    (height, width), shape = windows.shape[1:], fields.shape[1:]
    sides = [fft.next_fast_len(side, real=True) for side in shape]
    products = fft.irfft2(fft.rfft2(fields, sides) * fft.rfft2(windows, sides).conj(), sides)
    sums = np.pad(np.square(fields, dtype=float).cumsum(1).cumsum(2), [(0, 0), (1, 0), (1, 0)])
    sums = sums[:, height:] - sums[:, :-height]
    powers = (sums[:, :, width:] - sums[:, :, :-width]).clip(height * width / 2)
    powers *= np.square(windows).sum(axis=(1, 2), keepdims=True).clip(height * width / 2)
    return np.asarray(products[:, : powers.shape[1], : powers.shape[2]] / np.sqrt(powers))
