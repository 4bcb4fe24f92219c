"""Truth and result side by side, after the paper's figure 3."""

import io
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from bbseg.simulation.scoring import Scores
from bbseg.store.ome import neuron_colours

SOFTWARE = "bbseg demo"
CELL, GAP, TITLE = 197, 6, 40  # pixels
PAPER, INK = "#16181d", "#e8eaed"
GAMMA = 2.2
NO_NEURON = (150, 150, 150)

Panel = tuple[str, np.ndarray]


def compare(image: np.ndarray, truth: np.ndarray, labels: np.ndarray, scores: Scores) -> bytes:
    """A PNG of the `truth` above and the `labels` below: the whole stack, then each neuron.

    A label's own panel has the colours of the true neurons, so that a wrong merge shows.
    """
    true_colours = neuron_colours(np.arange(truth.max() + 1))
    true_colours[0] = NO_NEURON
    as_neuron = np.zeros(labels.max() + 1, truth.dtype)
    above, below = [], []
    for match in scores.matches:
        own = (labels == match.label) & (labels != 0)
        above.append((f"{match.neuron}", _view(truth == match.neuron, truth, true_colours)))
        below.append((f"F1 {match.f1:.2f}", _view(own, truth, true_colours)))
        as_neuron[match.label] = match.neuron
    busiest = np.count_nonzero(truth, axis=(1, 2)).argmax()
    above.append(("a slice of the input", _pseudo_colour(image[:, busiest])))
    matched = as_neuron[labels]
    below.append(("stray labels", _view((labels != 0) & (matched == 0), truth, true_colours)))

    columns = 2 + -(-len(above) // 2)
    band = TITLE + 2 * CELL + GAP
    size = (GAP + columns * (CELL + GAP), 2 * band + GAP)
    figure = Figure(figsize=(size[0] / 100, size[1] / 100), dpi=100, facecolor=PAPER)
    note = f"{scores.neurons} simulated neurons in {len(image)} channels"
    _band(figure, 0, "Truth", note, _view(truth != 0, truth, true_colours), above)
    note = (
        f"{scores.labels} labels, adjusted Rand index {scores.ari:.2f}, mean F1 {scores.f1:.2f}; "
        "small panels are coloured by the true neuron"
    )
    _band(figure, band, "bbseg", note, _view(labels != 0, matched, true_colours), below)
    return _png(figure)


def _view(mask: np.ndarray, neurons: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """The masked voxels seen from above, in their neurons' colours, darker with depth."""
    seen, depth = mask.any(axis=0), mask.argmax(axis=0)
    if not seen.any():
        return np.zeros((*seen.shape, 3), np.uint8)
    near, far = np.quantile(depth[seen], [0.1, 0.95])
    nearness = 1 - ((depth - near) / max(far - near, 1)).clip(0, 1)
    # Lighter where there is more of it, so that a neurite looks round.
    thickness = np.minimum(mask.sum(axis=0) / 3, 1)
    shade = (0.6 + 0.4 * nearness) * np.sqrt(thickness)
    front = np.take_along_axis(neurons, depth[None], axis=0)[0]
    return (colours[front] * shade[..., None]).astype(np.uint8)


def _pseudo_colour(plane: np.ndarray) -> np.ndarray:
    """A (c, y, x) slice with its channels spread around the colour wheel."""
    angles = 2 * np.pi * (np.arange(len(plane))[:, None] / len(plane) - np.arange(3) / 3)
    rgb = np.tensordot(plane, np.cos(angles).clip(0), axes=(0, 0))
    return (255 * (rgb / max(np.quantile(rgb, 0.99), 1)).clip(0, 1)).astype(np.uint8)


def _band(
    figure: Figure, top: int, title: str, note: str, whole: np.ndarray, panels: list[Panel]
) -> None:
    width, height = figure.bbox.size

    def write(x: int, y: int, text: str, **style: Any) -> None:
        figure.text(x / width, 1 - y / height, text, color=INK, **style)

    def show(x: int, y: int, side: int, rgb: np.ndarray) -> None:
        axes = figure.add_axes((x / width, 1 - (y + side) / height, side / width, side / height))
        # Averaging light, not its gamma-coded value, keeps thin neurites bright when shrunk.
        planes = [Image.fromarray((plane / np.float32(255)) ** GAMMA) for plane in rgb.T]
        shrunk = np.array([plane.resize((side, side), Image.Resampling.BOX) for plane in planes])
        axes.imshow(shrunk.T.clip(0, 1) ** (1 / GAMMA), interpolation="nearest")
        axes.set_axis_off()

    write(GAP + 2, top + 29, title, size=16, weight="bold")
    write(GAP + 92, top + 29, note, size=13, alpha=0.75)
    show(GAP, top + TITLE, 2 * CELL + GAP, whole)
    for place, (name, rgb) in enumerate(panels):
        row, column = divmod(place, -(-len(panels) // 2))
        x, y = GAP + (2 + column) * (CELL + GAP), top + TITLE + row * (CELL + GAP)
        show(x, y, CELL, rgb)
        write(x + 4, y + 16, name, size=11, bbox={"facecolor": PAPER, "linewidth": 0, "pad": 3})


def _png(figure: Figure) -> bytes:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    info, buffer = PngInfo(), io.BytesIO()
    info.add_text("Software", SOFTWARE)
    picture.quantize(256, Image.Quantize.FASTOCTREE).save(
        buffer, "PNG", optimize=True, pnginfo=info
    )
    return buffer.getvalue()
