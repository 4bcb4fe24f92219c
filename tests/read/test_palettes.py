"""Images whose stored numbers are not simply light."""

import numpy as np
import PIL.Image
import pytest
import tifffile
from matplotlib import colormaps
from stack_files import STACK, WHOLE, assert_reads, opened, write_imagej

from bbseg.errors import BbsegError
from bbseg.read.stack import open_stack

INDICES = (STACK[0] // 16).astype(np.uint8)
PALETTE = np.random.default_rng(0).integers(0, 256, (3, 256), np.uint8)
GREEN = np.arange(256, dtype=np.uint8) * np.array([[0], [1], [0]], np.uint8)
GREY = np.tile(np.arange(256, dtype=np.uint8), (3, 1))
JET = colormaps["jet"](np.arange(256), bytes=True)[:, :3].T
SPARSE = np.where(STACK[0] > 4000, 200, 9).astype(np.uint8)


def write_indexed(path, table, **options):
    colormap = table.astype(np.uint16) * 257
    tifffile.imwrite(path, INDICES, colormap=colormap, metadata={"axes": "ZYX"}, **options)
    return path


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"ome": True}, {"compression": "lzw"}])
def test_a_palette_gives_three_channels(tmp_path, options):
    stack = assert_reads(write_indexed(tmp_path / "a.tif", PALETTE, **options), PALETTE[:, INDICES])
    assert "palette" in stack.warnings[0]
    assert_reads(tmp_path / "a.tif", PALETTE[2:, INDICES], channels=("blue",))
    np.testing.assert_array_equal(
        open_stack(tmp_path / "a.tif", labels=True).read(WHOLE)[0], INDICES
    )


@pytest.mark.parametrize("table", [GREEN, GREY, JET, np.minimum(GREEN, 31) * 8])
def test_a_display_table_leaves_intensities(tmp_path, table):
    assert_reads(write_indexed(tmp_path / "a.tif", table), INDICES[None])
    picture = PIL.Image.fromarray(INDICES[0])
    picture.putpalette(table.T.tobytes())
    picture.save(tmp_path / "a.png")
    assert_reads(tmp_path / "a.png", INDICES[None, :1])


def test_a_palette_of_greys_gives_one_channel(tmp_path):
    assert_reads(write_indexed(tmp_path / "a.tif", GREY[:, ::-1]), 255 - INDICES[None])


def test_each_page_may_have_its_own_palette(tmp_path):
    colour = np.moveaxis(STACK // 16, 0, -1).astype(np.uint8)
    first, *rest = pages = [PIL.Image.fromarray(plane).quantize(40) for plane in colour]
    first.save(tmp_path / "a.tif", save_all=True, append_images=rest)
    expected = np.moveaxis([np.asarray(page.convert("RGB")) for page in pages], -1, 0)
    assert_reads(tmp_path / "a.tif", expected)


@pytest.mark.parametrize("light", [STACK[0], SPARSE, SPARSE > 9])
def test_white_is_zero(tmp_path, light):
    tifffile.imwrite(tmp_path / "a.tif", ~light, photometric="miniswhite", metadata={"axes": "ZYX"})
    expected = light[None].astype(np.result_type(light, np.uint8))
    assert "inverted" in assert_reads(tmp_path / "a.tif", expected).warnings[0]


@pytest.mark.parametrize("stored", [SPARSE, ~SPARSE])
def test_imagej_marks_an_inverting_display_the_same_way(tmp_path, stored):
    path = write_imagej(tmp_path / "a.tif", stored, "ZYX")
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for page in tiff.pages:
            page.tags["PhotometricInterpretation"].overwrite(0)
    assert_reads(path, SPARSE[None])


def test_lossy_data_warns_and_what_is_not_read_is_named(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", INDICES, compression="jpeg", metadata={"axes": "ZYX"})
    assert "lossy" in opened(tmp_path / "a.tif").warnings[0]
    tifffile.imwrite(tmp_path / "b.tif", INDICES[0], compression="zlib")
    with tifffile.TiffFile(tmp_path / "b.tif", mode="r+") as tiff:
        tiff.pages[0].tags["Compression"].overwrite(34661)
    tifffile.imwrite(tmp_path / "c.tif", INDICES[:4].T, photometric="separated")
    for name, feature in {"b.tif": "JBIG", "c.tif": "SEPARATED"}.items():
        with pytest.raises(BbsegError, match=f"{feature}, which bbseg does not read"):
            opened(tmp_path / name)
