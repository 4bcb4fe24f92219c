"""One neuron's voxels and the light they give, as a sparse table."""

import numpy as np

from bbseg.grid import Shape
from bbseg.io.folder import Table
from bbseg.io.swc import Tree
from bbseg.jit import compiled
from bbseg.simulation import arbors
from bbseg.simulation.scene import WALKS, Neuron, stream
from bbseg.simulation.settings import Simulation

FILLING_SCALE_UM = 3.0
BEAD_SCALE_UM = 0.9
DRIFT_SCALE_UM = 25.0
CYTOPLASM = 0.08  # brightness inside a membrane-labelled neuron, against its surface


def draw(neuron: Neuron, settings: Simulation) -> Table:
    """Columns `voxel` (n, 3), `neuron`, `centre` (on the centre line) and `light` (n, C)."""
    rng = stream(settings, WALKS, neuron.label)
    size_um = np.array(settings.voxel_size_um)
    flat, depth_um, centre = rasterise(neuron.tree, settings.shape, size_um)
    voxel = np.stack(np.unravel_index(flat, settings.shape), axis=1).astype(np.int32)

    anchored = rng.random(len(flat)) < settings.anchored
    light = settings.colour_step * rng.standard_normal((len(flat), settings.channels), np.float32)
    _walk(flat, voxel, np.array(settings.shape), anchored, light)
    light += neuron.colour
    if microscope := settings.microscope:
        filling = arbors.smooth_field(rng, voxel * size_um, FILLING_SCALE_UM)
        light = light.clip(0) * np.exp(microscope.uneven * filling)[:, None]
        if microscope.beads:
            beads = arbors.smooth_field(rng, voxel * size_um, BEAD_SCALE_UM)
            light *= np.exp(microscope.beads * beads)[:, None]
        for dye in light.T if microscope.hue_drift else ():
            scales = (DRIFT_SCALE_UM, FILLING_SCALE_UM)
            far, near = (arbors.smooth_field(rng, voxel * size_um, scale) for scale in scales)
            dye *= np.exp(microscope.hue_drift * (0.9 * far + 0.44 * near))
        if microscope.membrane_um:
            light[depth_um > microscope.membrane_um] *= CYTOPLASM
    label = np.full(len(flat), neuron.label, np.uint32)
    return {"voxel": voxel, "neuron": label, "centre": centre, "light": light}


def rasterise(
    tree: Tree, shape: Shape, size_um: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A tree's sorted flat indices, their depth below its surface, and which are centre line.

    The centre line always belongs, so that a neurite thinner than a voxel stays connected.
    """
    # Short tubes fill most of their bounding boxes; much shorter than wide, they only overlap.
    step_um = max(6 * size_um.min(), tree.radii.min())
    tree = arbors.subdivided(tree, step_um)
    above = arbors.parents_or_self(tree)
    ends = np.stack([tree.points, tree.points[above]], axis=1).astype(float)
    radii = np.stack([tree.radii, np.minimum(tree.radii[above], 2 * tree.radii)], 1).astype(float)
    reach = radii.max(axis=1, keepdims=True)
    low = np.floor((ends.min(axis=1) - reach) / size_um).clip(0, shape).astype(np.int64)
    high = (np.ceil((ends.max(axis=1) + reach) / size_um) + 1).clip(0, shape).astype(np.int64)
    boxes = (high - low).prod(axis=1)
    seen = boxes > 0
    flat, depth = np.empty(boxes.sum(), np.int64), np.empty(boxes.sum(), np.float32)
    count = _fill_tubes(
        ends[seen], radii[seen], low[seen], high[seen], size_um, np.array(shape), flat, depth
    )

    along = np.linspace(0, 1, round(2 * step_um / size_um.min()) + 1)[:, None, None]
    line = np.rint((along * ends[seen, 0] + (1 - along) * ends[seen, 1]) / size_um).reshape(-1, 3)
    line = line[((line >= 0) & (line < shape)).all(axis=1)].astype(np.int64)
    line_flat = np.ravel_multi_index(tuple(line.T), shape)

    voxels, row = np.unique(np.concatenate([flat[:count], line_flat]), return_inverse=True)
    deepest, centre = np.zeros(len(voxels), np.float32), np.zeros(len(voxels), bool)
    np.maximum.at(deepest, row[:count], depth[:count])
    centre[row[count:]] = True
    return voxels, deepest, centre


@compiled()
def _fill_tubes(
    ends: np.ndarray,
    radii: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    size_um: np.ndarray,
    shape: np.ndarray,
    flat: np.ndarray,
    depth: np.ndarray,
) -> int:
    """Write the voxels of each round-ended tube to `flat` and `depth`; return how many."""
    count = 0
    for i in range(len(ends)):
        az = ends[i, 1, 0] - ends[i, 0, 0]
        ay = ends[i, 1, 1] - ends[i, 0, 1]
        ax = ends[i, 1, 2] - ends[i, 0, 2]
        squared_length = az * az + ay * ay + ax * ax + 1e-12
        for z in range(low[i, 0], high[i, 0]):
            pz = z * size_um[0] - ends[i, 0, 0]
            for y in range(low[i, 1], high[i, 1]):
                py = y * size_um[1] - ends[i, 0, 1]
                for x in range(low[i, 2], high[i, 2]):
                    px = x * size_um[2] - ends[i, 0, 2]
                    t = min(max((pz * az + py * ay + px * ax) / squared_length, 0.0), 1.0)
                    off = np.sqrt((pz - t * az) ** 2 + (py - t * ay) ** 2 + (px - t * ax) ** 2)
                    below = radii[i, 0] + t * (radii[i, 1] - radii[i, 0]) - off
                    if below >= 0:
                        flat[count] = (z * shape[1] + y) * shape[2] + x
                        depth[count] = below
                        count += 1
    return count


@compiled()
def _walk(
    flat: np.ndarray, voxel: np.ndarray, shape: np.ndarray, anchored: np.ndarray, steps: np.ndarray
) -> None:
    """Turn `steps` into the paper's random walk, breadth first over each connected piece.

    A voxel takes the mean of its neighbours that have a colour already, plus its step.
    Anchored voxels, and the first of each piece, stay at 0.
    """
    count, channels = steps.shape
    done = anchored.copy()
    queued = np.zeros(count, np.bool_)
    queue = np.empty(count, np.int64)
    total = np.zeros(channels, np.float32)
    head = tail = 0
    for first in range(count):
        if queued[first]:
            continue
        queue[tail], queued[first] = first, True
        tail += 1
        while head < tail:
            here = queue[head]
            head += 1
            z, y, x = voxel[here, 0], voxel[here, 1], voxel[here, 2]
            known = 0
            total[:] = 0
            for plane in range(max(z - 1, 0), min(z + 2, shape[0])):
                for row in range(max(y - 1, 0), min(y + 2, shape[1])):
                    start = (plane * shape[1] + row) * shape[2]
                    other = _first_at_least(flat, start + max(x - 1, 0))
                    while other < count and flat[other] < start + min(x + 2, shape[2]):
                        known += done[other]
                        if done[other] and not anchored[other]:
                            for c in range(channels):
                                total[c] += steps[other, c]
                        if not queued[other]:
                            queue[tail], queued[other] = other, True
                            tail += 1
                        other += 1
            stays = anchored[here] or here == first
            for c in range(channels):
                steps[here, c] = 0 if stays else steps[here, c] + total[c] / known
            done[here] = True


@compiled()
def _first_at_least(ordered: np.ndarray, value: int) -> int:
    """`np.searchsorted`, which takes numba several times as long to compile."""
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) // 2
        if ordered[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low
