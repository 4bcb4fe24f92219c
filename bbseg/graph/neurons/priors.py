"""Where real tissue differs from the simulator, as log odds that add to the networks'.

Each was set on real stacks, and on simulations with real shapes. A pair of values is a ramp: the
term is absent at one end and has its full weight at the other.
"""

import numpy as np

from bbseg.graph.neurons.network import Evidence

# The voxels of the smaller piece.
SMALL, LARGE = (7, 400), (200, 1500)


def prior(network: str, evidence: Evidence) -> np.ndarray | float:
    """For each case of this network; 0 unless it judges pairs of pieces."""
    return sum((term(evidence) for term in TERMS.get(network, ())), 0.0)


def _ramp(logarithm: np.ndarray | float, ends: tuple[float, float]) -> np.ndarray:
    low, high = np.log(ends)
    return np.asarray(np.clip((logarithm - low) / (high - low), 0, 1))


def _glare(evidence: Evidence) -> np.ndarray:
    """A real neuron's hue stays within 0.2 of its mean. A piece of another hue that lies against
    it is a neighbour in its glare, though in simulations it is mostly a blend."""
    return -6 * _ramp(evidence["a_voxels"], SMALL) * _ramp(evidence["mean_hue"], (0.2, 0.55))


def _texture(evidence: Evidence) -> np.ndarray:
    """Real tissue has a texture in each dye's own colour, which is faint beside its neurons."""
    contrast = evidence["a_contrast"]
    faint = _ramp(contrast, (2.5, 1.6)) * _ramp(evidence["b_contrast"] - contrast, (1.6, 3.3))
    return -3 * _ramp(evidence["a_voxels"], (20, 90)) * faint


def _codes(evidence: Evidence) -> np.ndarray:
    """Where many dyes are off, colours come from a few codes, however rare one seems. So pieces
    that lie apart need one hue. Unless the field is a small window they need a likely link too,
    and more so with three dyes, whose 7 codes repeat e^1.5 times as often as the 31 of five."""
    coded = _ramp(np.log(evidence["stack_dark_dyes"] + 1e-3), (0.3, 0.45))
    apart = np.clip(evidence["gap"] - 1.5, 0, 1)  # from 4 to 12 voxel sides
    whole = _ramp(evidence["stack_cut_by_field"], (0.15, 0.05))
    few = _ramp(evidence["stack_channels"], (5, 3))
    unlike, size = _ramp(evidence["mean_hue"], (0.06, 0.165)), evidence["a_voxels"]
    far = _ramp(size, LARGE) * apart * (4 * unlike + 1.5 * few * whole)
    unlinked = _ramp(size, SMALL) * whole * np.clip(-evidence["odds"], 0, 4)
    return np.asarray(-coded * (far + unlinked))


def _own_colours(evidence: Evidence) -> np.ndarray:
    """Where few dyes are off, a rare colour is a better reason than it is in simulations."""
    graded = _ramp(np.log(evidence["stack_dark_dyes"] + 1e-3), (0.22, 0.16))
    rare = (evidence["touch_odds"] < 0) * _ramp(evidence["rest"], (6, 2.5))
    return np.asarray(1.5 * _ramp(evidence["a_voxels"], LARGE) * graded * rare)


def _one_colour(evidence: Evidence) -> np.ndarray:
    """Where the stack has one colour, only continuity is left, and real ones show few neurons."""
    alike = _ramp(evidence["stack_repeats"], (0.75, 0.95))
    return 4 * alike * _ramp(evidence["contact"], (2, 50))


def _holding(evidence: Evidence) -> np.ndarray:
    """Real arbors are more uneven than simulated ones, but a true seam has few links across it."""
    return 0.4 * np.clip(evidence["count"] - np.log(4.5), 0, None)


TERMS = {
    "grow": (_glare,),
    "join": (_glare, _texture),
    "unite": (_glare, _texture, _codes, _own_colours, _one_colour),
    "part": (_glare, _codes, _own_colours, _one_colour, _holding),
}
