"""Sets of TIFF files, and the places where programs put their metadata."""

import json
import struct

import numpy as np
import pytest
import tifffile
from stack_files import (
    STACK,
    ZCYX,
    assert_reads,
    ome_image,
    ome_xml,
    opened,
    write_imagej,
    write_ome_set,
    write_pages,
)

from bbseg.errors import BbsegError

SIZE_UM, NAMES = (2, 0.25, 0.25), ("CFP", "YFP", "RFP")
SUMMARY = {"Channels": 3, "Slices": 17, "Frames": 1, "ChNames": NAMES, "z-step_um": 2}


def assert_calibrated(source, expected=STACK, **settings):
    stack = assert_reads(source, expected, **settings)
    assert (stack.voxel_size_um, stack.channel_names) == (SIZE_UM, NAMES)
    return stack


@pytest.mark.parametrize("companion", [False, True])
@pytest.mark.parametrize("name", ["set", "set [1]", "a::b"])
def test_an_ome_set_opens_by_any_way_to_it(tmp_path, companion, name):
    folder = write_ome_set(tmp_path / name, companion)
    (tmp_path / "folder link").symlink_to(folder)
    (tmp_path / "link.tif").symlink_to(folder / "part2.ome.tif")
    ways = [folder, folder / "part1.ome.tif", folder / "p*.tif", folder / "part[012].ome.tif"]
    ways += [tmp_path / "folder link", tmp_path / "link.tif"]
    for way in ways + [folder / "all.companion.ome"] * companion:
        assert len(assert_calibrated(way).paths) == 3 + companion
    (folder / "part2.ome.tif").unlink()
    with pytest.raises(BbsegError, match=r"part2\.ome\.tif is missing"):
        opened(folder / "part0.ome.tif")


def test_a_set_of_links_to_files_under_other_names(tmp_path):
    folder = write_ome_set(tmp_path / "set", companion=True)
    for number, path in enumerate(list(folder.iterdir())):  # as git-annex and DVC keep them
        path.symlink_to(path.rename(tmp_path / f"blob{number}"))
    assert_calibrated(folder / "part1.ome.tif")
    assert_calibrated(folder)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("companion", [False, True])
def test_micrometres_in_the_xml_of_a_set(tmp_path, encoding, companion):
    assert_calibrated(write_ome_set(tmp_path, companion, unit="µm", encoding=encoding))


def test_a_member_without_its_companion_says_so(tmp_path):
    (write_ome_set(tmp_path, companion=True) / "all.companion.ome").unlink()
    assert "companion" in assert_reads(tmp_path / "part1.ome.tif", STACK[1:2]).warnings[1]


def test_the_size_is_that_of_the_image_that_is_there(tmp_path):
    absent = '<TiffData PlaneCount="51"><UUID FileName="other.tif">urn:uuid:9</UUID></TiffData>'
    xml = ome_xml(ome_image(absent, size=2.5), ome_image("<TiffData/>"), uuid=1)
    assert assert_calibrated(write_pages(tmp_path / "a.ome.tif", STACK, xml)).warnings == ()


def test_a_renamed_ome_tiff(tmp_path):
    planes = '<TiffData PlaneCount="51"><UUID FileName="old.tif">urn:uuid:1</UUID></TiffData>'
    for uuid in ("", 1):
        assert_calibrated(
            write_pages(tmp_path / f"{uuid}a.tif", STACK, ome_xml(ome_image(planes), uuid=uuid))
        )


def test_imagej_leaves_out_a_step_of_one(tmp_path):
    options = {"metadata": {"unit": "micron"}, "resolution": (4, 4)}
    stack = opened(write_imagej(tmp_path / "a.tif", **options))
    assert (stack.voxel_size_um, stack.warnings) == ((1, 0.25, 0.25), ())
    (tmp_path / "slices").mkdir()
    for z in range(17):  # but a single slice says nothing of the step
        write_imagej(tmp_path / f"slices/z{z}.tif", ZCYX[z], "CYX", **options)
    assert "no z step" in opened(tmp_path / "slices").warnings[0]


