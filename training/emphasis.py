"""What the networks must not get wrong, though it is rare among their cases."""

import numpy as np
from teacher import Cases

from bbseg.graph.neurons.piece_evidence import LARGE_VOXELS

# Large pieces are the labels that a user looks at, and to drop one loses a whole neuron.
LARGE_WEIGHT = 4
# Debris of half that size is a vessel if it is this grey in three channels or more, and glowing
# tissue if it nowhere has this contrast. Otherwise it weighs nothing: it is a halo, or nothing
# tells it from a trunk.
VESSEL_GREYNESS, VESSEL_WEIGHT, GLOW_CONTRAST = 0.45, 15, 2.7
# A large piece is a tangle if less of it is one neuron. One that passes for a neuron misleads most.
TANGLE_PURITY, TANGLE_WEIGHT = 0.4, 3
# A real brain has far more neurons of each colour than any scene. So a wrong join of two large
# pieces costs up to so many times as much, as their share of the stack falls between these.
CROWDED_COST, CROWDED_SHARES = 1.7, (0.03, 0.08)


def emphasised(name: str, cases: Cases) -> Cases:
    """The cases for the last fit of the network `name`."""
    column = dict(zip(cases.names, cases.values.T, strict=True))
    if name == "join":
        return _against_wrong_joins(cases, column)
    return _towards_large_pieces(cases, column) if name == "quality" else cases


def _against_wrong_joins(cases: Cases, column: dict[str, np.ndarray]) -> Cases:
    large = np.interp(np.exp(column["small_voxels"]), (LARGE_VOXELS / 3, LARGE_VOXELS), (0, 1))
    crowded = np.interp(np.exp(column["held"]), CROWDED_SHARES, (1, 0))
    right = cases.targets[:, 0]
    costs = (right + (1 - right) * CROWDED_COST ** (large * crowded)).astype("f4")
    return cases._replace(targets=cases.targets / costs[:, None])


def _towards_large_pieces(cases: Cases, column: dict[str, np.ndarray]) -> Cases:
    size, (neurite, _, _, purity) = np.exp(column["voxels"]) / LARGE_VOXELS, cases.targets.T
    grey = (column["greyness"] > VESSEL_GREYNESS) & (column["stack_channels"] > np.log(2.5))
    large = LARGE_WEIGHT * np.where(purity < TANGLE_PURITY, TANGLE_WEIGHT, 1)
    glow = column["clearest"] < np.log(GLOW_CONTRAST)
    # A grey body that passed for a soma weighs no more than a true one.
    vessel = grey & (column["somata"] < 0.5)
    debris = np.select([vessel | glow, grey], [VESSEL_WEIGHT, LARGE_WEIGHT], 0)
    factors = np.select([(neurite < 0.5) & (size > 0.5), size > 0.9], [debris, large], 1)
    return cases._replace(weights=cases.weights * factors.astype("f4"))
