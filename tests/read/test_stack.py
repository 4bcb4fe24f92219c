import itertools
import json
import os
import pickle

import dask.array
import numpy as np
import pytest
import tifffile
import zarr
from stack_files import STACK, ZCYX, assert_reads, opened, write_imagej, write_ome_zarr

from bbseg.errors import BbsegError


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))))
def test_any_axis_order_can_be_given(tmp_path, order):
    np.save(tmp_path / "a.npy", STACK.transpose(order))
    assert_reads(tmp_path / "a.npy", axes="".join("czyx"[axis] for axis in order))


@pytest.mark.parametrize("axes", ["CZYX", "ZCYX", "ZYXC"])
def test_unnamed_axes_are_read_if_beyond_doubt_and_reported(tmp_path, axes):
    np.save(tmp_path / "a.npy", STACK.transpose(["CZYX".index(axis) for axis in axes]))
    assert f"as {axes}" in assert_reads(tmp_path / "a.npy").warnings[0]


@pytest.mark.parametrize("depth", [4, 5])
def test_ambiguous_axes_give_the_flags_that_settle_them(tmp_path, depth):
    options = {"photometric": "rgb", "planarconfig": "separate"} if depth == 4 else {}
    tifffile.imwrite(tmp_path / "a.tif", STACK[:, :depth], **options)
    with pytest.raises(BbsegError, match=f"3×{depth}×37×41.*--axes ZCYX or --axes CZYX"):
        opened(tmp_path / "a.tif")
    assert_reads(tmp_path / "a.tif", STACK[:, :depth], axes="CZYX")


def test_axes_of_length_one_may_be_left_out_or_added(tmp_path):
    assert_reads(write_ome_zarr(tmp_path / "a.zarr"), axes="CZYX")
    assert_reads(write_imagej(tmp_path / "a.tif"), axes="TZCYX")


def test_time_points_are_chosen_or_declared_to_be_slices(tmp_path):
    path = write_imagej(tmp_path / "a.tif", axes="TCYX")
    with pytest.raises(BbsegError, match=r"--time 0 to 16.*--axes ZCYX"):
        opened(path)
    assert_reads(path, STACK[:, 4:5], time=4)
    assert_reads(path, axes="ZCYX")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"axes": "ZYX"}, "names 3 axes.*ZCYX 17×3×37×41"),
        ({"axes": "ZZYX"}, "each once"),
        ({"time": 1}, "no time point 1"),
        ({"scene": 1}, "--scene 1 does not"),
        ({"channels": (3,)}, "no channel 3.*2: channel 2"),
        ({"channels": ("GFP",)}, "no channel 'GFP'"),
        ({"channels": (1, 1)}, "twice"),
        ({"roi": ((0, 18), (None, None), (None, None))}, "z 0:18.*0:17,0:37,0:41"),
        ({"roi": ((None, None), (9, 9), (None, None))}, "y 9:9"),
    ],
)
def test_a_wrong_flag_shows_what_the_file_has(tmp_path, settings, message):
    with pytest.raises(BbsegError, match=message):
        opened(write_imagej(tmp_path / "a.tif"), **settings)


def test_a_region_keeps_its_place(tmp_path):
    settings = {"roi": ((2, 9), (None, 30), (8, None)), "channels": (2, "CFP")}
    stack = assert_reads(
        write_ome_zarr(tmp_path / "a.zarr"), STACK[[2, 0], 2:9, :30, 8:], **settings
    )
    assert (stack.origin_um, stack.channel_names) == ((14, 0, 4), ("RFP", "CFP"))


@pytest.mark.parametrize(
    ("metadata", "resolution", "assumed", "warning"),
    [
        ({}, None, (1, 1, 1), "no voxel size"),
        ({"unit": "inch"}, (72, 72), (1, 1, 1), "implausible"),
        ({"unit": "um", "spacing": 0}, (2, 2), (0.5, 0.5, 0.5), "no z step"),
        ({"unit": "um", "spacing": 1e-13}, (2, 2), (0.5, 0.5, 0.5), "implausible"),
    ],
)
def test_a_missing_or_absurd_voxel_size_warns(tmp_path, metadata, resolution, assumed, warning):
    path = write_imagej(tmp_path / "a.tif", metadata=metadata, resolution=resolution)
    assert opened(path).voxel_size_um == assumed
    assert warning in opened(path).warnings[0]
    given = opened(path, voxel_size_um=(3, 2, 1))
    assert (given.voxel_size_um, given.warnings) == ((3, 2, 1), ())


@pytest.mark.parametrize("wrap", [np.asarray, dask.array.from_array, zarr.array])
def test_arrays_in_memory(wrap):
    assert assert_reads(wrap(STACK)).paths == ()
    settings = {"axes": "ZCYX", "channels": (2, 0), "roi": ((1, 5), (None, None), (3, 9))}
    stack = assert_reads(wrap(ZCYX.astype(">u2")), STACK[[2, 0], 1:5, :, 3:9], **settings)
    assert stack.array.dtype == np.uint16
    np.testing.assert_array_equal(stack.array, STACK[[2, 0], 1:5, :, 3:9])
    changed = STACK.copy()
    assert opened(wrap(changed)).identity == opened(wrap(STACK)).identity
    changed[1, 2, 3, 4] += 1
    assert opened(wrap(changed)).identity != opened(wrap(STACK)).identity


def test_a_numpy_array_is_not_copied():
    assert np.shares_memory(opened(ZCYX, axes="ZCYX", channels=(1, 2)).array, STACK)


def test_a_stored_zarr_array_is_sent_to_workers_as_its_address(tmp_path):
    stack = assert_reads(zarr.create_array(tmp_path / "a.zarr", data=STACK))
    assert (stack.array, stack.paths) == (None, (str(tmp_path / "a.zarr"),))
    assert len(pickle.dumps(stack)) < 5000


def test_identity_follows_content_even_at_equal_size_and_time(tmp_path):
    path = write_imagej(tmp_path / "a.tif")
    before, status = opened(path).identity, path.stat()
    assert json.loads(json.dumps(before)) == opened(path).identity
    write_imagej(path, ZCYX[::-1])
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert opened(path).identity != before


def test_identity_notices_one_rewritten_chunk(tmp_path):
    path = write_ome_zarr(tmp_path / "a.zarr")
    before = opened(path).identity
    zarr.open_array(path / "0")[0, 1, 16, 3, 35] += 1
    assert opened(path).identity != before


def test_what_cannot_be_opened_is_named(tmp_path):
    (tmp_path / "a.xyz").write_text("no image")
    problems = {"b.tif": "does not exist", "*.tif": "matches no", "a.xyz": "format", "": "no image"}
    for name, message in problems.items():
        with pytest.raises(BbsegError, match=message):
            opened(tmp_path / name)
    with pytest.raises(BbsegError, match="not list"):
        opened([[1, 2], [3, 4]])
