"""Images whose stored numbers are not light: indices into a palette, or white as zero."""

from dataclasses import dataclass, replace

import numpy as np

from bbseg.grid import Region, Shape
from bbseg.read.images.image import Image, Pixels

# A display's look-up table passes through its colours in many small steps; a palette jumps about.
_LEAST_RAMP_ENTRIES = 64
_LONGEST_RAMP = 16  # its path through red, green and blue, in ranges of one of them


def is_display_ramp(table: np.ndarray, any_direction: bool = False) -> bool:
    """Whether an (entries, 3) colour table merely shows intensities, as Fire or Green does."""
    steps = np.diff(table.astype(np.int64), axis=0)
    if not steps.any():
        return False
    if len(table) >= _LEAST_RAMP_ENTRIES and (steps >= 0).all():
        return True
    used = table[: np.flatnonzero(steps.any(axis=1))[-1] + 1].astype(np.int64)
    smooth = np.abs(np.diff(used, axis=0)).sum() <= _LONGEST_RAMP * np.ptp(used)
    rising = any_direction or used[-1].sum() >= used[0].sum()
    return bool(len(used) >= _LEAST_RAMP_ENTRIES and smooth and rising)


@dataclass(frozen=True, eq=False)
class _LookedUp:
    pixels: Pixels
    shape: Shape
    tables: np.ndarray  # (tables, entries), and a last axis of 3 unless they are grey
    table_of: np.ndarray  # broadcasts to `shape`

    def __call__(self, region: Region) -> np.ndarray:
        stored, samples = region[: len(self.shape)], region[len(self.shape) :]
        which = np.broadcast_to(self.table_of, self.shape)[stored]
        return self.tables[which, self.pixels(stored).astype(np.uint16)][..., *samples]


def with_palettes(image: Image, tables: np.ndarray, leading: Shape) -> Image:
    """Look up the colours in (planes, entries, 3) `tables`; the planes lie along `leading`."""
    if (tables % 257 == 0).all() or (tables % 256 == 0).all():
        tables = tables >> 8  # TIFF stretches 8 bits to 16
    tables, table_of = np.unique(tables, axis=0, return_inverse=True)
    tables = tables.astype(np.min_scalar_type(tables.max()))
    samples = () if tables.any() and (tables == tables[..., :1]).all() else (3,)
    table_of = table_of.reshape(leading + (1,) * (len(image.shape) - len(leading)))
    note = "The image has a palette, which rounds its colours: use the original if you have it."
    return replace(
        image,
        axes=image.axes + "S" * len(samples),
        shape=image.shape + samples,
        dtype=tables.dtype,
        chunk=image.chunk + samples,
        pixels=_LookedUp(
            image.pixels, image.shape, tables if samples else tables[..., 0], table_of
        ),
        warnings=image.warnings + (note,) * len(samples),
        indices=image,
    )


@dataclass(frozen=True)
class _Inverted:
    pixels: Pixels
    top: int

    def __call__(self, region: Region) -> np.ndarray:
        stored = self.pixels(region)
        return ~stored if stored.dtype == bool else self.top - stored


def inverted(image: Image, bits: int) -> Image:
    top = {"u": 2**bits - 1, "i": -1}.get(image.dtype.kind, 1)
    note = "The file stores white as zero, so its values are inverted to give light."
    return replace(image, pixels=_Inverted(image.pixels, top), warnings=(*image.warnings, note))
