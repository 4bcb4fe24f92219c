"""Voxel sizes, origins and channel names, wherever the dialects of TIFF put them."""

from typing import Any, NamedTuple

from bbseg.read.images.image import NO_ORIGIN, Sizes
from bbseg.read.images.stage import on_image_axes
from bbseg.read.text.rows import as_number
from bbseg.read.units import length_um


class Calibration(NamedTuple):
    """Fields of an `Image`."""

    voxel_size_um: Sizes
    channel_names: tuple[str, ...]
    origin_um: Sizes = NO_ORIGIN
    origin_voxels: Sizes = NO_ORIGIN


def merged(*sources: Calibration) -> dict[str, Any]:
    """Each value from the first source that has it."""
    sizes = zip(*(source.voxel_size_um for source in sources), strict=True)
    placed = next((s for s in sources if any((*s.origin_um, *s.origin_voxels))), sources[0])
    return placed._asdict() | {
        "voxel_size_um": tuple(next(filter(None, values), None) for values in sizes),
        "channel_names": next((s.channel_names for s in sources if any(s.channel_names)), ()),
    }


def from_tags(tiff: Any, page: Any) -> Calibration:
    if tiff.is_lsm:
        lsm = tiff.lsm_metadata
        names = lsm.get("ChannelColors", {}).get("ColorNames", ())
        sizes, origin = (
            tuple(length_um(lsm.get(f"{key}{a}"), "m") for a in "ZYX")
            for key in ("VoxelSize", "Origin")
        )
        return Calibration(sizes, tuple(names), origin)
    imagej = tiff.imagej_metadata or {}
    unit = imagej.get("unit", {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit))
    lateral = [
        length_um(ratio[1] / ratio[0], imagej.get(key, unit)) if ratio and ratio[0] else None
        for tag, key in (("YResolution", "yunit"), ("XResolution", "unit"))
        for ratio in [page.tags.valueof(tag)]
    ]
    # ImageJ leaves out a spacing of 1.
    has_slices = imagej.get("images", 1) > imagej.get("channels", 1) * imagej.get("frames", 1)
    spacing = imagej.get("spacing", 1 if has_slices and "unit" in imagej else None)
    depth = length_um(spacing, imagej.get("zunit", unit))
    # ImageJ says at which pixel its coordinates are 0; TIFF's own tags, where the picture lies.
    corner = [-_number(imagej.get(f"{a}origin")) or _position(page, a.upper()) for a in "zyx"]
    return Calibration((depth, *lateral), _imagej_channel_names(imagej), NO_ORIGIN, tuple(corner))


def _number(value: Any) -> float:
    return float(value) if isinstance(value, int | float) else 0.0


def _position(page: Any, axis: str) -> float:
    place, density = (page.tags.valueof(f"{axis}{tag}") for tag in ("Position", "Resolution"))
    known = axis != "Z" and all(isinstance(r, tuple) and r[1:2] > (0,) for r in (place, density))
    return place[0] / place[1] * density[0] / density[1] if known else 0.0


def _imagej_channel_names(imagej: dict[str, Any]) -> tuple[str, ...]:
    """Slice labels are channel names if every slice repeats them."""
    labels, channels = list(imagej.get("Labels", ())), imagej.get("channels", 1)
    names = labels[:channels]
    repeated = channels > 1 and labels == names * (len(labels) // channels)
    return tuple(names) if repeated else ()


def from_ome(pixels: Any) -> Calibration:
    """From the element Pixels of OME-XML."""
    sizes = tuple(
        length_um(pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "µm"))
        for a in "ZYX"
    )
    channels = pixels.findall("{*}Channel")
    names = tuple(channel.get("Name") or channel.get("Fluor", "") for channel in channels)
    planes = pixels.findall("{*}Plane")
    first: Any = min(
        planes, key=lambda plane: [int(plane.get(f"The{a}", 0)) for a in "ZTC"], default={}
    )
    # Unlike a size, a position without a unit is in a "reference frame" of unknown scale.
    origin = (length_um(first.get(f"Position{a}"), first.get(f"Position{a}Unit")) for a in "ZYX")
    return Calibration(sizes, names, tuple(origin))


def from_micromanager(summary: dict[str, Any], page: Any = None) -> Calibration:
    """From the summary of an acquisition, and the notes that each of its pages carries."""
    notes = page.tags.valueof("MicroManagerMetadata") if page is not None else None
    notes = notes if isinstance(notes, dict) else {}
    lateral = summary.get("PixelSize_um") or notes.get("PixelSizeUm")
    sizes = (length_um(size, "um") or None for size in (summary.get("z-step_um"), lateral, lateral))
    origin = tuple(length_um(notes.get(f"{axis}PositionUm"), "um") for axis in "ZYX")
    affine = str(notes.get("PixelSizeAffine") or summary.get("PixelSizeAffine")).split(";")
    if len(affine) == 6:
        origin = on_image_axes(origin, list(map(as_number, affine)))
    return Calibration(tuple(sizes), tuple(summary.get("ChNames", ())), origin)
