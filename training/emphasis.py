"""What the quality network must not get wrong, though it is rare among all pieces."""

import numpy as np
from teacher import Cases

from bbseg.graph.neurons.piece_evidence import LARGE_VOXELS

# Large pieces are the labels that a user looks at, and to drop one loses a whole neuron.
LARGE_WEIGHT = 4
# Debris of half that size is a vessel if it is this grey in three channels or more. Otherwise it
# weighs nothing: it is a halo, or nothing tells it from a trunk.
VESSEL_GREYNESS, VESSEL_WEIGHT = 0.45, 15
# A large piece is a tangle if less of it is one neuron. One that passes for a neuron misleads most.
TANGLE_PURITY, TANGLE_WEIGHT = 0.4, 3


def emphasised(cases: Cases) -> Cases:
    """The quality network's cases, with more weight on large pieces, vessels and tangles."""
    column = dict(zip(cases.names, cases.values.T.astype("f4"), strict=True))
    size, (neurite, _, _, purity) = np.exp(column["voxels"]) / LARGE_VOXELS, cases.targets.T
    grey = (column["greyness"] > VESSEL_GREYNESS) & (column["stack_channels"] > np.log(2.5))
    large = LARGE_WEIGHT * np.where(purity < TANGLE_PURITY, TANGLE_WEIGHT, 1)
    factors = np.select(
        [(neurite < 0.5) & (size > 0.5), size > 0.9], [VESSEL_WEIGHT * grey, large], 1
    )
    return cases._replace(weights=cases.weights * factors.astype("f4"))
