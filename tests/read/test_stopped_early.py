"""Files that hold fewer planes than they describe, or that do not count them from 0."""

from contextlib import nullcontext
from types import MappingProxyType, SimpleNamespace

import h5py
import nd2
import numpy as np
import pytest
from stack_files import (
    BRIGHT,
    STACK,
    ZCYX,
    assert_reads,
    czi_library,
    ome_image,
    ome_xml,
    opened,
    write_bigdataviewer,
    write_imagej,
    write_imaris,
    write_lif,
    write_ome_set,
    write_pages,
)

from bbseg.errors import BbsegError


def without(planes, stack=STACK):
    expected = stack.copy()
    expected[planes] = 0
    return expected


def write_czi(path, planes, first=(0, 0, 0)):
    """The (scene, c, z) `planes` of STACK, numbered in the file from `first`."""
    with czi_library().create_czi(str(path)) as file:
        for scene, c, z in planes:
            plane = {"C": c + first[1], "Z": z + first[2]}
            file.write(STACK[c, z, ..., None], (100 * scene, 0), plane, scene=scene + first[0])
        file.write_metadata(scale_x=5e-7, scale_y=5e-7, scale_z=2e-6)
    return path


def test_a_short_lif_series_takes_nothing_from_the_next(tmp_path):
    path = write_lif(tmp_path / "a.lif", held=(9, 4.5, 17, 0))
    assert "only 9 of its 17 slices" in assert_reads(path, STACK[:, :9], scene=0).warnings[0]
    stack = assert_reads(path, without(np.s_[1:, 4], STACK[:, :5]), scene=1)
    assert stack.voxel_size_um == pytest.approx((2, 0.5, 0.5))
    assert "c 1 to 2, z 4" in stack.warnings[1]
    assert assert_reads(path, scene=2).warnings == ()
    with pytest.raises(BbsegError, match=r"Series3.*acquisition stopped before"):
        opened(path, scene=3)


def test_the_only_series_with_voxels_needs_no_flag(tmp_path):
    assert_reads(write_lif(tmp_path / "a.lif", held=(0, 17)))


def test_czi_scenes_have_their_own_depth(tmp_path):
    planes = [(s, c, z) for s, c, z in np.ndindex(2, 3, 17) if s == 0 or z < 8]
    path = write_czi(tmp_path / "a.czi", planes)
    assert assert_reads(path, STACK[:, :8], scene=1).warnings == ()
    assert_reads(path, scene=0)


def test_czi_planes_that_were_never_taken_are_missing(tmp_path):
    path = write_czi(tmp_path / "a.czi", list(np.ndindex(1, 3, 17))[:-7])
    (warning,) = assert_reads(path, without(np.s_[2, 10:])).warnings
    assert "7 of 51" in warning and "c 2, z 10 to 16" in warning


@pytest.mark.parametrize("first", [(0, 0, 5), (0, 1, 0), (2, 3, 4)])
def test_czi_indices_may_start_anywhere(tmp_path, first):
    assert assert_reads(write_czi(tmp_path / "a.czi", np.ndindex(1, 3, 17), first)).warnings == ()


def test_ome_and_imaris_indices_may_start_at_1(tmp_path):
    assert_reads(write_ome_set(tmp_path / "set", first=1))
    assert assert_reads(write_imaris(tmp_path / "a.ims", first=1)).channel_names == tuple("CYR")


@pytest.mark.parametrize("planes", ["<TiffData/>", '<TiffData IFD="0" PlaneCount="51"/>'])
def test_an_ome_tiff_with_fewer_pages_than_planes(tmp_path, planes):
    xml = ome_xml(ome_image(planes, order="XYCZT"))
    path = write_pages(tmp_path / "a.ome.tif", ZCYX.reshape(51, -1)[:29], xml)
    stack = assert_reads(path, without(np.s_[2, 9], STACK[:, :10]))
    assert len(stack.warnings) == 2


def test_an_imaris_channel_that_stopped(tmp_path):
    path = write_imaris(tmp_path / "a.ims")
    with h5py.File(path, "r+") as file:
        group = file["DataSet/ResolutionLevel 0/TimePoint 0/Channel 2"]
        group.attrs["ImageSizeZ"] = np.array(["9"], "S1")
    assert "never recorded" in assert_reads(path, without(np.s_[2, 9:])).warnings[0]


@pytest.mark.parametrize("kind", ["hdf5", "n5"])
def test_a_missing_view(tmp_path, kind):
    path = write_bigdataviewer(tmp_path, kind, missing=[6])
    assert "never recorded" in assert_reads(path, without(1, BRIGHT)).warnings[0]


def test_an_nd2_with_fewer_frames_than_planned(tmp_path, monkeypatch):
    class Stopped:  # no library writes ND2
        sizes = MappingProxyType(dict(zip("ZCYX", ZCYX.shape, strict=True)))
        dtype, is_legacy = ZCYX.dtype, False
        attributes = SimpleNamespace(sequenceCount=9, compressionType=None)
        metadata = SimpleNamespace(channels=[])

        def voxel_size(self):
            return 1, 1, 1

        def frame_metadata(self, _index):
            stage = SimpleNamespace(stagePositionUm=(30, 20, 10))
            return SimpleNamespace(channels=[SimpleNamespace(position=stage)])

        def read_frame(self, index):
            return ZCYX[:9][index]

    monkeypatch.setattr(nd2, "ND2File", lambda _: nullcontext(Stopped()))
    (tmp_path / "a.nd2").write_bytes(b"stands in")
    stack = assert_reads(tmp_path / "a.nd2", STACK[:, :9])
    assert "9 of its 17" in stack.warnings[0] and stack.origin_um == (10, 20, 30)


def test_stacks_in_a_folder_have_their_own_depth_and_voxel_size(tmp_path):
    for number, depth in ((1, 17), (2, 8)):
        metadata = {"unit": "um", "spacing": number}
        write_imagej(tmp_path / f"mouse{number}.tif", ZCYX[:depth], metadata=metadata)
    assert assert_reads(tmp_path, STACK[:, :8], scene=1).voxel_size_um == (2, 1, 1)


def test_positions_in_a_folder_of_slices_have_their_own_depth(tmp_path):
    for position, depth in enumerate((17, 8)):
        for z in range(depth):
            write_imagej(tmp_path / f"pos{position}_z{z}.tif", ZCYX[z], "CYX")
    assert_reads(tmp_path, STACK[:, :8], scene="position 1")
