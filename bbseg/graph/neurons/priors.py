"""What real tissue shows and the simulator does not, as log odds that add to the networks'."""

import numpy as np

from bbseg.graph.neurons.network import Evidence

# The hue of a real neuron stays within this distance of its mean. Beyond it, a piece that lies
# against another is a neighbour in its glare, though in simulations it is mostly a blend. Each
# e-fold counts so much against a join, and less if the piece is under the second of these sizes.
DRIFT, UNLIKE, UNLIKE_VOXELS = 0.2, 6.0, (7, 400)
# Where this share of the dyes are off, colours come from a few codes, however rare one seems. A
# piece of these sizes then has so much against a join for which no link speaks.
CODED, UNLINKED, UNLINKED_VOXELS = (0.3, 0.45), 2.0, (200, 1500)
# Real arbors have more texture than simulated ones, which the network takes for seams. So beyond
# a few links across a seam, each e-fold of them counts so much for the whole.
FEW_LINKS, HOLDING = 4.5, 0.4


def prior(network: str, evidence: Evidence) -> np.ndarray | float:
    """For each case of this network; 0 unless it judges pairs of pieces."""
    if "mean_hue" not in evidence:
        return 0.0

    def size(voxels: tuple[int, int]) -> np.ndarray:
        return np.asarray(np.interp(evidence["a_voxels"], np.log(voxels), (0, 1)))

    odds = -UNLIKE * size(UNLIKE_VOXELS) * np.clip(evidence["mean_hue"] - np.log(DRIFT), 0, 1)
    if network in ("unite", "part"):
        coded = np.interp(evidence["stack_dark_dyes"], CODED, (0, 1))
        odds -= UNLINKED * coded * size(UNLINKED_VOXELS) * (evidence["odds"] < 0)
    if network == "part":
        odds += HOLDING * np.clip(evidence["count"] - np.log(FEW_LINKS), 0, None)
    return np.asarray(odds)
