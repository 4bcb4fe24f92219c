"""Where the first voxel lies, in each format that says so; and OME-Zarr's newer forms."""

import re
import shutil
import zipfile
from contextlib import nullcontext
from unittest.mock import MagicMock

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from stack_files import (
    STACK,
    assert_reads,
    czi_library,
    ome_image,
    ome_xml,
    opened,
    write_bigdataviewer,
    write_imagej,
    write_imaris,
    write_lif,
    write_n5_array,
    write_ome_zarr,
    write_pages,
)

from bbseg import BbsegError

ORIGIN = (6, -20, 50)  # in µm, and in voxels of 2 × 0.5 × 0.5 µm:
Z, Y, X = 3, -40, 100


def imagej(path):
    notes = {"unit": "um", "spacing": 2, "zorigin": -Z, "yorigin": -Y, "xorigin": -X}
    return write_imagej(path / "a.tif", metadata=notes, resolution=(2, 2))


def ome_tiff(path):
    planes = "".join(
        f'<Plane TheZ="{z}" TheC="0" TheT="0" PositionZ="{6 + 2 * z}" PositionZUnit="um" '
        'PositionY="-0.02" PositionYUnit="mm" PositionX="50" PositionXUnit="um"/>'
        for z in (1, 0)
    )
    return write_pages(path / "a.ome.tif", STACK, ome_xml(ome_image(f"<TiffData/>{planes}")))


def imaris(path):
    with h5py.File(write_imaris(path / "a.ims"), "r+") as file:
        for axis, (centre, size, n) in enumerate([(50, 0.5, 41), (-20, 0.5, 37), (6, 2, 17)]):
            for end, value in (("Min", centre - size / 2), ("Max", centre + size * (n - 0.5))):
                file["DataSetInfo/Image"].attrs[f"Ext{end}{axis}"] = str(value)
    return path / "a.ims"


def leica(path):
    data, origins = write_lif(path / "a.lif").read_bytes(), iter(["5e-5", "-2e-5", "6e-6"])
    old, spare = ('Origin="0" ', 'BitInc="0" ')  # of one length with the new, as the header says
    length = int.from_bytes(data[9:13], "little")
    xml = re.sub(
        f"{old}(.*?){spare}",
        lambda found: f'Origin="{next(origins)}" {found[1]}'.ljust(len(found[0])),
        data[13 : 13 + 2 * length].decode("utf-16-le"),
    )
    (path / "a.lif").write_bytes(data[:13] + xml.encode("utf-16-le") + data[13 + 2 * length :])
    return path / "a.lif"


def zeiss(path):
    with czi_library().create_czi(str(path / "a.czi")) as file:
        for c, z in np.ndindex(STACK.shape[:2]):
            file.write(STACK[c, z, ..., None], location=(X, Y), plane={"C": c, "Z": Z + z})
        file.write_metadata(scale_x=5e-7, scale_y=5e-7, scale_z=2e-6)
    return path / "a.czi"


def bigdataviewer(path):
    xml = write_bigdataviewer(path, "hdf5")
    steps = ("1 0 0 200 0 1 0 -80 0 0 1 24", "1 0 0 0 0 2 0 0 0 0 8 0")  # voxels are 0.25 µm wide
    affines = "".join(f"<ViewTransform><affine>{step}</affine></ViewTransform>" for step in steps)
    views = "".join(
        f'<ViewRegistration timepoint="3" setup="{n}">{affines}</ViewRegistration>'
        for n in (5, 6, 7)
    )
    added = f"<ViewRegistrations>{views}</ViewRegistrations></SpimData>"
    xml.write_bytes(xml.read_bytes().replace(b"</SpimData>", added.encode()))
    return xml


IN_NM = {"resolution": [2000, 500, 500], "offset": [6000, -20_000, 50_000], "units": ["nm"] * 3}


def plain_zarr(path):
    zarr.create_array(path / "a.zarr", data=STACK, attributes=IN_NM)
    return path / "a.zarr"


def hdf5(path):
    with h5py.File(path / "a.h5", "w") as file:
        file.create_dataset("raw", data=STACK).attrs.update(IN_NM)
    return path / "a.h5"


def n5(path):
    write_n5_array(path / "a.n5", STACK[0], **{key: each[::-1] for key, each in IN_NM.items()})
    return path / "a.n5"


@pytest.mark.parametrize(
    "write", [imagej, ome_tiff, imaris, leica, zeiss, bigdataviewer, plain_zarr, hdf5, n5]
)
def test_the_origin_is_kept(tmp_path, write):
    assert opened(write(tmp_path)).origin_um == pytest.approx(ORIGIN)


def test_an_origin_in_pixels_follows_the_voxel_size_and_the_roi(tmp_path):
    stack = opened(imagej(tmp_path), voxel_size_um=(1, 2, 3), roi=[(1, None), (2, None), (3, None)])
    assert stack.origin_um == (Z + 1, 2 * (Y + 2), 3 * (X + 3))


def test_an_ome_position_without_a_unit_is_no_length(tmp_path):
    plane = '<TiffData/><Plane PositionZ="6" PositionY="0.02" PositionX="50" PositionXUnit="um"/>'
    path = write_pages(tmp_path / "a.ome.tif", STACK, ome_xml(ome_image(plane)))
    assert opened(path).origin_um == (0, 0, 50)


def test_an_origin_without_a_unit_follows_the_voxel_size(tmp_path):
    path = write_ome_zarr(tmp_path / "a.zarr", unit=None)
    assert opened(path).origin_um == (10, 0, 0)
    assert opened(path, voxel_size_um=(0.2, 0.05, 0.05)).origin_um == (1, 0, 0)


