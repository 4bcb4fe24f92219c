"""From a row per supervoxel to a row per neuron, by way of totals that add up over parts."""

import numpy as np

from bbseg.kernels.columns import Columns, chosen

ADDED = ("voxels", "supervoxels", "light", "trust", "share", "pure", "body")
NOWHERE = 2**62
# What a label can be, and the names of one and of several.
KINDS = {
    "neuron": ("neuron", "neurons"),
    "cell body": ("cell body alone", "cell bodies alone"),
    "tangle": ("bundle or tangle", "bundles or tangles"),
    "fragment": ("loose fragment", "loose fragments"),
}
# A label is a tangle if less of it is one neuron.
LEAST_PURITY = 0.6
# A ball fills half of its box. A soma that fills this much of its label's has no arbor.
BARE_BODY = 0.08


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
            "pure": table["purity"] * voxels,
            "body": table["soma"] * voxels,
            "start": np.where(filled[:, None], table["start"].astype(np.int64), NOWHERE),
            "stop": table["stop"].astype(np.int64),
        }
    )


def summarise(totalled: Columns) -> Columns:
    """From `totals`, a row for each neuron that has voxels, in order of id.

    Colour and confidence are means over voxels; `start` and `stop` bound the neuron. A `fragment`
    seems to hold under half of a true neuron. The `kind` is a key of KINDS.
    """
    table = _by_neuron(totalled)
    table = chosen(table, table["voxels"] > 0)
    bare = table["body"] > BARE_BODY * (table["stop"] - table["start"]).prod(axis=1, dtype=float)
    bare |= table["body"] == table["voxels"]
    tangled, fragment = table["pure"] < LEAST_PURITY * table["voxels"], table["share"] < 0.5
    return table | {
        "kind": np.select([bare, tangled, fragment], list(KINDS)[1:], "neuron"),
        "colour": table["light"] / table["voxels"][:, None],
        "confidence": table["trust"] / table["voxels"],
        "fragment": fragment,
    }


def counted(kinds: np.ndarray) -> str:
    """Such as "0 neurons, 1 bundle or tangle and 3 loose fragments"."""
    counts = {kind: np.count_nonzero(kinds == kind) for kind in KINDS}
    *first, last = (
        f"{n:,} {KINDS[k][int(n != 1)]}" for k, n in counts.items() if n or k == "neuron"
    )
    return f"{', '.join(first)} and {last}" if first else last


def _by_neuron(table: Columns) -> Columns:
    order = np.argsort(table["neuron"], kind="stable")
    neurons, firsts = np.unique(table["neuron"][order], return_index=True)
    ways = dict.fromkeys(ADDED, np.add) | {"start": np.minimum, "stop": np.maximum}
    return {"neuron": neurons} | {
        n: way.reduceat(table[n][order], firsts) for n, way in ways.items()
    }
