"""A description of an input, even of one that needs more flags before it can be segmented."""

import math
from collections.abc import Iterable
from typing import Any

from rich.filesize import decimal

from bbseg.config import Input
from bbseg.read.images import files, find_images, selection
from bbseg.read.images.axes import AmbiguousAxesError
from bbseg.read.stack import Stack, select_stack


def survey(source: str, settings: Input) -> tuple[list[tuple[str, str]], list[str], Stack | None]:
    """Labelled facts, notes, and the stack that they describe (None if its axes are ambiguous)."""
    name, images = files.absolute(source), find_images(source)
    facts, notes = [("input", name), ("scenes", str(len(images)))], []
    if len(images) > 1:
        facts += [(f"  {n}", scene) for n, scene in enumerate(selection.outlines(images))]
    first: dict[str, Any] = {"time": settings.time or 0}
    if settings.scene is None and selection.usual_scene(images) is None:
        first["scene"] = next(n for n, image in enumerate(images) if not image.refusal)
        notes.append(f"Showing scene {first['scene']}. To segment, choose one with --scene.")
    shown = settings.model_copy(update=first)
    try:
        stack = select_stack(images, shown, name)
    except AmbiguousAxesError as error:
        image, _ = selection.choose_scene(images, shown.scene, name)
        facts += [("axes", image.axes), ("shape", _by(image.shape)), ("type", image.dtype.name)]
        return facts, [*notes, str(error)], None
    lengths = dict(zip(stack.view.axes, stack.view.image.shape, strict=True))
    stored = {axis: n for axis, n in lengths.items() if n > 1 or axis in "YX"}
    if "T" in stored and settings.time is None:
        notes.append("Showing time point 0. To segment, choose one with --time.")
    size = decimal(math.prod(stack.shape) * stack.dtype.itemsize)
    channels = zip(stack.view.channels, stack.channel_names, strict=True)
    facts += [
        ("time points", str(stored.get("T", 1))),
        ("axes", f"{''.join(stored)} ({_by(stored.values())})"),
        ("shape", f"{_by(stack.shape)} (c, z, y, x), {size}"),
        ("type", stack.dtype.name),
        ("voxel size", f"{_by(f'{s:.4g}' for s in stack.voxel_size_um)} µm (z, y, x)"),
        ("channels", "; ".join(f"{number}: {label}" for number, label in channels)),
    ]
    if any(stack.origin_um):
        facts.append(("origin", f"{', '.join(f'{o:.6g}' for o in stack.origin_um)} µm (z, y, x)"))
    return facts, [*notes, *stack.warnings], stack


def _by(values: Iterable[object]) -> str:
    return " × ".join(map(str, values))
