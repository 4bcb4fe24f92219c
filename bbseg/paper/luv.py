"""The paper's colour features: L-u-v of channel triplets, reduced to C principal components."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

MOST_SAMPLES = 20_000
PAPER_CHANNELS = 5  # the most that the paper's constants were chosen on


@dataclass(frozen=True)
class Basis:
    """A fixed map from colours to features, so that parts of a stack can be compared."""

    axes: np.ndarray  # (triplets, 3, C)
    centre: np.ndarray  # (C,)

    def transform(self, colours: np.ndarray) -> np.ndarray:
        """(n, C) features of (n, C) colours in [0, 1]."""
        features = np.tile(-self.centre, (len(colours), 1))
        for luv, axes in zip(_luv_of_triplets(colours), self.axes, strict=True):
            features += luv @ axes
        return features


def luv_features(colours: np.ndarray, basis: Basis | None = None) -> np.ndarray:
    """(n, C) features of (n, C) colours in [0, 1], in `basis` or else in one fitted to them."""
    return (basis or fit_basis(colours)).transform(colours)


def fit_basis(colours: np.ndarray) -> Basis:
    """The top C principal components of the triplets' L-u-v, from a sample of (n, C) colours."""
    channels = colours.shape[1]
    sample = colours[:: len(colours) // MOST_SAMPLES + 1]
    # Faint colours from all over the cube settle the axes that a small or dull sample leaves open.
    anywhere = np.random.default_rng(0).random((16 * channels, channels))
    weights = np.repeat([1.0, 1e-3 / len(anywhere)], [len(sample), len(anywhere)])
    luv = np.hstack(list(_luv_of_triplets(np.vstack([sample, anywhere]))))
    _, vectors = np.linalg.eigh(np.cov(luv.T, aweights=weights, bias=True))
    axes = vectors[:, ::-1][:, :channels]
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(channels)])
    if channels > PAPER_CHANNELS:
        # Distances then grow with sqrt(C / 4), as the paper's colour radius does.
        axes *= np.sqrt(channels / len(triplets(channels)))
    return Basis(axes.reshape(-1, 3, channels), np.average(luv, axis=0, weights=weights) @ axes)


def triplets(channels: int) -> list[tuple[int, ...]]:
    """Which channels stand in for red, green and blue."""
    if channels < 3:
        return [(0, channels - 1, 0)]  # grey, or magenta and green
    if channels <= PAPER_CHANNELS:
        return list(itertools.combinations(range(channels), 3))
    # 2C triplets, not C³/6: every channel plays every part twice.
    steps = [(1, 2), (3, 1)]
    return [(c, (c + g) % channels, (c + b) % channels) for g, b in steps for c in range(channels)]


def _luv_of_triplets(colours: np.ndarray) -> Iterator[np.ndarray]:
    from skimage.color.colorconv import rgb2luv

    inside = np.asarray(colours, np.float64).clip(0, 1)
    return (rgb2luv(inside[:, triplet]) for triplet in triplets(colours.shape[1]))
