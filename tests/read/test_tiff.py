import numpy as np
import pytest
import tifffile
from stack_files import STACK, WHOLE, ZCYX, assert_reads, opened, write_imagej

from bbseg.errors import BbsegError

LAYOUTS = {
    "imagej": {"imagej": True},
    "imagej big-endian": {"imagej": True, "byteorder": ">"},
    "imagej one directory": {"imagej": True, "truncate": True},
    "imagej compressed": {"imagej": True, "compression": "zlib", "rowsperstrip": 5},
    "ome": {"ome": True, "photometric": "minisblack"},
    "ome tiled": {"ome": True, "photometric": "minisblack", "tile": (16, 16), "compression": "lzw"},
    "bigtiff": {
        "bigtiff": True,
        "photometric": "minisblack",
        "byteorder": ">",
        "compression": "zstd",
    },
    "predictor": {"photometric": "minisblack", "compression": "zlib", "predictor": True},
}


def write(path, layout):
    tifffile.imwrite(path, ZCYX, metadata={"axes": "ZCYX"}, **LAYOUTS[layout])
    return path


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_stack(tmp_path, layout):
    assert assert_reads(write(tmp_path / "Souris n°3 é [a].TIF", layout)).axes == "ZCYX"


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kept", [0.0, 0.0001, 0.5, 0.9])
def test_a_truncated_file_is_refused_on_opening(tmp_path, layout, kept):
    path = write(tmp_path / "cut.tif", layout)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(BbsegError, match=r"cut\.tif.*truncated"):
        opened(path)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("planar", [False, True])
def test_rgb_samples_are_channels(tmp_path, planar, compression):
    path, data = tmp_path / "rgb.tif", ZCYX if planar else np.moveaxis(STACK, 0, -1)
    layout = "separate" if planar else "contig"
    options = {"photometric": "rgb", "planarconfig": layout, "compression": compression}
    tifffile.imwrite(path, data, metadata=None, **options)
    assert assert_reads(path).channel_names == ("red", "green", "blue")
    assert_reads(path, STACK[[2, 0]], channels=("blue", "red"))


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u4", "f4", "f8"])
def test_a_plane_of_any_type_is_a_stack_of_one_slice(tmp_path, dtype):
    plane = STACK[:1, :1].astype(dtype)
    tifffile.imwrite(tmp_path / "plane.tif", plane[0, 0], byteorder=">", compression="zlib")
    assert_reads(tmp_path / "plane.tif", plane)


def test_slices_appended_one_by_one_are_one_stack(tmp_path):
    for plane in STACK[0]:
        tifffile.imwrite(tmp_path / "appended.tif", plane, append=True)
    assert_reads(tmp_path / "appended.tif", STACK[:1])


def test_only_the_tiles_of_a_region_are_decoded(tmp_path):
    path = write(tmp_path / "tiled.tif", "ome tiled")
    with tifffile.TiffFile(path) as tiff:
        offset = tiff.pages[15].dataoffsets[-1]  # the last tile of slice 5
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"\xff" * 30)
    stack, region = opened(path), (slice(4, 7), slice(0, 32), slice(3, 41))
    assert stack.native_chunk == (1, 16, 16)
    np.testing.assert_array_equal(stack.read(region), STACK[:, *region])
    with pytest.raises(BbsegError, match="corrupt"):
        stack.read(WHOLE)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_header_that_claims_an_impossible_size_is_refused(tmp_path, compression):
    path = tmp_path / "huge.tif"
    tifffile.imwrite(path, STACK[0, 0], metadata=None, compression=compression)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength"):
            tiff.pages[0].tags[tag].overwrite(2_000_000, dtype="I")
    with pytest.raises(BbsegError, match="claims"):
        opened(path)


@pytest.mark.parametrize(
    ("unit", "per_um"), [("micron", 1), ("\\u00B5m", 1), ("nm", 1000), ("mm", 0.001)]
)
def test_imagej_units_and_a_negative_step(tmp_path, unit, per_um):
    metadata = {"unit": unit, "spacing": -2 * per_um, "Labels": ["a", "b", "c"] * 17}
    path = write_imagej(tmp_path / "a.tif", metadata=metadata, resolution=(4 / per_um, 2 / per_um))
    stack = opened(path)
    assert stack.voxel_size_um == pytest.approx((2, 0.5, 0.25))
    assert (stack.warnings, stack.channel_names) == ((), ("a", "b", "c"))


def test_ome_scenes_have_their_own_names_and_sizes(tmp_path):
    path = tmp_path / "two.ome.tif"
    with tifffile.TiffWriter(path, ome=True) as tiff:
        for name, size in (("left", 250), ("right", 400)):
            metadata = {"axes": "CZYX", "Name": name, "Channel": {"Name": ["CFP", "YFP", "RFP"]}}
            for axis in "ZYX":
                metadata |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": "nm"}
            tiff.write(STACK + size, metadata=metadata, photometric="minisblack")
    with pytest.raises(BbsegError, match=r"0: left.*1: right.*--scene"):
        opened(path)
    stack = assert_reads(path, STACK[[1]] + 400, scene="Right", channels=("yfp",))
    assert stack.voxel_size_um == (0.4, 0.4, 0.4)
