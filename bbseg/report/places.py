"""Enlarged pictures of the place that a question is about."""

from collections.abc import Iterator

import numpy as np
from PIL import Image, ImageDraw

from bbseg.grid import Block
from bbseg.io.frame import first_voxel
from bbseg.io.store import IMAGE, SUPERVOXELS, Store
from bbseg.questions.question import Question
from bbseg.report.pictures import data_url
from bbseg.stages.calibrate import used_channels
from bbseg.stages.projections import colouring, to_bytes

PIXELS = 240
# In voxels: what is shown around the points, and how far apart they may be in one picture.
AROUND, SLAB, FURTHEST = 20, 4, 70
TINTS = ((255, 170, 40), (60, 200, 255))


def place_pictures(question: Question, store: Store) -> list[str]:
    """For each place, the light along z, and the labels of the two points in their tints."""
    points = np.array([question.a, question.b]) - first_voxel(store)
    near = np.ptp(points, axis=0).max() <= FURTHEST
    groups = [points] if near else [points[:1], points[1:]]
    return [url for group in groups for url in _place(store, question, points, group)]


def _place(
    store: Store, question: Question, points: np.ndarray, shown: np.ndarray
) -> Iterator[str]:
    geometry, size_um = store.geometry, np.array(store.geometry.voxel_size_um)
    half_um = (np.ptp(shown, axis=0) * size_um)[1:].max() / 2 + AROUND * size_um[1:].min()
    half = np.ceil([np.ptp(shown[:, 0]) / 2 + SLAB, *(half_um / size_um[1:])]).astype(int)
    middle = (shown.min(axis=0) + shown.max(axis=0)) // 2
    frame = Block.around((middle - half)[None], (middle + half + 1)[None])
    box = frame.grown(0, geometry.shape)

    light, used = np.zeros((geometry.channels, *box.shape[1:])), used_channels(store)
    light[used] = np.nan_to_num(store.read(IMAGE, box)[used].astype(float), posinf=0).max(axis=1)
    light = np.moveaxis(light, 0, -1)
    light -= np.quantile(light, 0.3, axis=(0, 1))
    neurons = store.supervoxels().neurons_at(store.read(SUPERVOXELS, box))
    labels = np.where(neurons.max(axis=0)[..., None], 55, np.zeros(3, np.uint8))
    for neuron, tint in list(zip(question.neurons, TINTS, strict=True))[::-1]:
        labels[(neurons == neuron).any(axis=0) & (neuron > 0)] = tint
    # Exposed for the neurons in question, which may be far dimmer than their neighbours.
    asked = np.isin(neurons, np.setdiff1d(question.neurons, [0])).any(axis=0)
    bright = np.quantile(
        light[asked] if asked.any() else light.reshape(-1, geometry.channels), 0.95, axis=0
    ).max()
    for pixels in (to_bytes(light @ colouring(np.full(geometry.channels, bright))), labels):
        square = np.zeros((*frame.shape[1:], 3), np.uint8)
        square[box.within(frame)[1:]] = pixels
        picture = Image.fromarray(square).resize((PIXELS, PIXELS), Image.Resampling.NEAREST)
        pen = ImageDraw.Draw(picture)
        for name, point in zip("ab", points, strict=True):
            if (point == shown).all(axis=1).any():
                y, x = ((point - frame.start + 0.5) / frame.shape * PIXELS)[1:]
                pen.ellipse((x - 7, y - 7, x + 7, y + 7), outline="white", width=2)
                pen.text(
                    (x + 9, y - 20),
                    name,
                    "white",
                    font_size=15,
                    stroke_width=2,
                    stroke_fill="black",
                )
        yield data_url(np.asarray(picture))
