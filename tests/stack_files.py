"""A small stack, ways to save it, and the check that it was read back."""

import pickle
import struct

import numpy as np
import tifffile
import zarr

from bbseg.config import Input
from bbseg.io.stack import open_stack

STACK = np.random.default_rng(0).integers(0, 4096, (3, 17, 37, 41), dtype=np.uint16)
ZCYX = STACK.swapaxes(0, 1)
WHOLE = (slice(None),) * 3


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


def write_lif(path):
    """STACK as Leica stores it, with steps of -2, 0.5 and 0.5 µm."""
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
        for number, axis, step in ((1, 3, 5e-7), (2, 2, 5e-7), (3, 0, -2e-6))
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children>'
        f'<Element Name="Series001"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
        f"<Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
        f'<Memory Size="{data.nbytes}" MemoryBlockID="MemBlock_1"/></Element>'
        "</Children></Element></LMSDataContainerHeader>"
    )
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 34, 0x2A, data.nbytes, 0x2A, 10)
    path.write_bytes(header + block + "MemBlock_1".encode("utf-16-le") + data.tobytes())
    return path
