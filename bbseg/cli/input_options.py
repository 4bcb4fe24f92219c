"""The flags that say which part of an input to read, and how."""

from dataclasses import dataclass
from typing import Any

from cyclopts import Parameter

from bbseg.cli.options import numbers
from bbseg.errors import BbsegError


@Parameter(name="*", group="Input")
@dataclass(frozen=True, kw_only=True)
class InputFlags:
    axes: str | None = None
    """Order of the file's axes, such as ZCYX, if it records none or a wrong one."""
    voxel_size: str | None = None
    """Voxel size as Z,Y,X in µm, in place of the file's."""
    channels: str | None = None
    """Channels to use, by number from 0 or by name, such as 0,1,3."""
    time: int | None = None
    """Time point, from 0, in a file with several."""
    scene: str | None = None
    """Scene, tile or array, by number from 0 or by name, in a file with several; or all."""
    roi: str | None = None
    """Part to read, as Z0:Z1,Y0:Y1,X0:X1 in voxels; an omitted bound is the stack's edge."""

    def values(self) -> dict[str, Any]:
        """Those that were given, for `config.Input`."""
        values: dict[str, Any] = {"axes": self.axes, "time": self.time}
        if self.voxel_size is not None:
            values["voxel_size_um"] = numbers(self.voxel_size, "--voxel-size", 3, float)
        if self.channels is not None:
            values["channels"] = tuple(map(_number_or_name, self.channels.split(",")))
        if self.scene is not None:
            values["scene"] = _number_or_name(self.scene)
        if self.roi is not None:
            values["roi"] = _spans(self.roi)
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
