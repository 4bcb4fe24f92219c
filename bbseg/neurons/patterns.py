"""Two patterns in the evidence on a join that are too narrow for a network to find by itself."""

import numpy as np

from bbseg.neurons.network import Evidence

# A pattern is a product. Each column's factor rises from 0 at its first bound to 1 at its second.
PATTERNS: dict[str, dict[str, np.ndarray | tuple[float, float]]] = {
    # One neurite of one colour, in a stack that shows no second cell of that colour.
    "unbroken": {
        "likely_contact": np.log((10, 50)),  # voxel faces
        "odds": (0, 1.5),
        "hue": np.log((0.165, 0.08)),
        "hue_over_spread": np.log((2.5, 1.35)),
        "somata_of_its_colour": (1.6, 1.1),
        "held": np.log((0.02, 0.15)),  # the pair's share of the stack
    },
    # Two large pieces that no sure link ties, among many neurons whose colours repeat.
    "lookalikes": {
        "small_voxels": np.log((1000, 3000)),
        "odds": (2.5, 1),
        "held": np.log((0.08, 0.03)),
        "stack_somata_repeat": (0.7, 0.9),
    },
}


def patterns_in(evidence: Evidence) -> Evidence:
    """For each of PATTERNS, an (m,) column from 0 to 1: how well each of m pairs fits it."""
    somata = evidence["large_somata"] + evidence["large_other_somata"]
    columns, found = evidence | {"somata_of_its_colour": somata}, {}
    for name, factors in PATTERNS.items():
        fit: np.ndarray | float = 1.0
        for column, (none, full) in factors.items():
            fit = fit * np.clip((columns[column] - none) / (full - none), 0, 1)
        found[name] = fit
    return found
