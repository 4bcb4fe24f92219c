"""Each neuron's tree, as a transparent picture that lies over its light."""

from dataclasses import replace

import numpy as np
from PIL import Image, ImageDraw

from bbseg.output.report.pictures import Panel, image_url
from bbseg.trees.trees import Skeleton, points_along

PIXELS = 320
LEAST_RING_PIXELS = 4
CLEAR, CABLE, BRIDGE = range(3)
PALETTE = (0, 0, 0, 255, 255, 255, 255, 64, 48)


def overlay(tree: Skeleton, panel: Panel, origin_um: tuple[float, ...]) -> str:
    """The data URL of a picture with the same frame as `panel`."""
    scale = PIXELS / panel.side_um
    flat = (tree.points - origin_um - (0, *panel.corner_um)) * (0, scale, scale)
    pixels = np.full((PIXELS, PIXELS), CLEAR, np.uint8)
    for ink, parents in ((CABLE, tree.parents), (BRIDGE, np.where(tree.bridged, tree.parents, -1))):
        points, lengths = points_along(replace(tree, points=flat, parents=parents), 0.5)
        points = np.floor(points[lengths > 0, 1:]).astype(int)
        pixels[*points[((points >= 0) & (points < PIXELS)).all(axis=1)].T] = ink
    image = Image.fromarray(pixels)
    image.putpalette(PALETTE)
    image.info["transparency"] = CLEAR
    radius = max(tree.radii[0] * scale * tree.soma, LEAST_RING_PIXELS)
    centre = flat[0, :0:-1]
    ImageDraw.Draw(image).ellipse([*centre - radius, *centre + radius], outline=CABLE)
    return image_url(image, "png")
