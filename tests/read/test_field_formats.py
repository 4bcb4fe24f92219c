"""H5J, NRRD, Vaa3D, BigDataViewer and N5."""

import json
import struct
import subprocess

import h5py
import imageio_ffmpeg
import nrrd
import numpy as np
import pytest
from stack_files import (
    BRIGHT,
    N5_CODECS,
    STACK,
    assert_reads,
    opened,
    write_bigdataviewer,
    write_n5_array,
)

from bbseg.errors import BbsegError
from bbseg.read.units import length_um

HEVC = ["-c:v", "libx265", "-x265-params", "lossless=1:keyint=20:pools=none", "-f", "mp4"]
FFV1 = ["-c:v", "ffv1", "-f", "avi"]


def write_h5j(path, stack, kinds, codec):
    grey = "gray" if stack.dtype == np.uint8 else "gray12le"
    with h5py.File(path, "w") as file:
        file.attrs.update(channel_spec=np.bytes_(kinds), voxel_size=[0.25, 0.5, 2], unit="micron")
        for c, channel in enumerate(stack):
            source = ["-f", "rawvideo", "-pix_fmt", grey, "-s", "48x40", "-i", "-"]
            command = [imageio_ffmpeg.get_ffmpeg_exe(), "-y", *source, *codec, f"{path}.video"]
            padded = np.pad(channel, ((0, 0), (0, 3), (0, 7)), constant_values=99)
            subprocess.run(command, input=padded.tobytes(), capture_output=True, check=True)
            file[f"Channels/Channel_{c}"] = np.fromfile(f"{path}.video", np.uint8)
        sizes = {
            "frames": stack.shape[1],
            "height": 37,
            "width": 41,
            "pad_bottom": 3,
            "pad_right": 7,
        }
        file["Channels"].attrs.update({key: [value] for key, value in sizes.items()})
    return path


def test_h5j_without_its_padding_and_its_reference(tmp_path):
    path = write_h5j(tmp_path / "a.h5j", STACK, "srs", HEVC)
    stack = assert_reads(path, STACK[[0, 2]])
    assert stack.voxel_size_um == (2, 0.5, 0.25)
    assert "channel 1, the reference" in stack.warnings[0] and "lossy" in stack.warnings[1]
    assert_reads(path, STACK[[1, 0]], channels=("reference", 0))


