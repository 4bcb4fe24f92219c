"""Random numbers for the training scenes."""

import numpy as np
from numpy.random import Generator


def between(rng: Generator, low: float, high: float) -> float:
    """A number that is even in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def sometimes(rng: Generator, chance: float, low: float, high: float) -> float:
    return between(rng, low, high) if rng.random() < chance else 0.0


def direction(rng: Generator) -> np.ndarray:
    way = rng.normal(size=3)
    return way / np.linalg.norm(way)
