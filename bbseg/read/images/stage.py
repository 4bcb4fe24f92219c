"""Stage positions, whose axes may be mirrored, swapped or turned against the image's."""

import numpy as np
from numpy.typing import ArrayLike

from bbseg.read.images.image import Sizes


def on_image_axes(position_um: Sizes, to_stage: ArrayLike) -> Sizes:
    """A (z, y, x) position, such that a scan's tiles lie side by side as in the tissue.

    `to_stage` has a row for the stage's x and one for its y, which begin with what a step along the
    image's x and y adds to them. Its scale does not matter. It is all zeros if it was not measured.
    """
    steps = np.reshape(np.array(to_stage, float), (2, -1))[:, :2]
    if not abs(np.linalg.det(steps)) > 0:
        return position_um
    z, y, x = (length or 0.0 for length in position_um)
    x, y = (np.linalg.solve(steps / np.linalg.norm(steps, axis=0), [x, y]) + 0.0).tolist()
    return z, y, x
