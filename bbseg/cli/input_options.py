"""The flags that say which part of an input to read, and how."""

from typing import Annotated, Any

from cyclopts import Parameter

from bbseg.cli.options import numbers
from bbseg.errors import BbsegError


def _flag(text: str) -> Parameter:
    return Parameter(help=text, group="Input")


Axes = Annotated[
    str | None, _flag("Order of the file's axes, such as ZCYX, if it records none or a wrong one.")
]
VoxelSize = Annotated[str | None, _flag("Voxel size as Z,Y,X in µm, in place of the file's.")]
Channels = Annotated[
    str | None, _flag("Channels to use, by number from 0 or by name, such as 0,1,3.")
]
Time = Annotated[int | None, _flag("Time point, from 0, in a file with several.")]
Scene = Annotated[
    str | None, _flag("Scene, tile or array, by number from 0 or by name, in a file with several.")
]
Roi = Annotated[
    str | None,
    _flag("Part to read, as Z0:Z1,Y0:Y1,X0:X1 in voxels; an omitted bound is the stack's edge."),
]


def input_values(
    axes: str | None,
    voxel_size: str | None,
    channels: str | None,
    time: int | None,
    scene: str | None,
    roi: str | None,
) -> dict[str, Any]:
    """The flags that were given, as values for `config.Input`."""
    values: dict[str, Any] = {"axes": axes, "time": time}
    if voxel_size is not None:
        values["voxel_size_um"] = numbers(voxel_size, "--voxel-size", 3, float)
    if channels is not None:
        values["channels"] = tuple(map(_number_or_name, channels.split(",")))
    if scene is not None:
        values["scene"] = _number_or_name(scene)
    if roi is not None:
        values["roi"] = _spans(roi)
    return {name: value for name, value in values.items() if value is not None}


def _number_or_name(text: str) -> int | str:
    return int(text) if text.strip().isdecimal() else text.strip()


def _spans(roi: str) -> tuple[tuple[int | None, ...], ...]:
    spans = [span.split(":") for span in roi.replace(" ", "").split(",")]
    whole_numbers = all(bound.isdecimal() for span in spans for bound in span if bound)
    if list(map(len, spans)) != [2, 2, 2] or not whole_numbers:
        raise BbsegError(
            f"--roi takes Z0:Z1,Y0:Y1,X0:X1 in voxels, such as 0:40,100:356,: (found {roi!r})."
        )
    return tuple(tuple(int(bound) if bound else None for bound in span) for span in spans)
