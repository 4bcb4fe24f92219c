"""Colours for the neurons of a training scene: (neurons, channels), each row's largest value 1."""

import itertools

import numpy as np
from scipy import sparse

from bbseg.read.text.swc import Tree
from bbseg.simulation.arbors import subdivided
from bbseg.simulation.scene import draw_colour
from bbseg.simulation.settings import Simulation

PLAINLY_APART_DEGREES = 25
ALIKE_DEGREES = 14
# Two like-coloured neurons that meet in more cubes than this could not be parted by anyone.
ENTWINED_CUBES, CUBE_VOXELS = 10, 2
LEFT_ENTWINED = 0.2  # the share of the stacks in which such pairs are allowed all the same
REDRAWS = 30


def one_channel(count: int) -> np.ndarray:
    return np.ones((count, 1))


def random_colours(rng: np.random.Generator, count: int, channels: int) -> np.ndarray:
    """Graded dyes: colours never repeat, but some lie close."""
    return _scaled(rng.random((count, channels)))


def own_colours(rng: np.random.Generator, count: int) -> np.ndarray:
    """Plainly different colours: on/off codes that happen not to repeat, or any hues far apart."""
    channels = rng.choice([3, 4, 5], p=[0.7, 0.22, 0.08]) if count > 3 else rng.choice([2, 3, 3, 4])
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


def shared_colours(rng: np.random.Generator, count: int) -> np.ndarray:
    """A few plainly different colours, whoever touches whom."""
    return rng.choice(own_colours(rng, int(rng.integers(2, 9))), count)


def repeating_colours(
    rng: np.random.Generator,
    field: Simulation,
    trees: list[Tree],
    code: str,
    channels: int,
    favoured: float = 0,
) -> np.ndarray:
    """Colours of the `code` "on-off" or "copies", in most stacks unlike where neurons entwine.

    At first, the share `favoured` of the neurons has just one dye, the same for all.
    """
    dyes = Simulation.model_validate({"colours": code, "channels": channels})
    colours = np.array([draw_colour(rng, dyes) for _ in trees])
    if favoured:
        colours[rng.random(len(trees)) < favoured] = rng.permutation(channels) == 0
    if rng.random() < LEFT_ENTWINED:
        return colours
    for n, entwined in enumerate(_entwined(field, trees)):
        others = colours[:n][entwined[:n]]
        for _ in range(REDRAWS):
            if (_degrees(colours[n, None], others) > ALIKE_DEGREES).all():
                break
            colours[n] = draw_colour(rng, dyes)
    return colours


def shades(rng: np.random.Generator, colour: np.ndarray, count: int) -> np.ndarray:
    """Nearly one colour, as neurons that express the same dyes have."""
    return _scaled(colour * rng.lognormal(0, rng.uniform(0.02, 0.3), (count, len(colour))))


def _entwined(field: Simulation, trees: list[Tree]) -> np.ndarray:
    cube_um = CUBE_VOXELS * np.array(field.voxel_size_um)
    counts = np.array(field.shape) // CUBE_VOXELS + 1
    cubes = []
    for tree in trees:
        at = (subdivided(tree, cube_um.min()).points // cube_um).astype(int)
        at = at[((at >= 0) & (at < counts)).all(axis=1)]
        cubes.append(np.unique(np.ravel_multi_index(tuple(at.T), counts)))
    rows = np.repeat(np.arange(len(trees)), [len(each) for each in cubes])
    places = rows, np.concatenate(cubes)
    held = sparse.csr_array((np.ones(len(rows)), places), (len(trees), counts.prod()))
    return (held @ held.T).toarray() > ENTWINED_CUBES


def _degrees(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The angle between each colour of `first` and each of `second`."""
    lengths = np.outer(np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1))
    return np.degrees(np.arccos((first @ second.T / lengths).clip(0, 1)))


def _scaled(colours: np.ndarray) -> np.ndarray:
    return colours / colours.max(axis=1, keepdims=True)
