import dask.array
import numpy as np
import pytest
import tifffile

from bbseg.execution.cluster import connect
from bbseg.execution.runner import Runner
from bbseg.grid import Geometry
from bbseg.io.folder import Folder
from bbseg.io.stack import Stack, open_stack
from bbseg.io.store import IMAGE, Store
from bbseg.stages import copy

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
        ((64, 256, 256), 10**9, (100, 300, 300)),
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
