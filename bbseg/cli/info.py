"""`bbseg info`."""

import math
from typing import TYPE_CHECKING

from bbseg.cli.input_options import InputFlags
from bbseg.cli.options import Switch

if TYPE_CHECKING:
    from bbseg.light.check import Quality


def info(
    input: str,
    /,
    *,
    check: Switch = False,
    flags: InputFlags | None = None,
) -> None:
    """Describe a stack as bbseg reads it.

    Parameters
    ----------
    input
        A file, folder, quoted glob pattern or URL.
    check
        Also measure each channel's noise, saturation, shift and correlation, and give advice.
    """
    from bbseg.config import Input
    from bbseg.read.description import survey
    from bbseg.read.text.settings_file import validated

    values = (flags or InputFlags()).values()
    facts, notes, stack = survey(input, validated(Input, values, "The input flags"))
    _print_table([[label, value] for label, value in facts], align="<")
    for note in notes:
        print(f"Note: {note}")
    if check and stack is None:
        print("Note: --check needs the axes; give them with --axes.")
    elif check and stack is not None:
        from bbseg.light.check import assess

        _print_quality(
            assess(stack.read, stack.shape, stack.dtype, stack.channel_names, stack.voxel_size_um)
        )


def _print_quality(quality: "Quality") -> None:
    heads = ["background", "noise", "signal-to-noise", "saturation", "shift z, y, x", "z a slice"]
    rows = [
        [
            channel.name,
            f"{channel.background:.5g}",
            f"{channel.noise:.4g}",
            f"{channel.signal_to_noise:.1f}",
            f"{channel.saturation:.1%}",
            *_shift_cells(channel.shift_voxels),
        ]
        for channel in quality.channels
    ]
    print()
    _print_table([["channel", *heads], *rows], align=">")
    names = [channel.name for channel in quality.channels]
    pairs = zip(names, quality.correlation, strict=True)
    rows = [[name, *(f"{value:z.2f}" for value in row)] for name, row in pairs]
    print()
    _print_table([["correlation", *names], *rows], align=">")
    print()
    for line in quality.advice or ["none; the sampled tiles show no problem."]:
        print(f"Advice: {line}")


def _shift_cells(shift: tuple[float, ...]) -> list[str]:
    if math.isnan(shift[0]):
        return ["not measured", ""]
    return [", ".join(f"{voxels:+z.2f}" for voxels in shift[:3]), f"{shift[3]:+z.4f}"]


def _print_table(rows: list[list[str]], align: str) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for label, *cells in rows:
        rest = (f"{cell:{align}{width}}" for cell, width in zip(cells, widths[1:], strict=True))
        print("  ".join([label.ljust(widths[0]), *rest]).rstrip())
