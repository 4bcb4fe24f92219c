"""Time, memory and disk of the dense stack and of one ten times as large, both read in place.

    python benchmarks/large.py

Needs 20 GB of disk. The large stack is 2×5 mirror images of the dense one.
"""

import math

from measuring import SCRATCH, dense_stack, segment

from bbseg.files.folder import Folder
from bbseg.grid import Grid
from bbseg.read.stack import open_stack
from bbseg.workers.cluster import connect

TILES = (1, 2, 5)
# Five of these span the dense stack's width.
SHARD, CHUNK = (128, 204, 204), (64, 51, 51)


def mirror(block, stack, folder):
    region, steps = [], []
    for start, length, side in zip(block.start, block.shape, stack.shape[1:], strict=True):
        tile, at = divmod(start, side)
        at = side - at - length if tile % 2 else at
        region.append(slice(at, at + length))
        steps.append(slice(None, None, -1 if tile % 2 else 1))
    folder.writable_array("large.zarr")[:, *block.region] = stack.read(tuple(region))[:, *steps]


def large_stack(stack):
    folder, shape = (
        Folder.at(SCRATCH),
        tuple(map(math.prod, zip(stack.shape[1:], TILES, strict=True))),
    )
    if not folder.exists("large.done"):
        folder.create_array("large.zarr", (stack.shape[0], *shape), stack.dtype, SHARD, CHUNK)
        with connect() as runner:
            list(runner.map("mirror", mirror, Grid(shape, SHARD), stack, folder))
        folder.write_bytes("large.done", b"")
    return SCRATCH / "large.zarr"


def main():
    stack, runs = open_stack(dense := dense_stack()), []
    flags = "--no-copy", "--workers", "2", "--voxel-size", ",".join(map(str, stack.voxel_size_um))
    for path, times in ((dense, 1), (large_stack(stack), math.prod(TILES))):
        runs.append(run := segment(path, SCRATCH / "in-place.ome.zarr", *flags))
        size = times * math.prod(stack.shape) * stack.dtype.itemsize
        print(
            f"{size / 1e9:.1f} GB: {run.seconds:.0f} s, {run.total_bytes / 2**30:.2f} GiB, "
            f"at most {run.disk_bytes / size:.2f}× its size in disk; {run.stages}",
            flush=True,
        )
    small, large = runs
    print(
        f"{large.seconds / small.seconds:.1f}× the time, "
        f"{large.total_bytes / small.total_bytes:.2f}× the memory"
    )


if __name__ == "__main__":
    main()
