"""A pipeline of three trivial stages, to test what runs them apart from what they do."""

import numpy as np

from bbseg.store.layout import IMAGE, NEURONS, SUPERVOXELS
from bbseg.workers.stage import Stage

DENOISED = "bbseg/work/denoise/array"
calls = []  # (stage, block index); tasks run in this process
failing = set()


def _note(stage, block):
    if (stage, block.index) in failing:
        raise MemoryError("on purpose")
    calls.append((stage, block.index))


def _denoise_block(block, store):
    _note("denoise", block)
    image = store.root.array(IMAGE)[:, *block.region]
    store.root.writable_array(DENOISED)[:, *block.region] = image


def denoise(runner, store, _settings):
    marks = store.work("denoise")
    store.ensure_array(DENOISED, store.root.array(IMAGE).shape, np.float16, marks)
    store.warn("denoise", "Nothing was denoised.")
    runner.map_blocks("denoise", _denoise_block, store.geometry.grid, marks, store)


def cluster(_runner, store, settings):
    calls.append(("cluster", 0))
    present = np.asarray(store.root.array(DENOISED)[:]).max() > 100
    table = {"neuron": np.array([settings.neurons or 1]), "voxels": np.array([int(present)])}
    table |= dict.fromkeys(("colour", "start", "stop"), np.ones((1, 3)))
    table |= dict.fromkeys(("confidence", "share", "purity"), np.ones(1)) | {"soma": np.zeros(1)}
    store.supervoxels().write(0, table)


def _paint_block(block, store):
    _note("paint", block)
    bright = (store.root.array(DENOISED)[:, *block.region].max(axis=0) > 100).astype(np.uint32)
    neuron = store.tables.read_table("supervoxels")["neuron"]
    store.root.writable_array(SUPERVOXELS)[block.region] = bright
    store.root.writable_array(NEURONS)[block.region] = neuron[bright]


def paint(runner, store, _settings):
    for path in (SUPERVOXELS, NEURONS):
        store.ensure_array(path, store.geometry.shape, np.uint32, store.work("paint"))
    runner.map_blocks("paint", _paint_block, store.geometry.grid, store.work("paint"), store)


STAGES = (
    Stage("denoise", denoise, ("denoising",)),
    Stage("cluster", cluster, ("neurons",), "supervoxels.npz"),
    Stage("paint", paint, (), r"^labels/\w+/0/"),
)


def check(_settings, _geometry):
    pass


def finish(_runner, store, _settings):
    store.root.write_bytes("report.html", f"<html>{store.record()['warnings']}</html>".encode())
