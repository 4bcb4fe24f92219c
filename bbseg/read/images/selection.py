"""Choosing a scene, a time point, channels and a region, or saying which flag would."""

import math
from collections.abc import Sequence

from bbseg.config import Span
from bbseg.errors import BbsegError
from bbseg.grid import Region, Shape
from bbseg.read.images.image import Image

_USUAL_ARRAY_NAMES = ("raw", "image", "data")
_MOST_LISTED = 12
_TILES = " If they are tiles of one specimen, stitch them first, as with BigStitcher."


def listing(names: Sequence[str]) -> str:
    shown = [f"{number}: {name}" for number, name in enumerate(names[:_MOST_LISTED])]
    return "; ".join(shown + ["…"] * (len(names) > _MOST_LISTED))


def outlines(images: Sequence[Image]) -> list[str]:
    return [f"{image.name} ({image.outline()})".strip() for image in images]


def usual_scene(images: Sequence[Image]) -> int | None:
    """The only scene that can be read, or the only array whose name marks it as the raw data."""
    usual = [number for number, image in enumerate(images) if not image.refusal] or [0]
    if len(usual) > 1:
        usual = [
            n for n in usual if images[n].name.rpartition("/")[2].lower() in _USUAL_ARRAY_NAMES
        ]
    return usual[0] if len(usual) == 1 else None


def choose_scene(
    images: Sequence[Image], scene: int | str | None, source: str
) -> tuple[Image, tuple[str, ...]]:
    """The image to read, and a note if bbseg made the choice."""
    found = (
        f"{source} holds {len(images)} image{'s' * (len(images) > 1)}: {listing(outlines(images))}."
    )
    number = usual_scene(images) if scene is None else _find(scene, [i.name for i in images])
    if number is None:
        problem = "" if scene is None else f"--scene {scene} does not pick one image. "
        timed = dict(zip(images[0].axes, images[0].shape, strict=True)).get("T", 1) > 1
        also = ", and one of its time points (T), as in --time 0" * timed
        tiles = _TILES * ("position " in images[0].name)
        raise BbsegError(
            f"{problem}{found} Choose one by number or name, as in --scene 0{also}.{tiles}"
        )
    if images[number].refusal:
        raise BbsegError(images[number].refusal)
    note = f"{found} Reading {images[number].name}; choose another with --scene."
    return images[number], (note,) if scene is None and len(images) > 1 else ()


def choose_time(image: Image, axes: str, time: int | None, source: str) -> int:
    count = dict(zip(axes, image.shape, strict=True)).get("T", 1)
    if (time is None and count == 1) or (time is not None and time < count):
        return time or 0
    found = f"{source} is {image.outline()}, with {count} time point{'s' * (count > 1)}"
    remedy = f"Choose one with --time 0{f' to {count - 1}' * (count > 1)}"
    if count > 1:
        # Then what passes for slices must be the channels, or else the time points.
        swap = str.maketrans("TZ", "ZT" if {"C", "S"} & set(axes) else "ZC", "-")
        remedy += f"; if they are slices, use --axes {axes.translate(swap)}"
    raise BbsegError(
        f"{'' if time is None else f'There is no time point {time}: '}{found}. {remedy}."
    )


def channel_names(image: Image, axes: str) -> list[str]:
    """A distinct name for every channel; the samples of an RGB pixel count as channels."""
    lengths = dict(zip(axes, image.shape, strict=True))
    count = math.prod(lengths.get(letter, 1) for letter in "CS")
    names = [name.strip() for name in image.channel_names]
    if len(names) != count:
        rgb = lengths.get("S") == count == 3
        names = ["red", "green", "blue"] if rgb else [""] * count
    return [
        name if name and names.count(name) == 1 else f"{name or 'channel'} {number}"
        for number, name in enumerate(names)
    ]


def usual_channels(image: Image, count: int) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """All but the counterstains, and a note on those."""
    signal = tuple(c for c in range(count) if c not in image.reference_channels)
    if len(signal) in (0, count):
        return tuple(range(count)), ()
    left_out = ", ".join(map(str, image.reference_channels))
    return signal, (f"Leaving out channel {left_out}, the reference stain; --channels can add it.",)


def choose_channels(
    names: Sequence[str], chosen: Sequence[int | str], source: str
) -> tuple[int, ...]:
    numbers: list[int] = []
    for channel in chosen:
        number = _find(channel, names)
        if number is None:
            raise BbsegError(
                f"{source} has no channel {channel!r}. Give --channels numbers or names from: "
                f"{listing(names)}."
            )
        numbers.append(number)
    if not numbers or len(set(numbers)) < len(numbers):
        raise BbsegError("--channels must list at least one channel, and none twice.")
    return tuple(numbers)


def _find(wanted: int | str, names: Sequence[str]) -> int | None:
    """A number, else a name. Channels named by wavelength, such as 488, arrive as numbers."""
    if isinstance(wanted, int) and wanted < len(names):
        return wanted
    text = str(wanted).strip("/")
    exact = [n for n, name in enumerate(names) if name == text]
    loose = [n for n, name in enumerate(names) if f"/{name}".lower().endswith(f"/{text}".lower())]
    matches = exact or loose
    return matches[0] if len(matches) == 1 else None


def choose_region(shape: Shape, roi: Sequence[Span] | None) -> Region:
    region = []
    for axis, length, (start, stop) in zip("zyx", shape, roi or [(None, None)] * 3, strict=True):
        side = slice(start or 0, length if stop is None else stop)
        if not side.start < side.stop <= length:
            raise BbsegError(
                f"--roi asks for {axis} {side.start}:{side.stop}, which is empty or outside the "
                f"stack. The whole stack is {','.join(f'0:{n}' for n in shape)} (z, y, x)."
            )
        region.append(side)
    return tuple(region)
