"""Slices that are displaced from each other, as when the specimen or the stage moves.

An oblique neurite also moves from slice to slice. But that is smooth, and differs from place to
place. So a step counts only if two halves of the field show it, and slow drift is left alone.
"""

import numpy as np
from scipy import ndimage

from bbseg.light.correcting.matching import likeness, relief

REACH = 14  # pixels between two slices
# A step is measured if both halves correlate so well, at lags that are so many pixels apart.
LEAST_LIKENESS, AGREEMENT = 0.2, 2.0
# A stack jitters if this share of the steps, and so many, are so far off those around them.
JUMPY, FEWEST_JUMPS, JUMP_PIXELS = 0.25, 4, 1.25
# Jitter goes to and fro. Steps whose mean is this share of their size are a shear, or a bundle.
ONE_WAY = 0.5
DRIFT_SLICES = 6.0


def steps_in(samples: list[np.ndarray]) -> np.ndarray:
    """The (z - 1, 2) steps from slice to slice of (c, z, y, x) `samples` at one depth, or NaN."""
    halves = np.zeros((2, samples[0].shape[1] - 1, 2 * REACH + 1, 2 * REACH + 1))
    for sample in (each for each in samples if halves.size and min(each.shape[2:]) >= 4 * REACH):
        planes = relief(sample.sum(axis=0, dtype=np.float32))
        for total, half in zip(halves, np.array_split(planes, 2, axis=1), strict=True):
            fields = np.pad(half[1:], [(0, 0), (REACH, REACH), (REACH, REACH)])
            total += likeness(half[:-1], fields).clip(0) ** 2
    if not halves.size:
        return np.empty((0, 2))
    alike = (halves.max(axis=(2, 3)) > LEAST_LIKENESS**2).all(axis=0)
    alike &= np.linalg.norm(_peaks(halves[0]) - _peaks(halves[1]), axis=1) <= AGREEMENT
    return np.where(alike[:, None], _peaks(halves.sum(axis=0)), np.nan)


def _peaks(votes: np.ndarray) -> np.ndarray:
    """The (n, 2) lags of the peaks of (n, y, x) `votes`, to a fraction of a pixel."""
    rows = np.arange(len(votes))
    peak = np.array(np.divmod(votes.reshape(len(votes), -1).argmax(axis=1), votes.shape[2]))
    peak, found = peak.clip(1, 2 * REACH - 1), []
    for axis, step in enumerate(np.eye(2, dtype=int)):
        before, at, after = (votes[rows, *peak + k * step[:, None]] for k in (-1, 0, 1))
        found.append(
            peak[axis] + ((after - before) / (4 * at - 2 * (before + after)).clip(1e-9)).clip(-1, 1)
        )
    return np.transpose(found) - REACH


def is_jittery(steps: list[np.ndarray]) -> bool:
    """From the `steps_in` some samples."""
    known = [each[~np.isnan(each[:, 0])] for each in steps]
    odd = [
        each - ndimage.median_filter(each, (5, 1), mode="mirror") for each in known if len(each) > 2
    ]
    jumps = np.linalg.norm(np.concatenate([np.empty((0, 2)), *odd]), axis=1) > JUMP_PIXELS
    if jumps.sum() < max(FEWEST_JUMPS, JUMPY * len(jumps)):
        return False
    every = np.concatenate(known)
    return bool(np.linalg.norm(every.mean(axis=0)) < ONE_WAY * np.linalg.norm(every, axis=1).mean())


def displacements(steps: np.ndarray) -> np.ndarray:
    """Of each slice, in whole pixels, from all (z - 1, 2) `steps`."""
    path = np.vstack([(0, 0), np.nan_to_num(steps)]).cumsum(axis=0)
    # Nothing ties the slices on either side of a step that could not be measured.
    runs = np.split(path, 1 + np.flatnonzero(np.isnan(steps[:, 0])))
    drift = np.vstack([ndimage.gaussian_filter1d(run, DRIFT_SLICES, axis=0) for run in runs])
    return np.asarray(np.rint(path - drift), int)