def test_a_plain_tiffs_position_and_that_of_the_first_slice(tmp_path):
    place = [(286, 5, 1, (1, 200)), (287, 5, 1, (1, 500))]  # in cm
    for z, plane in enumerate(STACK[0]):
        size = {"resolution": (2e4, 2e4), "resolutionunit": "centimeter"}
        tifffile.imwrite(tmp_path / f"z{z}.tif", plane, extratags=place, **size)
    assert opened(tmp_path).origin_um == pytest.approx((0, 20, 50))


@pytest.mark.parametrize(
    ("flags", "settings", "origin"),
    [
        ('FlipX="0" FlipY="0" SwapXY="0"', "", (6, 20, 50)),
        ('FlipX="1" FlipY="0" SwapXY="0"', "", (6, 20, -50)),
        ('FlipX="0" FlipY="1" SwapXY="1"', "", (6, -50, 20)),
        ("", 'FlipX="1" FlipY="1" SwapXY="1"', (6, -50, -20)),
    ],
)
def test_a_lif_tiles_position_is_put_on_the_images_axes(tmp_path, flags, settings, origin):
    attachments = (
        f'<Attachment Name="TileScanInfo" {flags}><Tile PosX="5e-5" PosY="2e-5" PosZ="6e-6"/>'
        '</Attachment><Attachment Name="HardwareSetting">'
        f"<ATLConfocalSettingDefinition {settings}/></Attachment>"
    )
    assert opened(write_lif(tmp_path / "a.lif", attachments=attachments)).origin_um == origin


@pytest.mark.parametrize(
    ("whole", "origin"), [(None, (10, -30, 20)), ((0, 0.5, -9, 0.5, 0, -9), (10, 30, 20))]
)
def test_an_nd2s_position_is_put_on_the_images_axes(tmp_path, monkeypatch, whole, origin):
    file, channel = MagicMock(sizes={"Y": 1, "X": 1}, dtype="u2"), MagicMock()  # none writes ND2
    file.metadata.channels = file.frame_metadata().channels = [channel]
    file.voxel_size.return_value, file.read_frame.return_value = (1, 1, 1), np.ones(1)
    channel.channel.name, channel.position.stagePositionUm = "GFP", (30, 20, 10)
    channel.volume.axesCalibrated = (True,) * 3
    channel.volume.cameraTransformationMatrix = (0, -1, 1, 0)
    channel.volume.pixelToStageTransformationMatrix = whole
    monkeypatch.setattr("nd2.ND2File", lambda _: nullcontext(file))
    (tmp_path / "a.nd2").write_bytes(b"stands in")
    assert opened(tmp_path / "a.nd2").origin_um == origin


SCALE = {"type": "scale", "scale": [1, 2, 0.5, 0.5]}
SHIFT = {"type": "translation", "translation": [0, *ORIGIN]}
TURN = {"type": "rotation", "rotation": np.eye(4)[[0, 1, 3, 2]].tolist()}
HALF = {"type": "scale", "scale": [1, 1, 0.5, 0.5]}
LABELS = {"path": "labels/cells"}


@pytest.mark.parametrize(
    ("own", "onward", "origin"),
    [
        (SCALE, TURN, (0, 0, 0)),
        (SCALE, SHIFT, ORIGIN),
        (SCALE, SHIFT | {"output": {"name": "atlas", "path": None}}, ORIGIN),
        ({"type": "sequence", "transformations": [SCALE, SHIFT]}, TURN, ORIGIN),
        (SCALE, HALF | {"output": LABELS | {"name": "own"}}, (0, 0, 0)),
        (SCALE, SHIFT | {"output": LABELS | {"name": "atlas"}}, (0, 0, 0)),
        (SCALE, HALF | {"input": LABELS | {"name": "own"}}, (0, 0, 0)),
        (SCALE, HALF | {"input": "atlas", "output": "own"}, (0, 0, 0)),
        (SCALE, HALF | {"output": "own"}, (0, 0, 0)),
        (SCALE, {"type": "byDimension", "transformations": [{"transformation": HALF}]}, (0, 0, 0)),
    ],
)
def test_ome_zarr_0_6(tmp_path, own, onward, origin):
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    ends = {"input": {"path": "s0"}, "output": {"name": "own"}}
    image = {
        "coordinateSystems": [{"name": name, "axes": axes} for name in ("atlas", "own")],
        "datasets": [{"path": "s0", "coordinateTransformations": [own | ends]}],
        "coordinateTransformations": [{"input": {"name": "own"}, "output": "atlas"} | onward],
    }
    notes = {"ome": {"version": "0.6", "multiscales": [image]}}
    zarr.create_group(tmp_path / "a.zarr", attributes=notes).create_array("s0", data=STACK)
    stack = assert_reads(tmp_path / "a.zarr")
    assert (stack.voxel_size_um, stack.origin_um, stack.warnings) == ((2, 0.5, 0.5), origin, ())


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_zipped_ome_zarr(tmp_path, by_hand):
    folder, path = write_ome_zarr(tmp_path / "a.ome.zarr"), tmp_path / "a.ozx"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED * by_hand) as archive:
        for file in folder.rglob("*"):
            archive.write(file, file.relative_to(tmp_path if by_hand else folder))
    shutil.rmtree(folder)
    stack = assert_reads(path)
    assert (stack.voxel_size_um, stack.origin_um) == ((2, 0.5, 0.5), (10, 0, 0))
    assert assert_reads(path / "1", STACK[..., ::2, ::2]).paths == (str(path),)
    path.write_bytes(path.read_bytes()[:-99])
    with pytest.raises(BbsegError, match="truncated"):
        opened(path)
