"""Colours for the neurons of a training scene: (neurons, channels), each row's largest value 1."""

import itertools

import numpy as np

from bbseg.simulation.scene import draw_colour
from bbseg.simulation.settings import Simulation

PLAINLY_APART_DEGREES = 25
REDRAWS = 30


def one_channel(count: int) -> np.ndarray:
    return np.ones((count, 1))


def random_colours(rng: np.random.Generator, count: int, channels: int) -> np.ndarray:
    """Graded dyes: colours never repeat, but some lie close."""
    return _scaled(rng.random((count, channels)))


def own_colours(rng: np.random.Generator, count: int, channels: int = 0) -> np.ndarray:
    """Plainly different colours: on/off codes that happen not to repeat, or any hues far apart."""
    usual = rng.choice([3, 4, 5], p=[0.7, 0.22, 0.08]) if count > 3 else rng.choice([2, 3, 3, 4])
    channels = channels or usual
    codes = np.array(list(itertools.product([0.0, 1.0], repeat=channels))[1:])
    if count <= len(codes) and rng.random() < 0.55:
        leak = rng.uniform(0, 0.15) * (rng.random() < 0.6)
        strengths = rng.uniform(rng.uniform(0.5, 1), 1, (count, channels))
        return _scaled(rng.permutation(codes)[:count] * strengths + leak)
    colours = np.empty((0, channels))
    for _ in range(count):
        tries = random_colours(rng, REDRAWS, channels) ** 1.5
        apart = _degrees(tries, colours).min(axis=1, initial=90)
        colours = np.vstack([colours, tries[np.minimum(apart, PLAINLY_APART_DEGREES).argmax()]])
    return colours


def shared_colours(rng: np.random.Generator, count: int, channels: int = 0) -> np.ndarray:
    """A few plainly different colours, whoever touches whom."""
    return rng.choice(own_colours(rng, int(rng.integers(2, 9)), channels), count)


def repeating_colours(
    rng: np.random.Generator, count: int, code: str, channels: int, favoured: float = 0
) -> np.ndarray:
    """Of the `code` "on-off" or "copies". The share `favoured` has one dye, the same for all."""
    dyes = Simulation.model_validate({"colours": code, "channels": channels})
    colours = np.array([draw_colour(rng, dyes) for _ in range(count)])
    colours[rng.random(count) < favoured] = rng.permutation(channels) == 0
    return colours


def shades(rng: np.random.Generator, colour: np.ndarray, count: int) -> np.ndarray:
    """Nearly one colour, as neurons that express the same dyes have."""
    return _scaled(colour * rng.lognormal(0, rng.uniform(0.02, 0.3), (count, len(colour))))


def _degrees(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The angle between each colour of `first` and each of `second`."""
    lengths = np.outer(np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1))
    return np.degrees(np.arccos((first @ second.T / lengths).clip(0, 1)))


def _scaled(colours: np.ndarray) -> np.ndarray:
    return colours / colours.max(axis=1, keepdims=True)
