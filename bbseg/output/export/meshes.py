"""A closed surface for each neuron: made block by block, welded, smoothed and written as PLY."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.sparse import csr_array
from skimage.measure import marching_cubes

from bbseg.grid import Block, Geometry
from bbseg.kernels.columns import Columns, rows_by_group
from bbseg.store.layout import Store
from bbseg.store.masks import voxels_of
from bbseg.trees.batches import Shares, gathered
from bbseg.workers.runner import Runner

BATCH_VOXELS = 2**23  # bounds the triangles that are held in memory at once
# A neuron's bounding box is mostly empty, so only the tiles that it touches are searched, stacked
# on one another. With no more at once, float32 coordinates stay exact enough.
TILE, TILES_AT_ONCE = 8, 4096
# Under a half, so that voxels which share only an edge are joined, and never by a toss.
LEVEL = 0.45
# Taubin's smoothing eases the voxel staircase. A step that swells follows each that shrinks.
SMOOTHING_STEPS = (0.5, -0.53) * 4


def meshes(runner: Runner, store: Store, neurons: np.ndarray) -> Iterator[tuple[int, bytes]]:
    """Each of `neurons` with a PLY file, in µm in the whole stack's frame, in no fixed order."""
    in_block = partial(_surfaces, store=store)
    for batch in gathered(runner, store, neurons, "surfaces", in_block, 1, BATCH_VOXELS):
        yield from runner.map("meshes", _mesh, batch, store.geometry)


def _surfaces(block: Block, neurons: np.ndarray, store: Store) -> dict[int, Columns]:
    """A block has the cubes whose first corner is a voxel of its own, or lies before the stack."""
    shape = store.geometry.shape
    box = Block(0, block.start, block.grown(1, shape).stop)
    voxels, owners = voxels_of(store, neurons, box, shared=False)
    first = np.where(np.equal(block.start, 0), -1, block.start)
    voxels, found = voxels + box.start - first, {}
    for neuron, rows in rows_by_group(owners).items():
        corners = np.concatenate(
            [np.empty((0, 3, 3), np.int32), *_triangles(voxels[rows], block.stop - first)]
        )
        corners = np.moveaxis(corners + 2 * (first + 1), 2, 0)
        found[neuron] = {"corners": np.ravel_multi_index(tuple(corners), _lattice(shape))}
    return found


def _lattice(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Vertices lie on a grid of half voxels, which starts a voxel before the stack."""
    return tuple(2 * side + 3 for side in shape)


def _triangles(voxels: np.ndarray, last: np.ndarray) -> Iterator[np.ndarray]:
    """(m, 3, 3) corners in half voxels, around (n, 3) `voxels`, in the cubes from 0 to `last`."""
    homes, places = np.divmod(voxels, TILE)
    # A tile has the first plane of the next one too.
    copies = [
        (homes[rows] - back, places[rows] + TILE * back)
        for back in map(np.array, itertools.product((0, 1), repeat=3))
        for rows in [((places == 0) & (homes > 0))[:, back > 0].all(axis=1)]
    ]
    homes, places = map(np.concatenate, zip(*copies, strict=True))
    counts = tuple(homes.max(axis=0) + 1)
    tiles, tile = np.unique(np.ravel_multi_index(tuple(homes.T), counts), return_inverse=True)
    starts = TILE * np.column_stack(np.unravel_index(tiles, counts)).astype(np.int32)
    for pile, rows in rows_by_group(tile // TILES_AT_ONCE).items():
        corners = starts[pile * TILES_AT_ONCE :][:TILES_AT_ONCE]
        volume = np.zeros((len(corners), *[TILE + 1] * 3), np.float32)
        volume[tile[rows] % TILES_AT_ONCE, *places[rows].T] = 1
        # A cube is searched if its last corner is wanted. None may lie between two tiles.
        steps = np.arange(TILE + 1)
        z, y, x = (steps > 0) & (steps <= (last - corners).T[..., None])
        wanted = z[:, :, None, None] & y[:, None, :, None] & x[:, None, None, :]
        volume, wanted = (each.reshape(-1, TILE + 1, TILE + 1) for each in (volume, wanted))
        try:
            vertices, faces, *_ = marching_cubes(volume, LEVEL, mask=wanted)
        except (RuntimeError, ValueError):  # its ways to say that there is no surface
            continue
        vertices = np.rint(2 * vertices).astype(np.int32)
        home, vertices[:, 0] = np.divmod(vertices[:, 0], 2 * (TILE + 1))
        yield (vertices + 2 * corners[home])[faces]


def _mesh(item: Shares, geometry: Geometry) -> tuple[int, bytes]:
    neuron, shares = item
    shares = sorted(
        shares, key=lambda share: share["corners"][:1].tolist()
    )  # they come in any order
    keys, faces = np.unique(np.concatenate([s["corners"] for s in shares]), return_inverse=True)
    faces = faces.reshape(-1, 3)
    points = np.column_stack(np.unravel_index(keys, _lattice(geometry.shape))) / 2 - 1
    ends = faces.ravel(), faces[:, [1, 2, 0]].ravel()
    neighbours = csr_array((1 / np.bincount(ends[0])[ends[0]], ends), shape=(len(keys),) * 2)
    for step in SMOOTHING_STEPS:
        points += step * (neighbours @ points - points)
    return neuron, _ply(neuron, points * geometry.voxel_size_um + geometry.origin_um, faces)


def _ply(neuron: int, points: np.ndarray, faces: np.ndarray) -> bytes:
    """`points` are (z, y, x). Written as (x, y, z), the faces of marching cubes look outwards."""
    header = (
        "ply",
        "format binary_little_endian 1.0",
        f"comment Neuron {neuron}, segmented by bbseg. Units: micrometres (um)",
        f"element vertex {len(points)}",
        *(f"property float {axis}" for axis in "xyz"),
        f"element face {len(faces)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    )
    rows = np.empty(len(faces), [("count", "u1"), ("corners", "<i4", 3)])
    rows["count"], rows["corners"] = 3, faces
    return "\n".join(header).encode() + points[:, ::-1].astype("<f4").tobytes() + rows.tobytes()
