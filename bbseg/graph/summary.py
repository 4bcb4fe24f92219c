"""From a row per supervoxel to a row per neuron."""

from collections.abc import Iterable

import numpy as np

from bbseg.errors import BbsegError

Columns = dict[str, np.ndarray]


def summarise(supervoxels: Columns) -> Columns:
    """A row for each neuron that has voxels, in order of id.

    Colour and confidence are means over voxels; `start` and `stop` bound the neuron. A `fragment`
    seems to hold under half of a true neuron. Format 1 has no `share`, and so no fragments.
    """
    rows = np.flatnonzero((supervoxels["neuron"] > 0) & (supervoxels["voxels"] > 0))
    rows = rows[np.argsort(supervoxels["neuron"][rows], kind="stable")]
    ids, firsts, counts = np.unique(
        supervoxels["neuron"][rows], return_index=True, return_counts=True
    )
    sizes = supervoxels["voxels"][rows].astype(np.int64)
    voxels = np.add.reduceat(sizes, firsts)
    colours = supervoxels["colour"][rows] * sizes[:, None]
    shares = supervoxels["share"][rows] if "share" in supervoxels else np.ones(len(rows))
    return {
        "neuron": ids.astype(np.int64),
        "voxels": voxels,
        "supervoxels": counts,
        "colour": np.add.reduceat(colours, firsts) / voxels[:, None],
        "confidence": np.add.reduceat(supervoxels["confidence"][rows] * sizes, firsts) / voxels,
        "fragment": np.add.reduceat(shares, firsts) < 0.5,
        "start": np.minimum.reduceat(supervoxels["start"][rows], firsts).astype(np.int64),
        "stop": np.maximum.reduceat(supervoxels["stop"][rows], firsts).astype(np.int64),
    }


def check_neurons(supervoxels: Columns, wanted: Iterable[int] | None) -> np.ndarray:
    """The ids in `wanted`, or all if it is None, in order. An unknown id is refused."""
    ids = np.unique(supervoxels["neuron"][supervoxels["voxels"] > 0]).astype(np.int64)
    ids = ids[ids > 0]
    if wanted is None:
        return ids
    chosen = set(wanted)
    if unknown := chosen - set(ids.tolist()):
        held = f"{len(ids)}, with ids from {ids[0]} to {ids[-1]}" if len(ids) else "none"
        raise BbsegError(
            f"There is no neuron {', '.join(map(str, sorted(unknown)))}. The result has {held}; "
            "its report.html lists them."
        )
    return np.array(sorted(chosen), np.int64)
