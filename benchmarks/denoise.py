"""Time `bbseg.denoise` beside the bm4d package, one thread each, and compare their PSNR.

    python benchmarks/denoise.py [--crop Z Y X] [--noisy FILE --clean FILE --sigma SIGMA]

The package is slow, so it runs on the crop that holds the most signal. Files are (c, z, y, x)
.npy or ImageJ ZCYX TIFF. Without them, the paper's stack is simulated.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage
from threadpoolctl import threadpool_limits

from bbseg.errors import BbsegError
from bbseg.light.denoising.denoise import denoise, denoise_block, require
from bbseg.simulation.memory import simulate
from bbseg.simulation.settings import Simulation

CROP = (32, 48, 48)


@dataclass(frozen=True)
class Run:
    values_per_second: float  # voxels × channels, by the wall clock
    cores: float  # processor time over wall time: at most 1 for one thread
    psnr_db: float


@dataclass(frozen=True)
class Comparison:
    package_crop: Run
    builtin_crop: Run
    builtin_whole: Run


def measure(
    noisy: np.ndarray, clean: np.ndarray, sigma: float, crop: Sequence[int] = CROP
) -> Comparison:
    """Run both denoisers on the richest crop of (c, z, y, x) `noisy`, and ours on all of it."""
    require("bm4d")
    box = richest_crop(clean, crop)
    peak = float(clean.max())

    def builtin(image: np.ndarray) -> np.ndarray:
        return denoise(image, sigma)

    def package(image: np.ndarray) -> np.ndarray:
        return denoise_block(image / sigma, "bm4d", (0, 0, 0)) * sigma

    with threadpool_limits(1):
        for warm_up in (builtin, package):
            warm_up(noisy[:1, :8, :8, :8])
        return Comparison(
            _run(package, noisy[box], clean[box], peak),
            _run(builtin, noisy[box], clean[box], peak),
            _run(builtin, noisy, clean, peak),
        )


def richest_crop(clean: np.ndarray, crop: Sequence[int]) -> tuple[slice, ...]:
    """The index of the window of shape `crop` that holds the most signal."""
    signal = ndimage.uniform_filter(clean.sum(0, dtype=np.float32), crop, mode="constant")
    centre = np.unravel_index(signal.argmax(), signal.shape)
    starts = (np.subtract(centre, np.floor_divide(crop, 2))).clip(0)
    starts = np.minimum(starts, np.subtract(signal.shape, crop).clip(0))
    return slice(None), *map(slice, starts, starts + crop)


def _run(
    method: Callable[[np.ndarray], np.ndarray], noisy: np.ndarray, clean: np.ndarray, peak: float
) -> Run:
    wall, processor = time.perf_counter(), time.process_time()
    estimate = method(noisy)
    processor, wall = time.process_time() - processor, time.perf_counter() - wall
    error = np.mean(np.square(estimate - clean), dtype=float)
    return Run(noisy.size / wall, processor / wall, 10 * np.log10(peak**2 / error))


def show(result: Comparison) -> None:
    print(f"{'':14}{'values/s':>12}{'× package':>11}{'cores':>7}{'PSNR dB':>9}")
    for name, run in vars(result).items():
        ratio = run.values_per_second / result.package_crop.values_per_second
        print(
            f"{name.replace('_', ', '):14}{run.values_per_second:12,.0f}{ratio:11.0f}"
            f"{run.cores:7.2f}{run.psnr_db:9.2f}"
        )


def _read(path: Path) -> np.ndarray:
    return np.load(path) if path.suffix == ".npy" else tifffile.imread(path).swapaxes(0, 1)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--noisy", type=Path)
    parser.add_argument("--clean", type=Path, help="the same stack without noise")
    parser.add_argument("--sigma", type=float, help="the noise, in the files' units")
    parser.add_argument("--crop", type=int, nargs=3, default=CROP, metavar=("Z", "Y", "X"))
    args = parser.parse_args()
    given = [args.noisy, args.clean, args.sigma]
    if all(given):
        noisy, clean, sigma = _read(args.noisy), _read(args.clean), args.sigma
        if noisy.ndim != 4 or noisy.shape != clean.shape:
            parser.error(f"the stacks need one 4-D shape, not {noisy.shape} and {clean.shape}")
    elif any(given):
        parser.error("--noisy, --clean and a --sigma above 0 go together")
    else:
        settings = Simulation()
        simulated = simulate(settings)
        noisy, clean = simulated.image, simulated.clean
        sigma = settings.white_noise / settings.saturation * np.iinfo(noisy.dtype).max
    try:
        result = measure(noisy, clean, sigma, args.crop)
    except BbsegError as error:
        parser.error(str(error))
    print(f"stack {noisy.shape}, crop {tuple(args.crop)}, sigma {sigma:g}")
    show(result)


if __name__ == "__main__":
    main()
