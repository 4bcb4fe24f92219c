"""How much of the light in a place can be one neuron's."""

import numpy as np

from bbseg.kernels.groups import count_of, sums

# A channel may fall short of its share by so much of the amount, since hue is unsteady, and by so
# many deviations of the noise.
HUE_SLACK, NOISE_SLACK = 0.1, 1.0
# A channel with under this share of the strongest may be a neighbour's tint, and sets no limit.
MAIN = 0.5


def unit(colours: np.ndarray) -> np.ndarray:
    """(n, c) colours scaled to length 1. One without light is grey."""
    colours = colours.clip(0) + np.float32(1e-6)
    return np.asarray(colours / np.linalg.norm(colours, axis=-1, keepdims=True), np.float32)


def patch_colours(patches: np.ndarray, light: np.ndarray) -> np.ndarray:
    """The unit colour of each of the numbered `patches`, given their voxels' (n, c) `light`.

    No voxel counts as brighter than its patch's mean, or a crossing neuron would tint it.
    """
    brightness = light.sum(axis=1) + 1e-6
    mean = np.bincount(patches, brightness) / np.bincount(patches)
    weights = np.minimum(mean[patches] / brightness, 1)
    return unit(sums(patches, light * weights[:, None], count_of(patches)))


def own_light(light: np.ndarray, colour: np.ndarray) -> np.ndarray:
    """The amount of the unit `colour` in `light`. Both have their channels last.

    Another neuron adds to some channels, so the channel with least to spare sets the limit.
    """
    along = np.einsum("...c,...c->...", light, colour)
    if light.shape[-1] == 1:
        return np.asarray(along)
    main = colour >= MAIN * colour.max(axis=-1, keepdims=True)
    own, needed = along.copy(), ((colour - HUE_SLACK) * main).clip(1e-6)
    for channel in range(light.shape[-1]):
        np.minimum(own, (light[..., channel] + NOISE_SLACK) / needed[..., channel], out=own)
    return np.asarray(own)
