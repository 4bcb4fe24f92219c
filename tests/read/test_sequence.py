import imagecodecs
import numpy as np
import pytest
import tifffile
from stack_files import STACK, WHOLE, assert_reads, opened, write_imagej, write_ome_zarr

from bbseg.errors import BbsegError

DYES = ("Alexa488", "GFP", "mCherry")


def write_slices(folder, pattern, stack=STACK):
    for c, z in np.ndindex(stack.shape[:2]):
        path = folder / pattern.format(c=c + 1, z=z, dye=DYES[c], n=z * 3 + c, nm=405 + 83 * c**2)
        path.parent.mkdir(exist_ok=True)
        tifffile.imwrite(path, stack[c, z])
    return folder


@pytest.mark.parametrize(
    "pattern",
    [
        "s_z{z}_c{c}.tif",
        "C{c}-brain 2_Z{z:03}.TIF",
        "exp7_{dye}_{z}.tif",
        "img_{nm}_z{z}.tif",
        "{n:04}_z{z}c{c}.tiff",
        "a_w{c}{dye}_z{z}.tif",
    ],
)
def test_slices_are_ordered_by_the_numbers_in_their_names(tmp_path, pattern):
    write_slices(tmp_path, pattern)
    (tmp_path / "._s_z0_c1.tif").write_bytes(b"macOS leaves these")
    (tmp_path / "notes.txt").write_text("fixed on Monday")
    assert len(assert_reads(tmp_path).paths) == 51


def test_a_glob_may_span_a_folder_for_each_channel(tmp_path):
    write_slices(tmp_path, "ch{c}/{z}.tif")
    assert assert_reads(tmp_path / "ch*" / "*.tif").channel_names == ("ch1", "ch2", "ch3")


@pytest.mark.parametrize(
    "pattern", ["ch{c}/z{z:03}.tif", "{dye}/{z}.tif", "{nm}/a_{z}.tif", "{dye}/{dye}_{z}.tif"]
)
def test_a_folder_with_a_subfolder_for_each_channel(tmp_path, monkeypatch, pattern):
    monkeypatch.setitem(globals(), "DYES", ("Alexa 488", "GFP", "mCherry"))
    write_slices(tmp_path, pattern)
    (tmp_path / "MetaData").mkdir()
    assert len(assert_reads(tmp_path).paths) == 51


@pytest.mark.parametrize(
    "pattern",
    [
        "10-44-28_brain_UltraII[00 x {tile:02}]_C0{{c}}_xyz-Table Z{{z:04}}.ome.tif",
        "UltraII[{tile:02} x 00]_C0{{c}}_Z{{z:04}}.tif",
        "scan_X00{tile}_Y000_ch{{c}}_{{z}}.tif",
        "row0_col{tile}_c{{c}}_{{z}}.tif",
        "r01c0{tile}_ch{{c}}_z{{z}}.tif",
        "tile_0_{tile}_c{{c}}_z{{z}}.tif",
        "TileScan_s0{tile}_z{{z}}_ch{{c}}.tif",
        "123450_2{tile}4560/c{{c}}_z{{z}}.tif",
    ],
)
@pytest.mark.parametrize("channels", [1, 2])
def test_tiles_are_scenes(tmp_path, pattern, channels):
    tiles = [STACK[:channels, :9] + np.uint16(tile) for tile in range(2)]
    for number, tile in enumerate(tiles):
        write_slices(tmp_path, pattern.format(tile=number), tile)
    with pytest.raises(BbsegError, match=r"holds 2 images.*stitch them first"):
        opened(tmp_path)
    assert_reads(tmp_path, tiles[1], scene=1)


@pytest.mark.parametrize("pattern", ["20x_{z}.tif", "s{z}.tif", "pos1_{z}.tif", "field_{z}.tif"])
def test_slices_are_not_taken_for_tiles(tmp_path, pattern):
    assert_reads(write_slices(tmp_path, pattern, STACK[:1]), STACK[:1])


def test_one_file_for_each_channel(tmp_path):
    for dye, channel in zip(DYES, STACK, strict=True):
        write_imagej(tmp_path / f"brain_{dye}.tif", channel, "ZYX")
    stack = assert_reads(tmp_path)
    assert stack.channel_names == DYES
    assert "Alexa488, GFP, mCherry" in stack.warnings[0]


