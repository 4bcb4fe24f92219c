import json
import re
import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest
import zarr
from stack_files import (
    STACK,
    ZCYX,
    assert_reads,
    czi_library,
    opened,
    write_imaris,
    write_lif,
    write_ome_zarr,
)

from bbseg.errors import BbsegError
from bbseg.read.images import raw


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr(tmp_path, version):
    path = write_ome_zarr(tmp_path / "a b.ome.zarr", version)
    stack = assert_reads(path)
    assert (stack.voxel_size_um, stack.origin_um) == ((2, 0.5, 0.5), (10, 0, 0))
    assert (stack.channel_names, stack.warnings) == (("CFP", "YFP", "RFP"), ())
    assert assert_reads(path / "1", STACK[..., ::2, ::2]).voxel_size_um == (2, 1, 1)


def test_ome_zarr_units(tmp_path):
    path = write_ome_zarr(tmp_path / "nm.zarr", unit="millimeter")
    assert "implausible voxel size, 2e+03×500×500" in opened(path).warnings[0]
    stack = opened(write_ome_zarr(tmp_path / "none.zarr", unit=None))
    assert stack.voxel_size_um == (2, 0.5, 0.5)
    assert "no unit" in stack.warnings[0]


def test_an_unfinished_result_is_no_input(tmp_path):
    path = write_ome_zarr(tmp_path / "out.zarr")
    zarr.open_group(path).attrs["bbseg"] = {"finished": False}
    with pytest.raises(BbsegError, match="unfinished"):
        opened(path)


def write_arrays(path):
    arrays = {"volumes/labels": STACK[0], "volumes/raw": ZCYX.astype(">u2")}
    attributes = {"axes": "zcyx", "resolution": [900, 300, 300], "units": "nm"}
    if path.suffix == ".zarr":
        for name, data in arrays.items():
            zarr.open_group(path, zarr_format=2).create_array(name, data=data)
        zarr.open_array(path / "volumes/raw").attrs.update(attributes)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
            file["volumes/raw"].attrs.update(attributes)
    return path


@pytest.mark.parametrize("name", ["a.zarr", "a.H5"])
def test_an_array_inside_a_container(tmp_path, name):
    path = write_arrays(tmp_path / name)
    stack = assert_reads(path / "volumes/raw")
    assert (stack.voxel_size_um, stack.warnings) == ((0.9, 0.3, 0.3), ())
    assert "Reading volumes/raw" in assert_reads(path).warnings[0]
    assert_reads(path, STACK[:1], scene="labels")
    if name == "a.H5":
        assert_reads(f"{path}\\volumes\\raw")  # as Windows spells it
    with pytest.raises(BbsegError, match=r"does not exist.*volumes/raw"):
        opened(path / "volumes/row")


def test_a_zarr_header_that_claims_an_impossible_size_is_refused(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=STACK)
    header = tmp_path / "a.zarr/zarr.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"shape": [3, *[10**6] * 3]}))
    with pytest.raises(BbsegError, match="impossible size"):
        opened(tmp_path / "a.zarr")


@pytest.mark.parametrize("span", [64, 4000, 2**22])
@pytest.mark.parametrize("order", ["C", "F"])
def test_npy_in_either_order_and_any_size_of_read(tmp_path, monkeypatch, order, span):
    monkeypatch.setattr(raw, "_SPAN_BYTES", span)
    np.save(tmp_path / "a.npy", STACK.astype(">u2", order=order))
    assert_reads(tmp_path / "a.npy")


@pytest.mark.parametrize(
    "data", [np.array([[{}]]), np.ones((9, 9), complex), np.ones(9), np.ones((0, 9, 9))]
)
def test_what_is_no_image_is_refused(tmp_path, data):
    np.save(tmp_path / "a.npy", data)
    with pytest.raises(BbsegError, match="not an image"):
        opened(tmp_path / "a.npy")


def write_czi(path):
    """Two tiles side by side, away from the stage's origin; and a second, brighter scene."""
    with czi_library().create_czi(str(path), compression_options="zstd0:") as file:
        for scene, c, z in np.ndindex(2, *STACK.shape[:2]):
            for x in (0, 21):
                tile = STACK[c, z, :, x : x + 21, None] + np.uint16(scene)
                corner = (100 * scene + x - 5, 7)
                file.write(tile, location=corner, plane={"C": c, "Z": z}, scene=scene)
        names = dict(enumerate("CYR"))
        file.write_metadata(channel_names=names, scale_x=5e-7, scale_y=5e-7, scale_z=2e-6)
    return path


VENDORS = {"a.ims": write_imaris, "a.czi": write_czi, "a.lif": write_lif}


@pytest.mark.parametrize("name", VENDORS)
def test_microscope_files_whole_and_cut(tmp_path, name):
    path = VENDORS[name](tmp_path / name)
    stack = assert_reads(path, scene=0)
    assert stack.voxel_size_um == pytest.approx((2, 0.5, 0.5))
    assert [name[0] for name in stack.channel_names] == list("CYR")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(BbsegError, match="truncated"):
        opened(path, scene=0)


def test_czi_scenes(tmp_path):
    assert_reads(write_czi(tmp_path / "a.czi"), STACK + 1, scene=1)


@pytest.mark.parametrize(
    "ending", ["tif", "czi", "lif", "nd2", "oib", "ims", "npy", "png", "h5j", "nrrd", "v3draw"]
)
def test_a_file_that_is_not_what_its_name_says_is_refused(tmp_path, ending):
    (tmp_path / f"a.{ending}").write_bytes(b"<html>Please sign in</html>" * 100)
    with pytest.raises(BbsegError, match="corrupt"):
        opened(tmp_path / f"a.{ending}")


def test_a_missing_reader_gives_the_command_that_installs_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "liffile", None)
    with pytest.raises(BbsegError, match="pip install liffile"):
        opened(write_lif(tmp_path / "a.lif"))


@pytest.mark.parametrize("plugin", [hdf5plugin.LZ4, hdf5plugin.Zstd, hdf5plugin.Blosc])
def test_hdf5_filters_load_in_a_fresh_process(tmp_path, plugin):
    path = write_imaris(tmp_path / "a.ims", **plugin())
    code = f"from bbseg.read.stack import open_stack; print(open_stack({str(path)!r}).shape)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == str(assert_reads(path).shape)


def test_an_unknown_codec_is_named_and_not_called_damage(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        options = {"chunks": STACK.shape, "compression": 399, "allow_unknown_filter": True}
        array = file.create_dataset("a", STACK.shape, "u2", **options)
        array.id.write_direct_chunk((0, 0, 0, 0), b"packed")
    for version, name in ((2, ".zarray"), (3, "zarr.json")):
        zarr.create_array(tmp_path / f"{version}.zarr", data=STACK, zarr_format=version)
        header = tmp_path / f"{version}.zarr" / name
        header.write_text(re.sub('"(zstd|blosc)"', '"squeeze"', header.read_text()))
    for name, codec in {"a.h5": "399", "2.zarr": "squeeze", "3.zarr": "squeeze"}.items():
        with pytest.raises(BbsegError, match=f"{codec}.*which bbseg does not read"):
            opened(tmp_path / name)


def test_what_macos_leaves_in_a_store_is_not_data(tmp_path, recwarn):
    path = write_arrays(tmp_path / "a.zarr")
    before = opened(path).identity
    for name in ("._volumes", "volumes/._raw", "volumes/raw/._.zarray", "volumes/raw/.DS_Store"):
        (path / name).write_bytes(b"\0\5\26\7")
    assert assert_reads(path).identity == before
    assert not recwarn
