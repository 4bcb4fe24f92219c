"""Voxel sizes and channel names, wherever the dialects of TIFF put them."""

from typing import Any

from bbseg.io.readers.image import Sizes
from bbseg.io.units import length_um

Calibration = tuple[Sizes, tuple[str, ...]]


def merged(*sources: Calibration) -> Calibration:
    """Each value from the first source that has it."""
    sizes = (
        next(filter(None, values), None) for values in zip(*(s for s, _ in sources), strict=True)
    )
    return tuple(sizes), next((names for _, names in sources if any(names)), ())


def from_tags(tiff: Any, page: Any) -> Calibration:
    if tiff.is_lsm:
        lsm = tiff.lsm_metadata
        names = lsm.get("ChannelColors", {}).get("ColorNames", ())
        return tuple(length_um(lsm[f"VoxelSize{a}"], "m") for a in "ZYX"), tuple(names)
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
    return (depth, *lateral), _imagej_channel_names(imagej)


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
    return sizes, tuple(channel.get("Name") or channel.get("Fluor", "") for channel in channels)


def from_micromanager(summary: dict[str, Any], page: Any = None) -> Calibration:
    """From the summary of an acquisition, and the notes that each of its pages carries."""
    notes = page.tags.valueof("MicroManagerMetadata") if page is not None else None
    lateral = summary.get("PixelSize_um") or (isinstance(notes, dict) and notes.get("PixelSizeUm"))
    sizes = (summary.get("z-step_um"), lateral, lateral)
    return tuple(length_um(size, "um") or None for size in sizes), tuple(summary.get("ChNames", ()))