@pytest.mark.parametrize("codec", [HEVC, FFV1])
def test_h5j_slices_between_key_frames(tmp_path, codec):
    deep = (np.tile(STACK[:1, :1], (1, 90, 1, 1)) // 32 + np.arange(90)[:, None, None]).astype("u1")
    stack = assert_reads(write_h5j(tmp_path / "a.h5j", deep, "s", codec), deep)
    for z in (33, 51, 52, 59, 60, 71):
        np.testing.assert_array_equal(
            stack.read(np.s_[z : z + 3, 5:9, 1:40]), deep[:, z : z + 3, 5:9, 1:40]
        )
    assert len(stack.warnings) == (codec is HEVC)


def test_a_cut_h5j_video(tmp_path):
    path = write_h5j(tmp_path / "a.h5j", STACK[:1], "s", HEVC)
    with h5py.File(path, "r+") as file:
        file["Channels/Channel_0"][-5000:] = 0
    with pytest.raises(BbsegError, match="truncated"):
        opened(path)


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
def test_nrrd(tmp_path, name, encoding):
    header = {
        "encoding": encoding,
        "space dimension": 3,
        "kinds": ["vector", "domain", "domain", "domain"],
        "space directions": np.array([[np.nan] * 3, [250, 0, 0], [0, 500, 0], [0, 0, 2000]]),
        "space origin": [1000, 0, 4000],
        "space units": ["nm"] * 3,
    }
    nrrd.write(
        str(tmp_path / name), np.moveaxis(STACK, 0, -1).astype(">u2"), header, index_order="C"
    )
    stack = assert_reads(tmp_path / name)
    assert (stack.voxel_size_um, stack.origin_um, stack.warnings) == ((2, 0.5, 0.25), (4, 0, 1), ())
    with open(stack.paths[-1], "r+b") as file:  # noqa: PTH123
        file.truncate(50_000)
    with pytest.raises(BbsegError, match="truncated"):
        opened(tmp_path / name)


@pytest.mark.parametrize(("units", "warnings"), [('units: "µm" "µm" "µm" ""\n', 0), ("", 1)])
def test_nrrd_with_spacings(tmp_path, units, warnings):
    header = (
        "NRRD0004\ntype: ushort\ndimension: 4\nsizes: 41 37 17 3\nendian: little\nencoding: raw\n"
        f"spacings: 0.25 0.5 2 nan\nkinds: domain domain domain list\nbyte skip: 2\n{units}\n.."
    )
    (tmp_path / "a.nrrd").write_bytes(header.encode() + STACK.astype("<u2").tobytes())
    stack = assert_reads(tmp_path / "a.nrrd")
    assert (stack.voxel_size_um, len(stack.warnings)) == ((2, 0.5, 0.25), warnings)
    assert opened(tmp_path / "a.nrrd", voxel_size_um=(1, 1, 1)).warnings == ()


@pytest.mark.parametrize(
    ("order", "dtype", "size"), [("<", "u1", "I"), (">", "u2", "I"), ("<", "f4", "H")]
)
def test_vaa3d(tmp_path, order, dtype, size):
    data = STACK.astype(order + dtype)
    header = b"raw_image_stack_by_hpeng" + (b"L" if order == "<" else b"B")
    header += struct.pack(f"{order}H4{size}", data.itemsize, *data.shape[::-1])
    for name in ("a.v3draw", "a.raw"):
        (tmp_path / name).write_bytes(header + data.tobytes())
        assert_reads(tmp_path / name, STACK.astype(dtype))


@pytest.mark.parametrize("kind", ["hdf5", "n5"])
def test_bigdataviewer_by_its_xml_or_its_voxels(tmp_path, kind):
    path = write_bigdataviewer(tmp_path, kind)
    for way in (path, path.with_suffix(f".{kind}")):
        stack = assert_reads(way, BRIGHT)
        assert (stack.voxel_size_um, stack.channel_names) == ((2, 0.5, 0.25), tuple("CYR"))
        assert stack.warnings == ()
    path.with_suffix(f".{kind}").rename(tmp_path / f"b.{kind}")
    with pytest.raises(BbsegError, match=f"a.{kind}, which is missing"):
        opened(path)


def test_bigstitcher_tiles_are_scenes(tmp_path):
    path = write_bigdataviewer(tmp_path, "hdf5", tiles=2)
    with pytest.raises(BbsegError, match="1: tile 1"):
        opened(path)
    assert_reads(path, BRIGHT + 1, scene="tile 1")


def test_bigdataviewer_without_its_xml(tmp_path):
    write_bigdataviewer(tmp_path, "hdf5").unlink()
    assert "each setup as a channel" in assert_reads(tmp_path / "a.hdf5", BRIGHT[::-1]).warnings[0]
    assert_reads(tmp_path / "a.hdf5/t00003/s07/0/cells", BRIGHT[:1])


@pytest.mark.parametrize("codec", ["raw", "lz4", *N5_CODECS])
def test_a_fused_n5_with_an_empty_block_left_out(tmp_path, codec):
    root, expected = tmp_path / "a::b.n5", STACK.copy()
    for c, channel in enumerate(STACK):
        write_n5_array(root / f"c{c}/s0", channel, codec)
        write_n5_array(root / f"c{c}/s1", channel[:, ::2, ::2], codec)
    resolution = {"pixelResolution": {"unit": "um", "dimensions": [0.25, 0.5, 2]}}
    (root / "attributes.json").write_text(json.dumps(resolution))
    (root / "c1/s0/1/0/0").unlink()
    expected[1, :8, :16, 32:] = 0
    assert assert_reads(root, expected).voxel_size_um == (2, 0.5, 0.25)
    assert_reads(root / "c0/s1", STACK[:1, :, ::2, ::2])


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("a.oir", "OLYMPUS", "Bio-Formats"),
        ("a.v3dpbd", "v3d_volume_pkbitdf_encod", "save it as .v3draw"),
        ("a.xml", "<notes/>", "not the XML of BigDataViewer"),
        (
            "b.xml",
            '<S><SequenceDescription><ImageLoader format="klb"/></SequenceDescription></S>',
            "resave",
        ),
    ],
)
def test_a_format_that_is_not_read_comes_with_advice(tmp_path, name, content, advice):
    (tmp_path / name).write_text(content)
    with pytest.raises(BbsegError, match=advice) as caught:
        opened(tmp_path / name)
    assert "corrupt" not in str(caught.value)


def test_micrometres_in_any_spelling():
    mangled = [sign.encode().decode("cp1252") + "m" for sign in "µμ"]
    spellings = [
        "µm",
        "μm",
        "UM",
        "µM",
        "\\u00B5m",
        "\\u03bcm",
        "&#181;m",
        "\ufffdm",
        "?m",
        "\\mu m",
    ]
    for unit in [*spellings, *mangled, "Microns", "micro-metres", " µ m\0"]:
        assert length_um(2, unit) == 2, unit
    assert [length_um(2, unit) for unit in ("inches", "ms", "µs", "pixels")] == [50800, *[None] * 3]
