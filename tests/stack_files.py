"""A small stack, ways to save it, and the check that it was read back."""

import bz2
import gzip
import json
import lzma
import pickle
import struct

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr

from bbseg.config import Input
from bbseg.read.stack import open_stack

STACK = np.random.default_rng(0).integers(0, 4096, (3, 17, 37, 41), dtype=np.uint16)
ZCYX = STACK.swapaxes(0, 1)
BRIGHT = STACK * np.uint16(15)  # beyond what int16 holds
WHOLE = (slice(None),) * 3
N5_CODECS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "blosc": imagecodecs.blosc_encode,
    "zstd": imagecodecs.zstd_encode,
}


def opened(source, **settings):
    return open_stack(source, Input(**settings))


def assert_reads(source, expected=STACK, **settings):
    """The stack equals `expected`, whole and in part, also after a trip to a worker."""
    stack = pickle.loads(pickle.dumps(opened(source, **settings)))
    assert stack.shape == expected.shape
    part = tuple(slice(n // 3, n - n // 5) for n in expected.shape[1:])
    for region in (WHOLE, part):
        found = stack.read(region)
        assert found.dtype == stack.dtype == expected.dtype
        np.testing.assert_array_equal(found, expected[:, *region])
    return stack


def czi_library():
    return pytest.importorskip("pylibCZIrw.czi", reason="pylibCZIrw stops at Python 3.13")


def write_imagej(path, data=ZCYX, axes="ZCYX", metadata=(), **options):
    tifffile.imwrite(path, data, imagej=True, metadata={"axes": axes, **dict(metadata)}, **options)
    return path


def write_ome_zarr(path, version="0.5", unit="micrometer"):
    group = zarr.open_group(path, mode="w", zarr_format=3 if version == "0.5" else 2)
    for level, step in enumerate((1, 2)):
        data = STACK[None, ..., ::step, ::step]
        group.create_array(str(level), data=data, chunks=(1, 2, 16, 32, 32))
    axes = [{"name": "t", "type": "time"}, {"name": "dye", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": unit} for name in "zyx"]
    datasets = [
        {"path": str(level), "coordinateTransformations": [
            {"type": "scale", "scale": [1, 1, 2, size, size]},
            {"type": "translation", "translation": [0, 0, 10, 0, 0]},
        ]}
        for level, size in enumerate((0.5, 1))
    ]  # fmt: skip
    ome = {
        "multiscales": [{"axes": axes, "datasets": datasets}],
        "omero": {"channels": [{"label": name} for name in ("CFP", "YFP", "RFP")]},
    }
    group.attrs.update({"ome": {"version": version, **ome}} if version == "0.5" else ome)
    return path


def write_lif(path, held=(17,), outer=3, attachments=""):
    """STACK as Leica stores it, with steps of -2, 0.5 and 0.5 µm.

    There is a series for each number in `held`, which stops after that many slices. `outer` is the
    DimID of the slices.
    """
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="12" Min="0" Max="4095" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="{name}" IsLUTInverted="0" BitInc="0" '
        f'BytesInc="{c * STACK[0, 0].nbytes}"/>'
        for c, name in enumerate(("Cyan", "Yellow", "Red"))
    )
    data = np.ascontiguousarray(ZCYX)
    dimensions = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{data.shape[axis]}" Origin="0" '
        f'Length="{step * (data.shape[axis] - 1)}" Unit="m" BitInc="0" '
        f'BytesInc="{data.strides[axis]}"/>'
        for number, axis, step in ((1, 3, 5e-7), (2, 2, 5e-7), (outer, 0, -2e-6))
    )
    series, blocks = "", b""
    for n, slices in enumerate(held):
        voxels = data.tobytes()[: round(slices * data.strides[0])]
        series += (
            f'<Element Name="Series{n}"><Data><Image><ImageDescription><Channels>{channels}'
            f"</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>{attachments}"
            f'</Image></Data><Memory Size="{len(voxels)}" MemoryBlockID="MemBlock_{n}"/></Element>'
        )
        blocks += struct.pack("<IIBQBI", 0x70, 34, 0x2A, len(voxels), 0x2A, 10)
        blocks += f"MemBlock_{n}".encode("utf-16-le") + voxels
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project">'
        f"<Children>{series}</Children></Element></LMSDataContainerHeader>"
    )
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    path.write_bytes(header + blocks)
    return path


def write_imaris(path, first=0, **options):
    def characters(values):
        return {key: np.array(list(str(value)), "S1") for key, value in values.items()}

    with h5py.File(path, "w") as file:
        for c, channel in enumerate(STACK, start=first):
            group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint {first}/Channel {c}")
            group.create_dataset(
                "Data", data=np.pad(channel, (0, 7)), chunks=(8, 16, 16), **options
            )
            group.attrs.update(characters({"ImageSizeZ": 17, "ImageSizeY": 37, "ImageSizeX": 41}))
            name = characters({"Name": "CYR"[c - first]})
            file.create_group(f"DataSetInfo/Channel {c}").attrs.update(name)
        extent = {"ExtMin0": 1, "ExtMax0": 21.5, "ExtMax1": 18.5, "ExtMax2": 34, "Unit": "um"}
        file.create_group("DataSetInfo/Image").attrs.update(characters(extent))
    return path


def ome_xml(*images, uuid="", notes=""):
    namespace = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    own = f'UUID="urn:uuid:{uuid}"' if uuid != "" else ""
    return f'<OME xmlns="{namespace}" {own}>{"".join(images)}{notes}</OME>'


def ome_image(planes, size=0.25, unit="um", order="XYZCT", more=""):
    """An Image of the shape of STACK, whose TiffData are `planes`."""
    sizes = "".join(
        f' PhysicalSize{a}="{n * size}" PhysicalSize{a}Unit="{unit}"'
        for a, n in zip("ZYX", (8, 1, 1), strict=True)
    )
    channels = "".join(f'<Channel Name="{name}"/>' for name in ("CFP", "YFP", "RFP"))
    return (
        f'<Image ID="Image:0"><Pixels DimensionOrder="{order}" Type="uint16" SizeX="41" SizeY="37" '
        f'SizeZ="17" SizeC="3" SizeT="1"{sizes}>{channels}{planes}</Pixels>{more}</Image>'
    )


def write_pages(path, pages, description):
    options = {"description": description, "metadata": None, "photometric": "minisblack"}
    tifffile.imwrite(path, pages.reshape(-1, *STACK.shape[2:]), **options)
    return path


def write_ome_set(folder, companion=False, first=0, unit="um", encoding="utf-8"):
    """A file for each channel, which all hold the XML or all point to a companion."""
    folder.mkdir(exist_ok=True)
    planes = "".join(
        f'<TiffData FirstC="{c + first}" IFD="0" PlaneCount="17">'
        f'<UUID FileName="part{c}.ome.tif">urn:uuid:{c}</UUID></TiffData>'
        for c in range(3)
    )
    image = ome_image(planes, unit=unit)
    if companion:
        (folder / "all.companion.ome").write_text(ome_xml(image), encoding)
        image = '<BinaryOnly MetadataFile="all.companion.ome"/>'
    for c in range(3):
        write_pages(folder / f"part{c}.ome.tif", STACK[c], ome_xml(image, uuid=c).encode(encoding))
    return folder


def write_n5_array(path, data, codec="gzip", block=(8, 16, 32), **attributes):
    path.mkdir(parents=True)
    header = {"dimensions": data.shape[::-1], "blockSize": block[::-1], "dataType": data.dtype.name}
    header |= {"compression": {"type": codec}, **attributes}
    (path / "attributes.json").write_text(json.dumps(header))
    pack = {"raw": bytes, "lz4": _java_lz4}.get(codec) or N5_CODECS[codec]
    for index in np.ndindex(*-(-np.array(data.shape) // block)):
        part = data[*(slice(i * n, (i + 1) * n) for i, n in zip(index, block, strict=True))]
        file = path.joinpath(*map(str, index[::-1]))
        file.parent.mkdir(parents=True, exist_ok=True)
        voxels = pack(part.astype(data.dtype.newbyteorder(">")).tobytes())
        file.write_bytes(struct.pack(">HH3I", 0, 3, *part.shape[::-1]) + voxels)


def _java_lz4(data):
    packed = imagecodecs.lz4_encode(data)
    pieces = ((0x20, len(packed), len(data), packed), (0x10, 0, 0, b""))
    return b"".join(b"LZ4Block" + struct.pack("<BII4x", *piece[:3]) + piece[3] for piece in pieces)


def write_bigdataviewer(folder, kind, tiles=1, missing=()):
    """BRIGHT plus the tile's number, at time point 3, in setups numbered from 5 in reverse."""
    views = {5 + n: (tile, 2 - c) for n, (tile, c) in enumerate(np.ndindex(tiles, 3))}
    held = {n: BRIGHT[c] + np.uint16(tile) for n, (tile, c) in views.items() if n not in missing}
    if kind == "n5":
        for n, data in held.items():
            write_n5_array(folder / f"a.n5/setup{n}/timepoint3/s0", data)
    else:
        with h5py.File(folder / "a.hdf5", "w") as file:
            for n, data in held.items():
                file[f"s{n:02}/resolutions"] = np.ones((1, 3))
                file[f"t00003/s{n:02}/0/cells"] = data.view(np.int16)
    setups = "".join(
        f"<ViewSetup><id>{n}</id><voxelSize><unit>µm</unit><size>0.25 0.5 2</size></voxelSize>"
        f"<attributes><channel>{c}</channel><tile>{tile}</tile></attributes></ViewSetup>"
        for n, (tile, c) in views.items()
    )
    names = "".join(f"<Channel><id>{c}</id><name>{'CYR'[c]}</name></Channel>" for c in range(3))
    (folder / "a.xml").write_text(
        '<?xml version="1.0" encoding="UTF-8"?><SpimData><BasePath>.</BasePath>'
        f'<SequenceDescription><ImageLoader format="bdv.{kind}"><{kind}>a.{kind}</{kind}>'
        f'</ImageLoader><ViewSetups>{setups}<Attributes name="channel">{names}</Attributes>'
        '</ViewSetups><Timepoints type="range"><first>3</first><last>3</last></Timepoints>'
        "</SequenceDescription></SpimData>",
        "cp1252",  # as on Windows, whatever it declares
    )
    return folder / "a.xml"
