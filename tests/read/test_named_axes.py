"""An axis that a file names as something else is never taken for Z."""

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from stack_files import (
    STACK,
    ZCYX,
    assert_reads,
    czi_library,
    ome_image,
    ome_xml,
    opened,
    write_lif,
    write_ome_zarr,
    write_pages,
)

from bbseg.errors import BbsegError

BANDS = STACK[0][:, None]  # 17 channels of one slice


def write(folder, kind, name):
    """The first channel of STACK, with `name` for its first axis."""
    path = folder / f"a.{kind}"
    if kind == "zarr":
        zarr.create_array(path, data=STACK[0], dimension_names=[name, "y", "x"])
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("a", data=STACK[0]).attrs["axes"] = [name, "y", "x"]
    elif kind == "tif":
        letter = {"wavelength": "E", "angle": "A", "time": "T"}[name]
        tifffile.imwrite(path, STACK[0], metadata={"axes": f"{letter}YX"})
    else:
        path.mkdir()
        for number, plane in enumerate(STACK[0]):
            tifffile.imwrite(path / f"a_{name}{number}.tif", plane)
    return path


@pytest.mark.parametrize("kind", ["zarr", "h5", "tif", "folder"])
def test_wavelengths_are_channels(tmp_path, kind):
    assert_reads(write(tmp_path, kind, "wavelength"), BANDS)


@pytest.mark.parametrize("kind", ["zarr", "h5", "tif", "folder"])
@pytest.mark.parametrize(
    ("name", "message"), [("angle", "but angle.*--axes TYX --time 0"), ("time", "--time 0 to 16")]
)
def test_other_axes_are_refused_until_the_user_names_them(tmp_path, kind, name, message):
    path = write(tmp_path, kind, name)
    with pytest.raises(BbsegError, match=message):
        opened(path)
    assert_reads(path, STACK[:1, 4:5], axes="TYX", time=4)


def test_a_lif_scan_of_wavelengths_or_of_rotations(tmp_path):
    stack = assert_reads(write_lif(tmp_path / "a.lif", outer=5), STACK.reshape(51, 1, 37, 41))
    assert stack.channel_names[17] == "Yellow 0 nm"
    with pytest.raises(BbsegError, match="rotations"):
        opened(write_lif(tmp_path / "b.lif", outer=6))


def test_an_ome_zarr_axis_of_a_custom_type(tmp_path):
    group = zarr.open_group(write_ome_zarr(tmp_path / "a.zarr", "0.4"))
    (multiscale,) = group.attrs["multiscales"]
    multiscale["axes"][2] = {"name": "theta", "type": "polarisation"}
    group.attrs["multiscales"] = [multiscale]
    with pytest.raises(BbsegError, match="but theta"):
        opened(tmp_path / "a.zarr")


def test_czi_phases(tmp_path):
    with czi_library().create_czi(str(tmp_path / "a.czi")) as file:
        for z, plane in enumerate(STACK[0]):
            file.write(plane[..., None], plane={"Z": z})
    data = (tmp_path / "a.czi").read_bytes()
    for z in range(17):  # the library writes no phases: rename the axis in each block's entry
        entry = np.array([z, 1], "<i4").tobytes()
        data = data.replace(b"Z\0\0\0" + entry, b"H\0\0\0" + entry)
    (tmp_path / "a.czi").write_bytes(data)
    with pytest.raises(BbsegError, match="but phases"):
        opened(tmp_path / "a.czi")


@pytest.mark.parametrize("kind", ["lambda", "angle"])
def test_what_ome_folds_into_z(tmp_path, kind):
    notes = (
        '<StructuredAnnotations><XMLAnnotation ID="A:0"><Value><Modulo>'
        f'<ModuloAlongZ Type="{kind}" Start="500" End="660" Step="10"/>'
        "</Modulo></Value></XMLAnnotation></StructuredAnnotations>"
    )
    image = ome_image("<TiffData/>", order="XYCZT", more='<AnnotationRef ID="A:0"/>')
    path = write_pages(tmp_path / "a.ome.tif", ZCYX, ome_xml(image, notes=notes))
    if kind == "lambda":
        assert_reads(path, STACK.reshape(51, 1, 37, 41))
    else:
        with pytest.raises(BbsegError, match="but angle"):
            opened(path)


@pytest.mark.parametrize(
    ("name", "data", "options", "axes"),
    [
        ("a.tif", STACK[0], {"imagej": True}, "ZYX"),
        ("a.tif", STACK[0, :6], {"imagej": True}, "ZYX"),
        ("a.tif", STACK, {"imagej": True}, "CZYX"),
        (
            "a.tif",
            STACK[0],
            {"photometric": "minisblack", "planarconfig": "separate", "metadata": None},
            "ZYX",
        ),
        ("a.tif", ZCYX, {"imagej": True, "metadata": {"axes": "TZYX"}}, "ZCYX"),
        (
            "a.ome.tif",
            STACK[0],
            {"metadata": {"axes": "CYX", "Channel": {"Name": [f"Ch {n}" for n in range(17)]}}},
            "ZYX",
        ),
    ],
)
def test_slices_that_are_tagged_as_something_else(tmp_path, name, data, options, axes):
    tifffile.imwrite(tmp_path / name, data, **options)
    with pytest.raises(BbsegError, match=f"are slices, .* --axes {axes}"):
        opened(tmp_path / name)
    assert_reads(tmp_path / name, STACK if data.ndim == 4 else data[None], axes=axes)


def test_many_channels_of_one_slice_need_names_or_the_users_word(tmp_path):
    path = write(tmp_path, "zarr", "channel")
    with pytest.raises(BbsegError, match="if they are channels, --axes CYX"):
        opened(path)
    assert_reads(path, BANDS, axes="CYX")
    metadata = {"axes": "CYX", "Channel": {"Name": [str(400 + 9 * n) for n in range(17)]}}
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK[0], metadata=metadata)
    assert_reads(tmp_path / "a.ome.tif", BANDS)
    assert_reads(BANDS[:5], BANDS[:5])
