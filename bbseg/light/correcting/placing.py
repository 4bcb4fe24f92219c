"""Channels that lie far off the others, or are turned or magnified, as from another camera.

Each small window of a channel votes for the places where the others look like it. What is left
afterwards, under a pixel or along z, is for `calibration.alignment`.
"""

import itertools

import numpy as np
from scipy import ndimage, optimize

from bbseg.grid import Block
from bbseg.light.correcting.corrections import displaced
from bbseg.light.correcting.matching import likeness, relief

SLAB, WINDOW, REACH = 16, 40, 44  # in voxels
MOST_WINDOWS, FEWEST_WINDOWS = 48, 8
MOST_DISTORTION = 0.1  # of turn, in radians, and magnification together
# A placing must get so many times the votes of the best shift of up to SMALL pixels, and of the
# best that is FAR from it. A turn must get so many times those of the best shift alone.
OVER_SMALL, OVER_CHANCE, OVER_SHIFT = 1.12, 2.5, 1.08
SMALL, FAR = 4, 8


def find_placing(samples: list[np.ndarray], boxes: list[Block]) -> np.ndarray:
    """The `Corrections.placing` of (c, z, y, x) `samples` from these boxes."""
    slabs = [
        (box.start[1:], np.fmax.reduce(sample[:, z : z + SLAB], axis=1))
        for sample, box in zip(samples, boxes, strict=True)
        for z in range(0, box.shape[0], SLAB)
        if min(box.shape[1:]) >= WINDOW
    ]
    channels = len(samples[0])
    placing, left = np.zeros((channels, 2), complex), list(range(channels))[::-1]
    corners = [corner for corner, _ in slabs]
    pictures = [np.concatenate([relief(plane[None]) for plane in planes]) for _, planes in slabs]
    # The one that gains most is moved first, since the others' reference includes it.
    while pictures and len(left) > 1:
        found = [
            _fit(pictures, corners, channel) for channel in left[: 1 if channels == 2 else None]
        ]
        gain, best = max(zip([gain for gain, _ in found], itertools.count()))
        if not gain:
            break
        placing[channel := left.pop(best)] = found[best][1]
        for picture, corner in zip(pictures, corners, strict=True):
            at = displaced(placing[channel], corner, picture.shape[1:])
            at -= np.reshape(corner, (2, 1, 1))
            picture[channel] = ndimage.map_coordinates(picture[channel], at, order=0)
    return placing


def _fit(
    pictures: list[np.ndarray], corners: list[tuple[int, ...]], channel: int
) -> tuple[float, np.ndarray]:
    """The votes that the channel's best placing gains, or 0, and that placing."""
    places, votes = _votes(pictures, corners, channel)
    if len(places) < FEWEST_WINDOWS:
        return 0, np.zeros(2)
    middle, rows = places.mean(), np.arange(len(places))
    places, lags = places - middle, np.add.outer(*np.outer([1j, 1], np.arange(-REACH, REACH + 1)))

    def scores(shifts: np.ndarray, distortions: np.ndarray) -> np.ndarray:
        at = (shifts + REACH * (1 + 1j))[:, None] + np.outer(distortions, places)
        at = np.broadcast_arrays(rows, at.imag, at.real)
        return np.asarray(ndimage.map_coordinates(votes, at, order=1).sum(axis=1))

    # Any two windows' own peaks propose a placing.
    peaks, total = lags.flat[votes.reshape(len(rows), -1).argmax(axis=1)], votes.sum(axis=0)
    a, b = np.nonzero(np.triu(np.abs(places[:, None] - places) > 2 * WINDOW))
    distortions = (peaks[a] - peaks[b]) / (places[a] - places[b])
    a, distortions = (each[np.abs(distortions) < MOST_DISTORTION] for each in (a, distortions))
    shifts = np.append(lags.flat[total.argmax()], peaks[a] - distortions * places[a])
    best, radius = scores(shifts, distortions := np.append(0, distortions)).argmax(), places.std()
    start = np.array([shifts[best], distortions[best] * max(radius, 1)]).view(float)
    fit = optimize.minimize(
        lambda v: -scores(*v.view(complex)[:, None] / [[1], [max(radius, 1)]])[0],
        start,
        method="Nelder-Mead",
        options={"initial_simplex": start + np.eye(5, 4) / 2, "xatol": 0.05, "fatol": 1e-3},
    )
    (shift, distortion), score = fit.x.view(complex) / [1, max(radius, 1)], -fit.fun
    if score < OVER_SHIFT * total.max():
        shift, distortion, score = shifts[0], 0, total.max()
    small, chance = total[np.abs(lags) <= SMALL].max(), total[np.abs(lags - shift) > FAR].max()
    gain = score - small if score > max(OVER_SMALL * small, OVER_CHANCE * chance) else 0
    return gain, np.array([shift - distortion * middle, distortion])


def _votes(
    pictures: list[np.ndarray], corners: list[tuple[int, ...]], channel: int
) -> tuple[np.ndarray, np.ndarray]:
    """The middles x + iy of the richest windows, and their votes at each lag of the channel."""
    found = []
    for picture, corner in zip(pictures, corners, strict=True):
        others, own = picture.sum(axis=0) - picture[channel], np.pad(picture[channel], REACH)
        for y, x in itertools.product(*(range(0, n - WINDOW + 1, WINDOW) for n in others.shape)):
            window = others[y : y + WINDOW, x : x + WINDOW]
            field = own[y : y + WINDOW + 2 * REACH, x : x + WINDOW + 2 * REACH]
            place = complex(corner[1] + x, corner[0] + y) + (1 + 1j) * (WINDOW - 1) / 2
            found.append((window.var() * field.var(), place, window, field))
    _, places, windows, fields = zip(
        *sorted(found, key=lambda f: -f[0])[:MOST_WINDOWS], strict=True
    )
    return np.array(places), likeness(np.array(windows), np.array(fields)).clip(0) ** 3
