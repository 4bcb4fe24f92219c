import sys
from functools import partial
from pathlib import Path

import dask.array
import h5py
import imagecodecs
import nrrd
import numpy as np
import pytest
import tifffile
import zarr
from stack_files import opened, write_imagej

from bbseg.files.folder import Folder
from bbseg.grid import Geometry
from bbseg.light.copying import stage as copy
from bbseg.read.stack import Stack, open_stack
from bbseg.store.layout import IMAGE, Store
from bbseg.workers.cluster import connect
from bbseg.workers.runner import Runner

IMAGE_VALUES = np.random.default_rng(0).integers(0, 4096, (2, 11, 50, 70), np.uint16)


def copied(runner, source, folder):
    stack = open_stack(source)
    geometry = Geometry(stack.shape[1:], (1, 1, 1), (0, 0, 0), ("a", "b"), (8, 16, 32))
    store = Store(Folder.at(folder / "out"), geometry)
    copy.copy(runner, store, stack)
    assert not store.work("copy").exists("staging")
    return store.root.array(IMAGE)[...]


@pytest.mark.parametrize(
    ("native", "most", "expected"),
    [
        ((1, 1, 1), 10**9, (100, 100, 100)),
        ((50, 40, 200), 10**9, (100, 100, 200)),
        ((64, 256, 256), 10**9, (128, 256, 256)),
        ((1, 1, 2000), 10**7, (50, 100, 2000)),
        ((1, 2000, 2000), 10**9, (100, 2000, 2000)),
        ((1, 2000, 2000), 10**7, (2, 2000, 2000)),
        ((1, 2000, 2000), 10**6, (1, 500, 2000)),
    ],
)
def test_reads_follow_the_file_as_far_as_memory_allows(native, most, expected):
    assert copy.read_shape((500, 2000, 2000), (100, 100, 100), native, most) == expected


@pytest.mark.parametrize(("budget", "reads"), [(2**20, 2), (50_000, 4)])
def test_each_compressed_plane_is_decoded_once(tmp_path, monkeypatch, budget, reads):
    path, regions, read = tmp_path / "stack.ome.tif", [], Stack.read
    tifffile.imwrite(path, IMAGE_VALUES, compression="zlib", metadata={"axes": "CZYX"})
    monkeypatch.setattr(copy, "LEAST_BUDGET_BYTES", budget)
    monkeypatch.setattr(copy, "BUDGET_BYTES_PER_VALUE", 0)
    monkeypatch.setattr(Stack, "read", lambda self, box: regions.append(box) or read(self, box))
    assert np.array_equal(copied(Runner(), path, tmp_path), IMAGE_VALUES)
    assert len(regions) == reads
    assert [z for region in regions for z in range(11)[region[0]]] == list(range(11))


@pytest.mark.parametrize("chunks", [None, (1, 3, 50, 33)])
def test_arrays_are_copied_in_their_own_type(tmp_path, chunks):
    array = dask.array.from_array(IMAGE_VALUES, chunks) if chunks else IMAGE_VALUES
    with connect(2, embedded=True) as runner:
        found = copied(runner, array, tmp_path)
    assert found.dtype == np.uint16 and np.array_equal(found, IMAGE_VALUES)


def bytes_read():
    return int(Path("/proc/self/io").read_text().split()[1])


def save_hdf5(path, image, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("raw", data=image, **options).attrs["axes"] = "czyx"


def save_slices(folder, image, save, ending):
    folder.mkdir()
    for c, z in np.ndindex(image.shape[:2]):
        save(folder / f"c{c}_z{z}.{ending}", image[c, z])


def save_ozx(path, image):
    with zarr.storage.ZipStore(path, mode="w") as store:
        zarr.create_array(store, data=image, chunks=(1, 16, 32, 48), shards=(1, 16, 64, 768))


SAVERS = {
    "imagej.tif": lambda path, image: write_imagej(path, image.swapaxes(0, 1)),
    "a.ome.tif": lambda path, image: tifffile.imwrite(path, image, metadata={"axes": "CZYX"}),
    "a.npy": np.save,
    "fortran.npy": lambda path, image: np.save(path, np.asfortranarray(image)),
    "a.nrrd": lambda path, image: nrrd.write(str(path), image.T, {"encoding": "raw"}),
    "plain.h5": save_hdf5,
    "chunked.h5": partial(save_hdf5, chunks=(1, 11, 37, 100), compression="gzip"),
    "a.ozx": save_ozx,
    "tiffs": partial(save_slices, save=tifffile.imwrite, ending="tif"),
    "pngs": partial(save_slices, save=imagecodecs.imwrite, ending="png"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="counts bytes in /proc")
@pytest.mark.parametrize("name", SAVERS)
def test_each_byte_of_a_wide_stack_is_read_about_once(tmp_path, monkeypatch, name):
    image = np.random.default_rng(0).integers(0, 2**16, (2, 16, 128, 1536), np.uint16)
    SAVERS[name](tmp_path / name, image)
    stack = opened(tmp_path / name, **{"axes": "CZYX"} if "." in name and "tif" not in name else {})
    counts, read = [], Stack.read

    def counted(*arguments):
        before, voxels = bytes_read(), read(*arguments)
        counts.append(bytes_read() - before)
        return voxels

    monkeypatch.setattr(Stack, "read", counted)
    monkeypatch.setattr(copy, "LEAST_BUDGET_BYTES", image.nbytes // 5)
    geometry = Geometry(image.shape[1:], (1, 1, 1), (0, 0, 0), ("a", "b"), (16, 64, 96))
    copy.copy(Runner(), store := Store(Folder.at(tmp_path / "out"), geometry), stack)
    assert np.array_equal(store.array(IMAGE)[...], image)
    assert 1 <= sum(counts) / image.nbytes < 1.5
