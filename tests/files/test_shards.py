"""Quick access to an array must agree with the Zarr library's, whichever of them wrote it."""

import tempfile

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from bbseg.errors import BbsegError
from bbseg.files.folder import Folder

SHAPE, BLOCK, CHUNK = (9, 13, 11), (4, 6, 8), (2, 3, 4)
REGIONS = st.tuples(*(st.tuples(st.integers(0, n - 1), st.integers(1, n)) for n in SHAPE)).map(
    lambda sides: tuple(slice(start, start + length) for start, length in sides)
)


def created(path, leading=(), dtype=np.uint32):
    folder = Folder.at(path)
    folder.create_array("a", (*leading, *SHAPE), dtype, BLOCK, CHUNK)
    return folder.shards("a"), zarr.open_array(f"{path}/a", mode="r+")


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.sampled_from([(), (1,), (3,)]),
    st.sampled_from(["u1", "i2", "u4", "f2", "f8"]),
    st.lists(st.tuples(REGIONS, st.booleans(), st.sampled_from([0, 0.05, 1])), max_size=4),
    REGIONS,
)
def test_both_read_what_either_wrote(leading, dtype, writes, region):
    expected, rng = np.zeros((*leading, *SHAPE), dtype), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as path:
        ours, theirs = created(path, leading, dtype)
        for box, by_us, filled in writes:
            shape = expected[..., *box].shape
            expected[..., *box] = rng.integers(1, 99, shape) * (rng.random(shape) < filled)
            (ours if by_us else theirs)[..., *box] = expected[..., *box]
        np.testing.assert_array_equal(theirs[...], expected, strict=True)
        np.testing.assert_array_equal(ours[..., *region], expected[..., *region], strict=True)


def test_a_shard_is_filled_from_its_voxels_and_goes_once_it_is_empty(tmp_path):
    ours, theirs = created(tmp_path)
    voxels = np.array([[4, 6, 8], [7, 11, 10], [7, 11, 9]])
    ours.fill(voxels, np.array([5, 6, 7]))
    assert np.count_nonzero(theirs[...]) == 3 and theirs[...][*voxels.T].tolist() == [5, 6, 7]
    ours[...] = 0
    assert not [path for path in (tmp_path / "a/c").rglob("*") if path.is_file()]


@pytest.mark.parametrize("kept", [np.s_[:0], np.s_[:-9]])
def test_a_shard_that_was_cut_short_is_named(tmp_path, kept):
    ours, _ = created(tmp_path)
    ours[...] = 1
    path = tmp_path / "a/c/0/1/0"
    path.write_bytes(path.read_bytes()[kept])
    with pytest.raises(BbsegError, match="c/0/1/0 is damaged"):
        ours[...]


@pytest.mark.parametrize("layout", [{}, {"shards": BLOCK}], ids=["unsharded", "zstd"])
def test_other_layouts_are_left_to_the_library(tmp_path, layout):
    zarr.create_array(tmp_path / "a", shape=SHAPE, dtype="u4", chunks=CHUNK, **layout)
    folder = Folder.at(tmp_path)
    assert folder.shards("a") is None
    folder.writable_array("a")[1:3] = 7
    assert folder.array("a")[2, 0, 0] == 7