def write_micromanager(path, planes, description="", **notes):
    """The (c, z, position) `planes` of STACK, each plus its position."""
    summary = json.dumps(SUMMARY | {"MicroManagerVersion": "2.0"}).encode()
    notes = json.dumps({"PixelSizeUm": 0.25} | notes).encode() + b"\0"
    text = (description or "no XML").encode() + b"\0"
    notes_at = 40 + len(summary)
    index_at = notes_at + len(notes) + len(text)
    first, size = index_at + 8 + 20 * len(planes), STACK[0, 0].nbytes
    index, pages = struct.pack("<II", 3453623, len(planes)), b""
    for number, (c, z, position) in enumerate(planes):
        at = first + len(pages)
        values = {256: 41, 257: 37, 258: 16, 262: 1, 273: at + 114, 278: 37, 279: size}
        tags = [(code, 4, 1, value) for code, value in values.items()]
        tags += [(270, 2, len(text), notes_at + len(notes)), (51123, 2, len(notes), notes_at)]
        following = (at + 114 + size) * (number < len(planes) - 1)
        pages += struct.pack("<H", 9) + b"".join(struct.pack("<HHII", *t) for t in sorted(tags))
        pages += struct.pack("<I", following) + (STACK[c, z] + np.uint16(position)).tobytes()
        index += struct.pack("<5I", c, z, 0, position, at)
    header = struct.pack("<9I", first, 54773648, index_at, 0, 0, 0, 0, 2355492, len(summary))
    path.write_bytes(b"II*\0" + header + summary + notes + text + index + pages)
    return path


def test_micromanager_prefers_its_xml_for_the_voxel_size(tmp_path):
    xml = ome_xml(ome_image("<TiffData/>", size=0.5))
    path = write_micromanager(tmp_path / "a_MMStack.ome.tif", list(np.ndindex(3, 17, 1)), xml)
    assert assert_reads(path).voxel_size_um == (4, 0.5, 0.5)


@pytest.mark.parametrize(
    ("affine", "origin"),
    [
        ("0.0;0.0;0.0;0.0;0.0;0.0", (5, 20, 30)),
        ("-0.25;0.0;0.0;0.0;0.25;0.0", (5, 20, -30)),
        ("0.0;-0.25;0.0;0.25;0.0;0.0", (5, -30, 20)),
    ],
)
def test_micromanagers_stage_position_is_put_on_the_cameras_axes(tmp_path, affine, origin):
    xml = ome_xml(ome_image('<TiffData/><Plane PositionX="30" PositionXUnit="um"/>'))
    notes = {"XPositionUm": 30, "YPositionUm": 20, "ZPositionUm": 5, "PixelSizeAffine": affine}
    path = write_micromanager(tmp_path / "a_MMStack.ome.tif", [(0, 0, 0)], xml, **notes)
    assert opened(path).origin_um == origin


def test_micromanager_positions_in_several_files_of_which_the_last_stopped(tmp_path):
    folder = tmp_path / "run [1]"
    folder.mkdir()
    planes = [(c, z, position) for position, z, c in np.ndindex(2, 17, 3)]
    parts = {"Pos0": planes[:30], "Pos0_1": planes[30:51], "Pos1": planes[51:78]}
    for name, part in parts.items():
        path = write_micromanager(folder / f"a_MMStack_{name}.ome.tif", part)
    assert assert_calibrated(path, scene=0).warnings == ()
    assert "9 of its 17" in assert_calibrated(folder, STACK[:, :9] + 1, scene=1).warnings[0]


@pytest.mark.parametrize(
    "pattern",
    ["img_channel{c:03}_position000_time000000000_z{z:03}.tif", "img_000000000_{c}_{z:03}.tif"],
)
def test_micromanager_planes_with_their_metadata_file(tmp_path, pattern):
    for c, z in np.ndindex(3, 17):
        tifffile.imwrite(tmp_path / pattern.format(c=c, z=z), STACK[c, z])
    summary = json.dumps({"Summary": SUMMARY | {"PixelSize_um": 0.25}})
    (tmp_path / "metadata.txt").write_text(
        summary[:-1] + ', "FrameKey-0-0-0": {'
    )  # as after a crash
    assert assert_reads(tmp_path).voxel_size_um == SIZE_UM
