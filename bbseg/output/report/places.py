"""Enlarged pictures of the place that a question is about."""

from collections.abc import Iterator

import numpy as np
from PIL import Image, ImageDraw

from bbseg.grid import Block
from bbseg.light.calibration.stage import used_channels
from bbseg.light.projections import colouring, to_bytes
from bbseg.output.report.pictures import data_url
from bbseg.proofreading.questions.question import Question
from bbseg.store.frame import first_voxel
from bbseg.store.layout import IMAGE, SUPERVOXELS, Store

PIXELS, RING = 240, 6
# In voxels: what is shown around the place, and how far apart its ends may be in one picture.
AROUND, SLAB, FURTHEST = 25, 5, 70
TINTS = ((255, 170, 40), (60, 200, 255))


def place_pictures(question: Question, store: Store) -> list[str]:
    """For each place, the light along z, and the labels of the two points in their tints."""
    place = question.place - first_voxel(store)
    groups = [place] if np.ptp(place, axis=0).max() <= FURTHEST else [place[:1], place[1:]]
    return [url for group in groups for url in _place(store, question, group)]


def _place(store: Store, question: Question, shown: np.ndarray) -> Iterator[str]:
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
        _mark(picture, question, shown, frame, first_voxel(store))
        yield data_url(np.asarray(picture))


def _mark(
    picture: Image.Image, question: Question, shown: np.ndarray, frame: Block, corner: np.ndarray
) -> None:
    """A ring at each end that is `shown`, and a line from there towards its point."""
    pen = ImageDraw.Draw(picture)
    for name, point, end in zip("ab", (question.a, question.b), question.place, strict=True):
        if (end - corner == shown).all(axis=1).any():
            ring, goal = ((np.array([end, point]) - corner - frame.start + 0.5) / frame.shape)[
                :, :0:-1
            ] * PIXELS
            heading = (goal - ring) / max(np.linalg.norm(goal - ring), 1e-6)
            pen.ellipse((*ring - RING, *ring + RING), outline="white", width=2)
            pen.line((*ring + RING * heading, *ring + 3 * RING * heading), "white", 2)
            at = tuple(ring + 4.5 * RING * heading)
            pen.text(
                at, name, "white", anchor="mm", font_size=15, stroke_width=2, stroke_fill="black"
            )
