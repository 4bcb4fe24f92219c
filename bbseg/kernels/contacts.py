"""Which labels touch or nearly touch."""

import numpy as np

from bbseg.jit import compiled
from bbseg.kernels.groups import count_of
from bbseg.kernels.neighbours import Cloud


def relative_sides(voxel_size_um: np.ndarray) -> np.ndarray:
    """A voxel's sides over that of a cube of its volume: the unit of lengths on the graph."""
    return np.asarray(voxel_size_um / np.cbrt(voxel_size_um.prod()))


def steps_within(reach_voxels: float, voxel_size_um: np.ndarray) -> np.ndarray:
    """The 26 neighbours, and all voxels within reach as measured in cubes of a voxel's volume."""
    sides = relative_sides(voxel_size_um)
    most = np.floor(reach_voxels / sides).clip(1, 4).astype(int)
    steps = np.array(list(np.ndindex(*(2 * most + 1)))) - most
    near = np.linalg.norm(steps * sides, axis=1) <= reach_voxels + 1e-6
    return np.asarray(steps[steps.any(axis=1) & (near | (np.abs(steps).max(axis=1) == 1))])


def contacts(
    cloud: Cloud, labels: np.ndarray, light: np.ndarray, sources: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The labels that each source voxel's label meets within `steps`.

    `labels` (from 0), `light` and the flags `sources` have an entry for each voxel of the `cloud`.
    Returns the (m, 2) pairs, the source's label first, and two whole numbers for each: how many
    of their voxel pairs are 26-neighbours, and the sum over those of the dimmer one's light.
    """
    rows = np.flatnonzero(sources)
    rows = rows[np.argsort(labels[rows], kind="stable")]
    touching = (np.abs(steps).max(axis=1) == 1).astype(np.int64)
    whole = np.rint(light).astype(np.int64)
    found = _contacts(cloud, labels.astype(np.int32), whole, count_of(labels), rows, touching)
    found = found[np.argsort(found[:, 0] << 32 | found[:, 1])]
    return found[:, :2], found[:, 2:]


@compiled()
def _contacts(
    cloud: Cloud,
    labels: np.ndarray,
    light: np.ndarray,
    count: int,
    rows: np.ndarray,
    touching: np.ndarray,
) -> np.ndarray:
    # Rows come label by label, so a pair is new if its slot dates from an earlier label.
    slot = np.full(count, -1)
    found = np.empty((16 * count + len(touching), 4), np.int64)
    used, foreign = 0, np.empty(len(touching) + 1, np.uintp)
    for row in rows:
        if used + len(touching) > len(found):
            found = np.concatenate((found, found))
        place, met = cloud.places[row], 0
        for k in range(len(touching)):  # without a branch
            other = cloud.rows[np.uintp(place + cloud.steps[k])]
            foreign[met] = k
            met += labels[np.uintp(other if other >= 0 else row)] != labels[row]
        for n in range(met):
            k = foreign[n]
            other = np.uintp(cloud.rows[np.uintp(place + cloud.steps[k])])
            at = slot[labels[other]]
            if at < 0 or found[at, 0] != labels[row]:
                at = slot[labels[other]] = used
                found[at, 0], found[at, 1] = labels[row], labels[other]
                found[at, 2] = found[at, 3] = 0
                used += 1
            found[at, 2] += touching[k]
            found[at, 3] += touching[k] * min(light[row], light[other])
    return found[:used]
