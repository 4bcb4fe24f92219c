"""Measuring the corrections in a result's image, and reading that with them."""

from dataclasses import replace
from functools import partial

import numpy as np

from bbseg.config import Correction
from bbseg.grid import Block
from bbseg.light import extent, projections
from bbseg.light.correcting import jitter
from bbseg.light.correcting.corrections import Corrections, Reader
from bbseg.light.correcting.overlays import find_bars
from bbseg.light.correcting.placing import find_placing
from bbseg.light.correcting.polarity import white_levels
from bbseg.store.layout import IMAGE, Store
from bbseg.workers.runner import Runner

# Jitter is sought in so many of the richest boxes, and then measured in so many at each depth.
JITTER_SAMPLES = 2


def corrections_of(store: Store) -> Corrections:
    if not store.tables.exists("corrections.npz"):
        return Corrections.none(store.geometry.channels)
    return Corrections(**store.tables.read_table("corrections"))


def reader(inner: Store, found: Corrections | None = None) -> Reader:
    """Of the corrected image in the box that holds data."""
    found = corrections_of(inner) if found is None else found
    return partial(found.read, partial(inner.read, IMAGE), shape=inner.geometry.shape)


def measure(runner: Runner, store: Store, how: Correction, boxes: list[Block], most: int) -> None:
    """`boxes` tile the box that holds data, the richest first. The `most` first are the sample."""
    inner = extent.inside(store)
    found, jittery = runner.call(_in_samples, store, how, boxes[:most])
    if jittery:
        depths = sorted({box.start[0] for box in boxes})
        columns = [[box for box in boxes if box.start[0] == z][:JITTER_SAMPLES] for z in depths]
        steps = runner.gather([runner.submit(_steps, each, inner, found) for each in columns])
        found = replace(found, slices=jitter.displacements(np.concatenate(steps)))
    store.tables.write_table("corrections", vars(found))
    for fault in found.described(store.geometry.channel_names, inner.geometry.shape):
        store.warn("scale", f"{fault}. That is corrected.")


def in_samples(
    samples: list[np.ndarray], boxes: list[Block], how: Correction
) -> tuple[Corrections, bool]:
    """What (c, z, y, x) `samples` from these boxes show, and whether their slices jitter."""
    found = Corrections.none(len(samples[0]))
    if how.invert and (white := white_levels(samples)).any():
        found = replace(found, white=white)
        samples = [found.plain(*each) for each in zip(samples, boxes, strict=True)]
    if how.align and not how.shifts_voxels:
        found = replace(found, placing=find_placing(samples, boxes))
    steps = [jitter.steps_in([each]) for each in samples[:JITTER_SAMPLES] if how.align]
    return found, jitter.is_jittery(steps)


def _in_samples(store: Store, how: Correction, boxes: list[Block]) -> tuple[Corrections, bool]:
    inner, erased = extent.inside(store), Corrections.none(store.geometry.channels)
    if how.erase_scale_bars:
        corners, ink = find_bars(store.work("copy").read_table("projections"))
        corners = corners * projections.steps(store.geometry)[1:] - inner.corner[1:]
        erased = replace(erased, overlays=corners, ink=ink)
    found, jittery = in_samples([*map(reader(inner, erased), boxes)], boxes, how)
    return replace(found, overlays=erased.overlays, ink=erased.ink), jittery


def _steps(boxes: list[Block], inner: Store, found: Corrections) -> np.ndarray:
    """Into each slice of these boxes from the one before."""
    boxes = [replace(box, start=(max(box.start[0] - 1, 0), *box.start[1:])) for box in boxes]
    return jitter.steps_in([*map(reader(inner, found), boxes)])
