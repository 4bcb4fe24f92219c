"""The OME-Zarr 0.5 metadata of a result."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bbseg.files.folder import Folder
from bbseg.grid import Geometry, level_factors
from bbseg.store.header import group
from bbseg.store.layout import Store

LABELS = ("neurons", "supervoxels")
CHANNEL_COLOURS = ("FF0000", "00FF00", "0000FF", "FF00FF", "00FFFF", "FFFF00")


def neuron_colours(ids: ArrayLike) -> np.ndarray:
    """An (n, 3) uint8 colour for each id, the same in every result; black for background."""
    numbers = np.asarray(ids, dtype=np.int64).reshape(-1, 1)
    # Steps of the golden ratio keep any run of ids far apart in hue. Those that come closest
    # are a Fibonacci number apart, and then differ in shade.
    hue = (numbers - 1) * (math.sqrt(5) - 1) / 2 % 1
    shades = np.array([(0.9, 1.0), (0.45, 1.0), (1.0, 0.7)])
    saturation, value = shades[(numbers[:, 0] - 1) // 5 % 3].T[..., None]
    sector = (np.array([5, 3, 1]) + 6 * hue) % 6
    rgb = value * (1 - saturation * np.clip(np.minimum(sector, 4 - sector), 0, 1))
    return np.rint(255 * rgb * (numbers != 0)).astype(np.uint8)


def write_group(folder: Folder, attributes: dict[str, Any]) -> None:
    folder.write_json("zarr.json", group(attributes))


def groups(store: Store, ids: ArrayLike) -> dict[str, dict[str, Any]]:
    """The attributes of each group below the root, with a colour for each of the neurons `ids`."""
    neurons = np.setdiff1d(np.asarray(ids, dtype=np.int64), [0])
    pairs = zip(neurons.tolist(), neuron_colours(neurons).tolist(), strict=True)
    colours = [{"label-value": neuron, "rgba": [*rgb, 255]} for neuron, rgb in pairs]
    return {
        "bbseg": {},
        "labels/neurons": label_group(store, "neurons", {"colors": colours} if colours else {}),
        "labels/supervoxels": label_group(store, "supervoxels", {}),
        "labels": {"ome": {"version": "0.5", "labels": list(LABELS)}},
    }


def write_label_colours(store: Store, ids: ArrayLike) -> None:
    write_group(store.root / "labels/neurons", groups(store, ids)["labels/neurons"])


def show_labels(store: Store, neuron_ids: ArrayLike) -> None:
    """Write the metadata without which no viewer finds the labels."""
    for path, attributes in groups(store, neuron_ids).items():
        write_group(store.root / path, attributes)


def hide_labels(root: Folder) -> None:
    root.remove("labels/zarr.json")
    for name in LABELS:
        root.remove(f"labels/{name}/zarr.json")


def image_metadata(geometry: Geometry, windows: Sequence[dict[str, float]]) -> dict[str, Any]:
    """The root's `ome` attribute. `windows` has min, max, start and end for each channel."""
    channels = [
        {
            "label": name,
            "color": CHANNEL_COLOURS[c % len(CHANNEL_COLOURS)] if len(windows) > 1 else "FFFFFF",
            "window": window,
            "active": True,
        }
        for c, (name, window) in enumerate(zip(geometry.channel_names, windows, strict=True))
    ]
    return {
        "version": "0.5",
        "multiscales": [multiscale(geometry, "image")],
        "omero": {"channels": channels, "rdefs": {"model": "color"}},
    }


def label_group(store: Store, name: str, display: dict[str, Any]) -> dict[str, Any]:
    ome = {
        "version": "0.5",
        "multiscales": [multiscale(store.geometry, name)],
        "image-label": display | ({"source": {"image": "../../"}} if store.copied else {}),
    }
    return {"ome": ome}


def multiscale(geometry: Geometry, name: str) -> dict[str, Any]:
    method = "mean" if name == "image" else "commonest non-zero label"
    channel = [{"name": "c", "type": "channel"}] if name == "image" else []
    space = [{"name": axis, "type": "space", "unit": "micrometer"} for axis in "zyx"]
    size_um = np.array(geometry.voxel_size_um, dtype=float)
    datasets = []
    for level, factors in enumerate(level_factors(geometry)):
        scale = size_um * factors
        centre = np.array(geometry.origin_um) + (scale - size_um) / 2
        transforms = [
            {"type": "scale", "scale": [1.0] * len(channel) + scale.tolist()},
            {"type": "translation", "translation": [0.0] * len(channel) + centre.tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transforms})
    return {"name": name, "axes": channel + space, "datasets": datasets, "type": method}