def write_stacks(folder, pattern, names):
    for name, stack in zip(names.split(), STACK, strict=True):
        path = folder / pattern.replace("*", name)
        if "{z}" in pattern:
            write_slices(folder, pattern.replace("*", name), stack[None])
        elif path.suffix == ".npy":
            np.save(path, stack)
        else:
            write_imagej(path, stack, "ZYX")
    return folder


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("wt_*.tif", "01 02 03"),
        ("GFP_mouse*.npy", "411 412 415"),
        ("fly_*.tif", "a b c"),
        ("*.tif", "control_GFP injured_left_GFP sham_GFP"),
        ("animal*/{z}.tif", "1 2 3"),
        ("*/z{z}.tif", "het ko wt"),
        ("wt*_z{z}.tif", "1 2 3"),
    ],
)
def test_whole_stacks_are_channels_only_if_the_user_says_so(tmp_path, pattern, names):
    write_stacks(tmp_path, pattern, names)
    with pytest.raises(BbsegError, match=r"3 separate stacks.*on its own.*--axes CZYX"):
        opened(tmp_path)
    assert_reads(tmp_path, axes="CZYX")


@pytest.mark.parametrize(
    "names", ["405 488 561", "Cy3 Cy5 Cy7", "ChanA ChanB ChanC", "DAPI GFAP NeuN", "b g r"]
)
def test_whole_stacks_that_are_named_as_channels(tmp_path, names):
    assert_reads(write_stacks(tmp_path, "brain_*.tif", names))


def test_whole_stacks_whose_metadata_names_their_channels(tmp_path):
    for number, dye in enumerate(DYES):
        metadata = {"axes": "ZYX", "Channel": {"Name": dye}}
        tifffile.imwrite(tmp_path / f"a_{number}.ome.tif", STACK[number], metadata=metadata)
    assert assert_reads(tmp_path).channel_names == DYES


def test_whole_stacks_of_unlike_depth_are_scenes(tmp_path):
    for name, depth in (("ko", 17), ("wt", 12)):
        write_slices(tmp_path, name + "/z{z}.tif", STACK[:1, :depth])
    assert_reads(tmp_path, STACK[:1, :12], scene=1)


def test_colour_png_slices(tmp_path):
    for z in range(STACK.shape[1]):
        plane = np.ascontiguousarray(np.moveaxis(STACK[:, z], 0, -1))
        (tmp_path / f"{z}.png").write_bytes(imagecodecs.png_encode(plane))
    assert_reads(tmp_path)


def test_whole_stacks_in_a_folder_are_scenes(tmp_path):
    for number in (1, 2):
        write_imagej(tmp_path / f"mouse{number}.tif", STACK.swapaxes(0, 1) + number)
    with pytest.raises(BbsegError, match="--scene"):
        opened(tmp_path)
    assert_reads(tmp_path, STACK + 2, scene=1)


@pytest.mark.parametrize(
    ("lost", "message"), [("s_z9_c2.tif", "has z9, c2"), ("s_z9_c*.tif", "from 8 to 10")]
)
def test_a_missing_slice_is_named(tmp_path, lost, message):
    for path in write_slices(tmp_path, "s_z{z}_c{c}.tif").glob(lost):
        path.unlink()
    with pytest.raises(BbsegError, match=message):
        opened(tmp_path)


def test_a_cut_or_foreign_file_is_named(tmp_path):
    path = write_slices(tmp_path, "s_z{z}_c{c}.tif") / "s_z7_c2.tif"
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(BbsegError, match=r"s_z7_c2\.tif.*truncated"):
        opened(tmp_path)
    tifffile.imwrite(path, STACK[0, 0, :20])
    with pytest.raises(BbsegError, match=r"s_z7_c2\.tif.*does not match"):
        opened(tmp_path)
    path.rename(tmp_path / "overview.tif")
    with pytest.raises(BbsegError, match="overview"):
        opened(tmp_path)


def test_a_few_numbered_planes_could_be_slices_or_channels(tmp_path):
    write_slices(tmp_path, "img{z}.tif", STACK[:1, :3])
    with pytest.raises(BbsegError, match="--axes ZYX or --axes CYX"):
        opened(tmp_path)
    assert_reads(tmp_path, STACK[:1, :3], axes="ZYX")


def test_a_slice_that_vanishes_during_a_run_is_named(tmp_path):
    stack = opened(write_slices(tmp_path, "s_z{z}_c{c}.tif"))
    (tmp_path / "s_z3_c1.tif").unlink()
    with pytest.raises(BbsegError, match=r"s_z3_c1\.tif is missing"):
        stack.read(WHOLE)


@pytest.mark.parametrize("name", ["exp [1]", "a::b"])
def test_odd_signs_in_the_path(tmp_path, name):
    (tmp_path / name).mkdir()
    folder = write_slices(tmp_path / name, "ch{c}/s [x]_z{z}.tif")
    assert_reads(folder / "ch*" / "s [x]_z*.tif")
    assert_reads(folder / "ch[12]" / "*.tif", STACK[:2])
    assert_reads(folder / "ch1", STACK[:1])
    assert_reads(write_ome_zarr(folder / "a.zarr") / "0")
