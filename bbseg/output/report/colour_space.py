"""Where neurons and their supervoxels lie in a plane through colour space."""

from typing import Any

import numpy as np

from bbseg.files.folder import Table
from bbseg.kernels.columns import chosen, stacked
from bbseg.light.projections import palette, to_bytes
from bbseg.output.report.pictures import label_colours
from bbseg.store.layout import Store

MOST_DOTS = 2000
SIDE, MARGIN = 600, 40


def colour_space(store: Store, neurons: Table) -> dict[str, Any]:
    """Marks in a square of `SIDE`: the neurons, their largest supervoxels, and the channels.

    The plane is that of the first two principal components of the supervoxels' hues. One channel
    has no hue, so there it is brightness against size.
    """
    names, parts = store.geometry.channel_names, store.supervoxels().each_of(neurons["neuron"])
    dots = _largest(stacked(map(_largest, parts)))
    colours = np.concatenate([neurons["colour"], dots["colour"]])
    if len(names) == 1:
        voxels = np.concatenate([neurons["voxels"], dots["voxels"]])
        plane = np.column_stack([colours[:, 0], -np.log(voxels)])
        plane = (plane - plane.min(axis=0)) / np.maximum(np.ptp(plane, axis=0), 1e-9)
        directions = np.empty((0, 2))
    else:
        hues = colours / np.maximum(np.linalg.norm(colours, axis=1, keepdims=True), 1e-12)
        hues -= hues.mean(axis=0)
        directions = np.linalg.eigh(hues.T @ hues)[1][:, :-3:-1]
        plane = hues @ directions
    plane -= (plane.min(axis=0) + plane.max(axis=0)) / 2
    at = (SIDE / 2 + plane / max(np.abs(plane).max(), 1e-9) * (SIDE / 2 - MARGIN)).round(1)
    owners = np.concatenate([neurons["neuron"], dots["neuron"]])
    # Clones are told by colour, so a cell body is drawn in its own.
    rgb = neurons["colour"].clip(0) @ palette(len(names))
    seen = to_bytes(rgb / rgb.max(axis=1, keepdims=True).clip(1e-12))
    fills = list(label_colours(owners))
    for row in np.flatnonzero(neurons["kind"] == "cell body"):
        fills[row] = f"#{seen[row].tobytes().hex()}"
    marks = list(zip(owners.tolist(), fills, *at.T.tolist(), strict=True))
    bodies = set(neurons["neuron"][neurons["kind"] == "cell body"].tolist())
    longest = np.linalg.norm(directions, axis=1).max(initial=1e-9)
    ends = (SIDE / 2 + directions / longest * (SIDE / 2 - MARGIN)).round(1)
    return {
        "side": SIDE,
        "neurons": marks[: len(neurons["neuron"])],
        "dots": [mark for mark in marks[len(neurons["neuron"]) :] if mark[0] not in bodies],
        "channels": list(zip(names, *ends.T.tolist(), strict=False)),
    }


def _largest(rows: Table) -> Table:
    count = min(MOST_DOTS, np.count_nonzero(rows["voxels"]))
    return chosen(rows, np.argsort(-rows["voxels"].astype(np.int64), kind="stable")[:count])
