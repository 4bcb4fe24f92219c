"""Time and memory of whole runs, up to the paper's full-size stack, beside what they replace.

    python benchmarks/speed.py [--shape Z Y X]

Needs the bm4d package, about 6 GB of disk, and a machine that does nothing else.
"""

import argparse
import math
import statistics
import tempfile
import time

import denoise
import numpy as np
from measuring import (
    BBSEG,
    ENVIRONMENT,
    SCRATCH,
    bytes_in,
    dense_stack,
    scores,
    seconds_of,
    segment,
    stack_of,
)
from skimage.morphology import reconstruction
from skimage.segmentation import watershed

from bbseg.config import Settings, Supervoxels
from bbseg.files.folder import Folder
from bbseg.grid import Block
from bbseg.light.denoising.stage import denoised, threshold_of
from bbseg.light.scale import stage as scale
from bbseg.simulation.memory import simulate
from bbseg.simulation.settings import Simulation
from bbseg.store.layout import IMAGE, NEURONS, open_store
from bbseg.supervoxels.basins.cutting import basins
from bbseg.workers.cluster import connect

WORKERS = ("--workers", "2")


def start_up():
    helps = [seconds_of([*BBSEG, "--help"]) for _ in range(7)]
    print(f"bbseg --help: {statistics.median(helps):.2f} s")
    stack, out = stack_of(Simulation()), SCRATCH / "small.ome.zarr"
    with tempfile.TemporaryDirectory() as cache:
        env = ENVIRONMENT | {"NUMBA_CACHE_DIR": cache}
        cold, *warm = (segment(stack, out, *WORKERS, env=env).seconds for _ in range(4))
    warm = statistics.median(warm)
    print(f"100×200×200×4: {warm:.1f} s, and {cold - warm:.1f} s more to compile on a first run")


def denoisers():
    """Returns the package's values per second."""
    settings = Simulation()
    simulated = simulate(settings)
    result = denoise.measure(simulated.image, simulated.clean, settings.white_noise * 65535)
    denoise.show(result)
    return result.package_crop.values_per_second


def supervoxels(store):
    """Our whole kernel, beside scikit-image on a topographic map that it is given for free."""
    store = scale.working(store)
    block, how = store.geometry.grid[len(store.geometry.grid) // 2], Supervoxels()
    light, threshold = denoised(store, block, Settings()), threshold_of(store, Settings())
    image, whole = light.astype(np.float32), Block(0, (0, 0, 0), block.shape)
    contrast = np.linalg.norm(image, axis=0)
    basins(light, contrast, whole, threshold, how, 20)
    started = time.perf_counter()
    basins(light, contrast, whole, threshold, how, 20)
    ours = time.perf_counter() - started

    steps = (np.diff(image, axis=axis, append=image.take([-1], axis)) for axis in (1, 2, 3))
    height = np.max([np.abs(step).max(axis=0) for step in steps], axis=0)
    started = time.perf_counter()
    watershed(reconstruction(height + how.flooding, height, "erosion"), connectivity=3)
    theirs = time.perf_counter() - started
    print(
        f"supervoxels of a {block.shape} block: {ours:.2f} s; scikit-image's reconstruction "
        f"and watershed: {theirs:.1f} s, {theirs / ours:.0f}× as long"
    )


def copy_block(block, store, target):
    target.writable_array("copy")[:, *block.region] = store.read(IMAGE, block)


def floor_seconds(store):
    """Reading and writing the image once, in the same blocks on as many workers."""
    image = store.root.array(IMAGE)
    with tempfile.TemporaryDirectory() as folder, connect(2) as runner:
        target = Folder.at(folder)
        target.create_array("copy", image.shape, image.dtype, store.geometry.block)
        list(runner.map("warm", copy_block, list(store.geometry.grid)[:2], store, target))
        started = time.perf_counter()
        list(runner.map("floor", copy_block, store.geometry.grid, store, target))
        return time.perf_counter() - started


def full_size(shape, package_rate):
    stack, out = dense_stack(shape), SCRATCH / "full.ome.zarr"
    run, store = segment(stack, out, *WORKERS), open_store(out)
    values, floor = 4 * math.prod(shape), floor_seconds(store)
    package = values / package_rate / 2
    print(f"{shape}×4: {run.seconds:.0f} s, peak memory {run.total_bytes / 2**30:.2f} GiB")
    print(f"bm4d alone on two cores: {package / 3600:.1f} h, {package / run.seconds:.0f}× as long")
    print(f"floor, one read and write: {floor:.1f} s")
    for stage, seconds in run.stages.items():
        print(f"  {stage:12}{seconds:7.1f} s{seconds / floor:7.1f} floors")
    size, work = bytes_in(out), bytes_in(out / "bbseg/work")
    print(f"disk: {size / 2 / values:.2f}× the input, {(size - work) / 2 / values:.2f}× if lean")
    found = scores(out, stack)
    print(f"F1 {found.f1:.3f}, stray {found.stray:.3f}, {found.labels} of {found.neurons} neurons")
    print(f"supervoxels: {store.tables.read_table('parts')['count'].sum():,}")
    supervoxels(store)
    in_place(stack, store, 2 * values)


def in_place(stack, copied, input_bytes):
    out = SCRATCH / "in-place.ome.zarr"
    run, store = segment(stack, out, *WORKERS, "--no-copy", "--drop-intermediates"), open_store(out)
    blocks = store.geometry.grid
    same = all(np.array_equal(store.read(NEURONS, b), copied.read(NEURONS, b)) for b in blocks)
    print(
        f"--no-copy --drop-intermediates: {run.seconds:.0f} s, "
        f"{bytes_in(out) / input_bytes:.3f}× the input, {'the same' if same else 'OTHER'} labels"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shape", type=int, nargs=3, default=(225, 1020, 1020))
    shape = tuple(parser.parse_args().shape)
    start_up()
    full_size(shape, denoisers())


if __name__ == "__main__":
    main()
