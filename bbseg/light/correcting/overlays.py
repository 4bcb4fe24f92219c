"""Finding a scale bar that is burnt into an image. Unlike light, it has no noise and no blur."""

import numpy as np
from scipy import ndimage

# In pixels of the projection: a bar is at least so long, and so many times as long as it is thick.
SHORTEST, SLENDER = 16, 3
FILLED = 0.9  # the share of its box
# Its lettering lies within so many of its thicknesses, and half its length.
LETTERING = 12


def find_bars(views: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 2, 2) corners of boxes around bars and their lettering, and their (n, c) values.

    `views` are the (c, y, x) maxima along "z", and the (c, z, x) maxima along "y".
    """
    planes, boxes, inks = np.nan_to_num(views["z"], posinf=0, neginf=0), [], []
    light = planes.sum(axis=0, dtype=float)
    light -= np.median(light)
    flat = np.zeros(light.shape, bool)
    for sides in ((1, SHORTEST - 1), (SHORTEST - 1, 1)):
        even = ndimage.maximum_filter(light, sides) == ndimage.minimum_filter(light, sides)
        flat |= ndimage.maximum_filter(even & (light > 0), sides)
    # In a drawing, everything is flat.
    labels = ndimage.label(flat & (flat.sum() < np.count_nonzero(light > 0) / 2))[0]
    for box in ndimage.find_objects(labels):
        (thick, long), value = sorted(light[box].shape), np.median(light[box])
        if long < max(SHORTEST, SLENDER * thick) or np.mean(light[box] == value) < FILLED:
            continue
        start, stop = np.array([(side.start, side.stop) for side in box]).T
        around = light[*map(slice, (start - 1).clip(0), stop + 1)]
        ink = planes[:, *box][:, light[box] == value][:, 0]
        slices = np.count_nonzero((views["y"][:, :, box[1]] >= ink[:, None, None]).all(axis=(0, 2)))
        rim = around[around != value]
        sharp = (
            len(rim) and np.quantile(rim, 0.75) < value / 2 and value > np.quantile(light, 0.99) / 2
        )
        if sharp and slices in (1, views["y"].shape[1]):
            reach = LETTERING * thick + long // 2
            boxes.append(((start - reach).clip(0), stop + reach))
            inks.append(ink)
    return np.array(boxes, int).reshape(-1, 2, 2), np.reshape(inks, (-1, len(planes)))
