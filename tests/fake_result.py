"""Results painted from known labels, for tests that must know every voxel."""

from dataclasses import asdict
from itertools import pairwise

import numpy as np
import pytest
from scipy import ndimage

from bbseg.config import Settings
from bbseg.files.folder import Folder
from bbseg.grid import Geometry, level_factors
from bbseg.light import projections, pyramids
from bbseg.light.copying.maxima import greatest_along_axes
from bbseg.light.copying.stage import copy_array
from bbseg.output.report import page
from bbseg.store import ome
from bbseg.store.header import FORMAT_VERSION, write_header
from bbseg.store.layout import NEURONS, SECOND_OWNERS, SUPERVOXELS, Store
from bbseg.supervoxels.painting import footprints
from bbseg.workers.runner import Runner


def paint_result(
    path,
    supervoxels,
    neuron=None,
    *,
    image=None,
    second_owners=None,
    block=(32, 32, 32),
    voxel_size_um=(1.0, 1.0, 1.0),
    origin_um=(0.0, 0.0, 0.0),
    roi=None,
    names=None,
    firsts=(0,),
):
    """`neuron` has each supervoxel's, background first; by default each is its own neuron.

    `firsts` says how many supervoxels come before each part of the tables.
    """
    supervoxels = supervoxels.astype(np.uint32)
    count = int(supervoxels.max()) + 1
    neuron = np.asarray(np.arange(count) if neuron is None else neuron, np.uint32)
    if image is None:
        colours = np.random.default_rng(0).integers(50, 1000, (len(names or "rgb"), count))
        image = (colours[:, supervoxels] * (supervoxels > 0)).astype(np.uint16)
    names = names or tuple(f"channel {c}" for c in range(len(image)))
    geometry = Geometry(supervoxels.shape, voxel_size_um, origin_um, names, block)
    store = Store(Folder.at(path), geometry)
    store.work("").remove()
    denoised = np.clip(np.nan_to_num(image), 0, 6e4).astype(np.float16)
    arrays = {
        SUPERVOXELS: supervoxels,
        NEURONS: neuron[supervoxels],
        SECOND_OWNERS: supervoxels * 0 if second_owners is None else second_owners,
    }
    for name, values in arrays.items():
        store.root.create_array(name, values.shape, values.dtype, block)
        store.root.writable_array(name)[...] = values
    copy_array(store, image)
    for box in geometry.grid:
        maxima = projections.maxima(geometry, box, greatest_along_axes(denoised[:, *box.region]))
        store.work("denoise/maxima").write_table(box.index, maxima)
    projections.write_pictures(store)
    table, voxels = _table(supervoxels, neuron, denoised), np.argwhere(supervoxels)
    rgb = denoised[:, *voxels.T].T @ projections.colouring(np.full(len(image), 1000))
    prints = footprints.of_voxels(geometry, voxels, supervoxels[*voxels.T], rgb)
    store.tables.write_table("parts", {"first": np.array(firsts)})
    entries = []
    for part, (start, stop) in enumerate(pairwise([*np.add(firsts, 1), count])):
        footprints.write_footprints(store, part, footprints.among(prints, range(start, stop)))
        entries.append(
            store.supervoxels().write(part, {n: c[start:stop] for n, c in table.items()})
        )
    store.supervoxels().write_index(entries)

    pyramids.build(Runner(), store)
    ome.show_labels(store, store.supervoxels().checked_ids())
    record = {
        "format_version": FORMAT_VERSION,
        "finished": True,
        "geometry": asdict(geometry),
        "settings": Settings(input={"roi": roi}).model_dump(mode="json"),
        "input": {"source": "painted", "image": "ZYX 12×64×160 uint16"},
        "timings": {"paint": 0.1},
        "warnings": [],
    }
    image_metadata = ome.image_metadata(geometry, pyramids.display_windows(store))
    write_header(store.root, {"ome": image_metadata, "bbseg": record})
    return store


def _table(supervoxels, neuron, denoised):
    ids = supervoxels.ravel()
    voxels = np.bincount(ids)
    voxels[0] = 0
    boxes = [box or (slice(0, 0),) * 3 for box in [None, *ndimage.find_objects(supervoxels)]]
    sums = np.column_stack([np.bincount(ids, channel.ravel()) for channel in denoised])
    return {
        "neuron": neuron,
        "confidence": np.linspace(0.5, 0.9, len(neuron), dtype=np.float32),
        "share": np.ones(len(neuron), np.float32),
        "purity": np.ones(len(neuron), np.float32),
        "soma": np.zeros(len(neuron), bool),
        "voxels": voxels,
        "colour": (sums / np.maximum(voxels, 1)[:, None]).astype(np.float32),
        "start": np.array([[side.start for side in box] for box in boxes]),
        "stop": np.array([[side.stop for side in box] for box in boxes]),
    }


def bars(path, neuron=(0, 1, 1, 2, 3, 3), **options):
    """Five supervoxels in blocks of 32: two in line along x, one along y, two far apart."""
    supervoxels = np.zeros((12, 64, 160), np.uint32)
    supervoxels[4:7, 4:7, 2:70] = 1
    supervoxels[4:7, 4:7, 70:120] = 2
    supervoxels[4:7, 12:60, 40:43] = 3
    supervoxels[4:7, 50:53, 130:158] = 4
    supervoxels[8:11, 36:39, 66:90] = 5
    return paint_result(path, supervoxels, neuron, **options)


@pytest.fixture
def without_doubts(monkeypatch):
    """A painted result has no supervoxel graph, from which the report would list likely errors."""
    monkeypatch.setattr(page.Asker, "prepare", lambda *_: None)
    monkeypatch.setattr(page, "_questions", lambda *_: [])


def whole_table(store):
    table = store.supervoxels()
    parts = [table.read(part) for part in range(len(table.parts))]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def labels(store):
    """The neuron labels, after checking that table, pyramids and colours all agree with them."""
    neuron, full = np.append(0, whole_table(store)["neuron"]), store.root.array(NEURONS)[...]
    for level in range(len(level_factors(store.geometry))):
        neurons, ids = (store.root.array(f"labels/{name}/{level}")[...] for name in ome.LABELS)
        np.testing.assert_array_equal(neurons, neuron[ids])
    shown = store.root.read_json("labels/neurons/zarr.json")["attributes"]["ome"]["image-label"]
    coloured = [colour["label-value"] for colour in shown.get("colors", [])]
    assert coloured == np.setdiff1d(full, [0]).tolist()
    return full
