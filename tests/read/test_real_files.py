"""Microscope files from the folder that BBSEG_SAMPLE_DATA names; skipped without it."""

import os
from pathlib import Path

import h5py
import liffile
import nd2
import nrrd
import numpy as np
import oiffile
import pytest
import tifffile
import zarr
from stack_files import assert_reads, czi_library, opened

from bbseg.errors import BbsegError
from bbseg.read.text.swc import read_swc

FOLDER = Path(os.environ.get("BBSEG_SAMPLE_DATA") or "no sample data")
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="BBSEG_SAMPLE_DATA names no folder")


def czi_planes(path):
    with czi_library().open_czi(str(path)) as file:
        planes = [file.read(plane={"T": 2, "C": c, "Z": z}) for c, z in np.ndindex(2, 5)]
    return np.reshape(planes, (2, 5, 170, 240))


def lif_tile(path):
    with liffile.LifFile(path) as file:
        image = file.images[0]
        return image.asarray().transpose([image.dims.index(axis) for axis in "TMCZYX"])[1, 3]


def imagej(path):
    return tifffile.imread(path).swapaxes(0, 1)


def signal_channels(path):
    return imagej(path.with_suffix(".tif"))


def bigdataviewer(path):
    with h5py.File(path.with_suffix(".h5")) as file:
        return np.array([file[f"t00000/s0{c}/0/cells"] for c in range(3)]).view(np.uint16)


def first_time_point(path):
    return zarr.open_array(path / "0", mode="r")[0]


# Name, flags, the whole (c, z, y, x) stack as its format's own library reads it, and voxel size.
FILES = [
    ("real/mcfo_crop.tif", {}, imagej, (1, 0.519, 0.519)),
    ("real/chroms_cortex.tif", {}, imagej, (1.5, 1.696, 1.696)),
    ("real/fisbe_crop.zarr", {}, lambda p: zarr.open_array(p / "volumes/raw", mode="r")[:], None),
    ("real/mcfo_brain.h5j", {}, signal_channels, (1, 0.519, 0.519)),
    ("awkward/kidney.xml", {}, bigdataviewer, None),
    ("diadem/OP_1.tif", {}, lambda p: tifffile.imread(p)[None], None),
    (
        "formats/CellDivision_T3_Z5_CH2_X240_Y170.czi",
        {"time": 2},
        czi_planes,
        (0.32, 0.0906, 0.0906),
    ),
    (
        "formats/PR2729_frameOrderCombinedScanTypes.lif",
        {"time": 1, "scene": 3},
        lif_tile,
        (6.228, 3.968, 3.968),
    ),
    (
        "formats/dims_z5t3c2y32x32.nd2",
        {"time": 1},
        lambda p: nd2.imread(p)[1].swapaxes(0, 1),
        (1, 0.6525, 0.6525),
    ),
    ("formats/test.lsm", {}, lambda p: tifffile.imread(p).reshape(3, 1, 512, 512), (0.4151,) * 3),
    ("formats/test.oib", {}, lambda p: oiffile.imread(p)[:, None], (0.84, 0.177, 0.177)),
    ("formats/multi-channel-z-series.ome.tif", {}, tifffile.imread, None),
    ("formats/zarrjava_v0.4.ome.zarr", {}, first_time_point, (0.5,) * 3),
    ("formats/zarrjava_v0.5.ome.zarr", {}, first_time_point, (0.5,) * 3),
]


@pytest.mark.parametrize(("name", "flags", "read", "size_um"), FILES, ids=[f[0] for f in FILES])
def test_pixels_and_voxel_size(name, flags, read, size_um):
    stack = assert_reads(FOLDER / name, read(FOLDER / name), **flags)
    assert stack.voxel_size_um == pytest.approx(size_um or (1, 1, 1), rel=1e-3)
    assert any("voxel size" in warning for warning in stack.warnings) == (size_um is None)


def test_nrrd():
    (path,) = FOLDER.glob("awkward/*.nrrd")
    stack = assert_reads(path, nrrd.read(str(path), index_order="C")[0][None])
    assert stack.voxel_size_um == pytest.approx((1, 0.582, 0.582), rel=1e-3)


def test_a_scan_of_wavelengths_and_an_unprocessed_airyscan():
    path = FOLDER / "awkward/LeicaLASX_wavelength-sweep_example.lif"
    assert_reads(path, liffile.imread(path)[:, None], scene=0)
    czi_library()
    with pytest.raises(BbsegError, match="Airyscan processing"):
        opened(FOLDER / "awkward/LSM880_AiryScan.czi")


@pytest.mark.parametrize("ending", ["czi", "lif", "nd2", "lsm", "oib", "tif"])
@pytest.mark.parametrize("kept", [0.1, 0.6])
def test_a_cut_copy_is_refused(tmp_path, ending, kept):
    data = next(FOLDER.glob(f"formats/*.{ending}")).read_bytes()
    (tmp_path / f"cut.{ending}").write_bytes(data[: int(kept * len(data))])
    with pytest.raises(BbsegError, match="truncated"):
        opened(tmp_path / f"cut.{ending}", time=0, scene=0)


@pytest.mark.parametrize("collection", ["rgc", "ntracer", "diadem"])
def test_tracings(collection):
    paths = sorted((FOLDER / collection).glob("*.swc"))[::10]
    assert paths
    for path in paths:
        tree = read_swc(path)
        assert sorted(tree.points[:, 2]) == sorted(np.loadtxt(path, usecols=2, ndmin=1))
        assert (tree.parents < np.arange(len(tree.parents))).all()
