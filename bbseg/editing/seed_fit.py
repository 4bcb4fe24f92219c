"""Whether seeds lie on the neurites and, if not, in which unit or order of axes they would."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bbseg.editing.places import look_up
from bbseg.errors import BbsegError
from bbseg.io.frame import voxels_to_um
from bbseg.io.store import Store

SAMPLE_POINTS = 200
LEAST_ON_NEURITES = 0.5
# In dense tissue, most places are near some neurite. There, a file is wrong if another reading puts
# this many times as many of its points, and this many more, exactly on one.
CLEARLY_BETTER = 1.5
CLEARLY_MORE = 10
_FILES_NAMED = 3
_AS_GIVEN = (0, 1, 2)

Reading = tuple[str, tuple[int, ...]]  # a unit, and which of the file's z, y, x is each true one


@dataclass(frozen=True)
class Source:
    """The (z, y, x) points of one file, in the file's own numbers."""

    path: Path
    points: np.ndarray
    in_um: bool
    traced: bool

    @property
    def reading(self) -> Reading:
        return "µm" if self.in_um else "voxels", _AS_GIVEN


@dataclass(frozen=True)
class Fit:
    """Counts of sampled points."""

    points: int
    inside: int
    near: int
    on: int
    voxels: int  # different ones: in too small a unit, all points fall into one


def check_fit(store: Store, sources: Sequence[Source]) -> None:
    """Refuse files that mostly miss the neurites. What lies outside the result does not count."""
    given = _fits(store, [(source, source.reading) for source in sources])
    pairs = zip(sources, given, strict=True)
    doubtful = [(source, fit) for source, fit in pairs if CLEARLY_BETTER * fit.on < fit.points]
    orders = itertools.permutations(_AS_GIVEN)
    readings = [(unit, order) for order in orders for unit in ("µm", "voxels", "nm")]
    others = iter(_fits(store, [(s, reading) for s, _ in doubtful for reading in readings]))
    complaints = []
    for source, fit in doubtful:
        tried = zip(readings, itertools.islice(others, len(readings)), strict=True)
        better = [(reading, other) for reading, other in tried if _is_better(other, fit)]
        if better or 0 < fit.near < LEAST_ON_NEURITES * fit.inside:
            complaints.append(_complaint(store, source, fit, better))
    if complaints:
        more = len(complaints) - _FILES_NAMED
        rest = [f"{more} more files miss the neurites too."] * (more > 0)
        raise BbsegError(" ".join([*complaints[:_FILES_NAMED], *rest, "Nothing was changed."]))


def _fits(store: Store, trials: Sequence[tuple[Source, Reading]]) -> list[Fit]:
    """All trials in one look-up, which reads each block once."""
    if not trials:
        return []
    samples = [_sample_um(store, source, reading) for source, reading in trials]
    found = look_up(store, np.concatenate(samples))
    ends = np.cumsum([len(sample) for sample in samples])
    return [
        Fit(
            len(sample),
            int(found.inside[rows].sum()),
            int((found.nearest[rows] > 0).sum()),
            int(found.exact[rows].sum()),
            len(np.unique(np.rint(sample / store.geometry.voxel_size_um), axis=0)),
        )
        for sample, end in zip(samples, ends, strict=True)
        for rows in [slice(end - len(sample), end)]
    ]


def _sample_um(store: Store, source: Source, reading: Reading) -> np.ndarray:
    unit, order = reading
    count = len(source.points)
    rows = np.linspace(0, count - 1, min(count, SAMPLE_POINTS)).astype(int)
    points = source.points[rows][:, order]
    return voxels_to_um(store, points) if unit == "voxels" else points / {"µm": 1, "nm": 1000}[unit]


def _is_better(other: Fit, given: Fit) -> bool:
    half = LEAST_ON_NEURITES * given.points
    if other.near <= half or 20 * other.voxels <= given.voxels:
        return False
    if other.on > half and other.on >= max(CLEARLY_BETTER * given.on, given.on + CLEARLY_MORE):
        return True
    # A tracing of the whole stack may run out of a --roi, and fit well where it is inside.
    if given.near > LEAST_ON_NEURITES * given.inside:
        return given.near <= half and other.on == other.points
    return other.on > half or other.near > 0.9 * other.points


def _complaint(store: Store, source: Source, fit: Fit, better: list[tuple[Reading, Fit]]) -> str:
    start = f"{source.path} misses the neurites: read in {source.reading[0]}, only"
    if not better:
        return (
            f"{start} {fit.near / fit.inside:.0%} of its points in the result are on or beside "
            "one, and no other unit or order of axes fits. Check that it belongs to this stack, or "
            "leave it out."
        )
    (unit, order), best = max(better, key=lambda pair: pair[1].on + pair[1].near)
    ways, remedies = [], []
    if unit != source.reading[0]:
        ways.append(f"in {unit}")
        remedies.append(_unit_remedy(store, source, unit, order))
    if order != _AS_GIVEN:
        ways.append(_order_in_words(source, order))
        remedies.append("reorder its columns" if source.traced else "name them so in its header")
    return (
        f"{start} {fit.on / fit.points:.0%} of its points are on one. It would fit "
        f"({best.on / best.points:.0%}) {' and '.join(ways)}: {', and '.join(remedies)}."
    )


def _order_in_words(source: Source, order: tuple[int, ...]) -> str:
    meant = ["zyx"[order.index(column)] for column in _AS_GIVEN]
    read, meant = ("x, y, z", meant[::-1]) if source.traced else ("z, y, x", meant)
    return f"if the columns read as {read} were {', '.join(meant)}"


def _unit_remedy(store: Store, source: Source, unit: str, order: tuple[int, ...]) -> str:
    if unit == "nm":
        return "divide its coordinates by 1000" + " and give --um" * (not source.in_um)
    if not source.traced:
        return "give --um" if unit == "µm" else "leave out --um"
    sizes = (store.geometry.voxel_size_um[order.index(column)] for column in (2, 1, 0))
    return f"save it in µm, or multiply its coordinates by {', '.join(f'{s:g}' for s in sizes)}"
