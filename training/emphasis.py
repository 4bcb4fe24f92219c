"""What the quality network must not get wrong, though it is rare among its cases."""

import numpy as np
from teacher import Cases

from bbseg.neurons.piece_evidence import LARGE_VOXELS

# Large pieces are the labels that a user looks at, and to drop one loses a whole neuron.
LARGE_WEIGHT = 4
# Debris of half that size is a vessel if it is this grey in three channels or more, and glowing
# tissue if it nowhere has this contrast. Otherwise it weighs nothing: it is a halo, or nothing
# tells it from a trunk.
VESSEL_GREYNESS, VESSEL_WEIGHT, GLOW_CONTRAST = 0.45, 15, 2.7
# Glowing tissue counts from this share of that size already.
GLOW_SIZE = 0.25
# A large piece is a tangle if less of it is one neuron. One that passes for a neuron misleads most.
TANGLE_PURITY, TANGLE_WEIGHT = 0.4, 3


def emphasised(cases: Cases) -> Cases:
    column = dict(zip(cases.names, cases.values.T, strict=True))
    size, (neurite, _, _, purity) = np.exp(column["voxels"]) / LARGE_VOXELS, cases.targets.T
    grey = (column["greyness"] > VESSEL_GREYNESS) & (column["stack_channels"] > np.log(2.5))
    large = LARGE_WEIGHT * np.where(purity < TANGLE_PURITY, TANGLE_WEIGHT, 1)
    glow = column["clearest"] < np.log(GLOW_CONTRAST)
    # A grey body that passed for a soma weighs no more than a true one.
    vessel = grey & (column["somata"] < 0.5)
    debris = np.select([vessel | glow, grey], [VESSEL_WEIGHT, LARGE_WEIGHT], 0)
    factors = np.select(
        [(neurite < 0.5) & (size > np.where(glow, GLOW_SIZE, 0.5)), size > 0.9], [debris, large], 1
    )
    return cases._replace(weights=cases.weights * factors.astype("f4"))
