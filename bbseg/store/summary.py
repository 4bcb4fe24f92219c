"""From a row per supervoxel to a row per neuron, by way of totals that add up over parts."""

import numpy as np

from bbseg.kernels.columns import Columns, chosen

ADDED = ("voxels", "supervoxels", "light", "trust", "share")
NOWHERE = 2**62


def totals(supervoxels: Columns) -> Columns:
    """A row for each neuron among these supervoxels."""
    table = chosen(supervoxels, supervoxels["neuron"] > 0)
    voxels = table["voxels"].astype(np.int64)
    filled = voxels > 0
    return _by_neuron(
        {
            "neuron": table["neuron"].astype(np.int64),
            "voxels": voxels,
            "supervoxels": filled.astype(np.int64),
            "light": table["colour"] * voxels[:, None],
            "trust": table["confidence"] * voxels,
            "share": table["share"] * filled.astype(float),
            "start": np.where(filled[:, None], table["start"].astype(np.int64), NOWHERE),
            "stop": table["stop"].astype(np.int64),
        }
    )


def summarise(totalled: Columns) -> Columns:
    """From `totals`, a row for each neuron that has voxels, in order of id.

    Colour and confidence are means over voxels; `start` and `stop` bound the neuron. A `fragment`
    seems to hold under half of a true neuron.
    """
    table = _by_neuron(totalled)
    table = chosen(table, table["voxels"] > 0)
    return table | {
        "colour": table["light"] / table["voxels"][:, None],
        "confidence": table["trust"] / table["voxels"],
        "fragment": table["share"] < 0.5,
    }


def _by_neuron(table: Columns) -> Columns:
    order = np.argsort(table["neuron"], kind="stable")
    neurons, firsts = np.unique(table["neuron"][order], return_index=True)
    ways = dict.fromkeys(ADDED, np.add) | {"start": np.minimum, "stop": np.maximum}
    return {"neuron": neurons} | {
        n: way.reduceat(table[n][order], firsts) for n, way in ways.items()
    }
