"""Whether seeds lie on the neurites and, if not, in which unit, orientation or place they would."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bbseg.errors import BbsegError
from bbseg.proofreading.places import look_up
from bbseg.store.frame import voxels_to_um
from bbseg.store.layout import Store

SAMPLE_POINTS = 200
LEAST_ON_NEURITES = 0.5
# In dense tissue, most places are near some neurite. So a file's score must get this far from that
# of points strewn around it towards a perfect one.
LEAST_ABOVE_CHANCE = 0.4
STREWN_POINTS, STREWN_VOXELS = 1000, 16
# Another reading must put this many times as many points exactly on a neurite, and this many more.
CLEARLY_BETTER = 1.5
CLEARLY_MORE = 10
LUCK, INDEPENDENT_POINTS = 0.01, 24
SHIFTS_VOXELS = (4, 8)
_FILES_NAMED = 3
_FILES_AT_ONCE = 64
_AS_GIVEN = (0, 1, 2)


@dataclass(frozen=True)
class Source:
    """The (z, y, x) points of one file, in the file's own numbers."""

    path: Path
    points: np.ndarray
    in_um: bool
    traced: bool

    @property
    def unit(self) -> str:
        return "µm" if self.in_um else "voxels"


@dataclass(frozen=True)
class Reading:
    """Another way to read a file, and its sampled points when they are read so."""

    points_um: np.ndarray
    unit: str
    order: tuple[int, ...] = _AS_GIVEN  # which of the file's z, y, x is each true one
    motion: str = ""  # what is done after that


@dataclass(frozen=True)
class Fit:
    """Counts of sampled points."""

    points: int
    inside: int
    near: int
    on: int
    voxels: int  # different ones: in too small a unit, all points fall into one

    @property
    def score(self) -> float:
        """A point beside a neurite counts half. What lies outside the result does not count."""
        return (self.near + self.on) / max(2 * self.inside, 1)


def is_clear_gain(before: float, after: float, points: int) -> bool:
    """Of points on neurites: far more of them, or a fair share more and far fewer that miss."""
    gain = after - before
    return after > CLEARLY_BETTER * before or gain > max(points - after, 0.15 * points)


def check_fit(store: Store, sources: Sequence[Source]) -> None:
    """Refuse files that mostly miss the neurites, or hit them by chance, or would fit otherwise."""
    given = _fits(store, [_sample_um(store, source, source.unit) for source in sources])
    pairs = zip(sources, given, strict=True)
    doubtful = [(s, fit) for s, fit in pairs if is_clear_gain(fit.on, fit.points, fit.points)]
    complaints = [
        complaint
        for first in range(0, len(doubtful), _FILES_AT_ONCE)
        for complaint in _complaints(store, doubtful[first : first + _FILES_AT_ONCE])
    ]
    if complaints:
        more = len(complaints) - _FILES_NAMED
        rest = [f"{more} more files miss the neurites too."] * (more > 0)
        raise BbsegError(" ".join([*complaints[:_FILES_NAMED], *rest, "Nothing was changed."]))


def _complaints(store: Store, doubtful: list[tuple[Source, Fit]]) -> Iterator[str]:
    readings = [list(_readings(store, source)) for source, _ in doubtful]
    strewn = [_strewn_um(store, source) for source, _ in doubtful]
    fits = _fits(store, [*strewn, *(r.points_um for r in itertools.chain(*readings))])
    others = iter(fits[len(strewn) :])
    for (source, fit), own, chance in zip(doubtful, readings, fits, strict=False):
        tried = list(zip(own, others, strict=False))
        better = [
            (reading, other) for reading, other in tried if _is_better(reading, other, fit, chance)
        ]
        start = f"{source.path} misses the neurites: read in {source.unit}, only"
        if better:
            reading, best = max(better, key=lambda pair: pair[1].on + pair[1].near)
            yield (
                f"{start} {fit.on / fit.points:.0%} of its points are on one. It would fit "
                f"({best.on / best.points:.0%}) {_advice(store, source, reading)}."
            )
        elif fit.near and not _is_beyond_chance(
            fit, chance, [other for r, other in tried if r.motion]
        ):
            yield (
                f"{start} {fit.on / fit.inside:.0%} of its points in the result are on one, where "
                f"chance gives {chance.on / max(chance.inside, 1):.0%}, and no other unit or order "
                "of axes fits. Check that it belongs to this stack and is not shifted, turned or "
                "mirrored, or leave it out."
            )


def _fits(store: Store, samples: Sequence[np.ndarray]) -> list[Fit]:
    """All in one look-up, which reads each block once."""
    if not samples:
        return []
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


def _sample_um(
    store: Store, source: Source, unit: str, order: tuple[int, ...] = _AS_GIVEN
) -> np.ndarray:
    count = len(source.points)
    rows = np.linspace(0, count - 1, min(count, SAMPLE_POINTS)).astype(int)
    points = source.points[rows][:, order]
    return voxels_to_um(store, points) if unit == "voxels" else points / {"µm": 1, "nm": 1000}[unit]


def _strewn_um(store: Store, source: Source) -> np.ndarray:
    """Within their slices, since neurites often keep to a layer."""
    steps = np.random.default_rng(0).uniform(-1, 1, (STREWN_POINTS, 3)) * [0, 1, 1]
    points = np.resize(_sample_um(store, source, source.unit), steps.shape)
    return points + STREWN_VOXELS * steps * store.geometry.voxel_size_um


def _readings(store: Store, source: Source) -> Iterator[Reading]:
    """The simplest first."""
    for order, unit in itertools.product(itertools.permutations(_AS_GIVEN), ("µm", "voxels", "nm")):
        yield Reading(_sample_um(store, source, unit, order), unit, order)
    size_um, unit = np.array(store.geometry.voxel_size_um), source.unit
    middle = store.geometry.origin_um + np.subtract(store.geometry.shape, 1) * size_um / 2
    for order in (_AS_GIVEN, (0, 2, 1)):  # a swap and a mirror make a quarter turn
        points = _sample_um(store, source, unit, order)
        pivots = {
            "the stack's middle": middle,
            "zero": np.zeros(3) if source.in_um else voxels_to_um(store, np.zeros(3)),
            "its own middle": (points.min(axis=0) + points.max(axis=0)) / 2,
        }
        for name, axes in itertools.product(pivots, ("x", "y", "z", "xy", "xz", "yz", "xyz")):
            mirrored = np.where([axis in axes for axis in "zyx"], 2 * pivots[name] - points, points)
            yield Reading(mirrored, unit, order, f"mirrored in {' and '.join(axes)} about {name}")
    points = _sample_um(store, source, unit)
    for length, *way in itertools.product(SHIFTS_VOXELS, *[(0, -1, 1)] * 3):
        step = length * np.array(way)
        about = ", ".join(f"{n} voxels in {a}" for a, n in zip("zyx", step, strict=True) if n)
        if about:
            yield Reading(points + step * size_um, unit, motion=f"shifted by about {about}")


def _luck(hits: int, chance: Fit, points: int) -> float:
    """How likely that many points all hit. Those of one neuron are far from independent."""
    return float((hits / max(chance.inside, 1)) ** min(points, INDEPENDENT_POINTS))


def _is_beyond_chance(given: Fit, chance: Fit, moved: list[Fit]) -> bool:
    if given.near < LEAST_ON_NEURITES * given.inside:
        return False
    if given.near == given.inside and _luck(chance.near, chance, given.near) < LUCK:
        return True
    # A dim neuron is labelled only in part, but its tracing fits best where it is.
    hits = np.array([fit.on + fit.near for fit in moved])
    if given.on + given.near >= np.percentile(hits, 95) + CLEARLY_MORE:
        return True
    return given.score >= chance.score + LEAST_ABOVE_CHANCE * (1 - chance.score)


def _is_better(reading: Reading, other: Fit, given: Fit, chance: Fit) -> bool:
    half = LEAST_ON_NEURITES * given.points
    if other.near <= half or 20 * other.voxels <= given.voxels:
        return False
    is_no_luck = (
        other.on == other.points > given.near and _luck(chance.on, chance, other.on) < LUCK**2
    )
    if other.on > half and (other.on >= given.on + CLEARLY_MORE or is_no_luck):
        return is_clear_gain(given.on + given.near, other.on + other.near, 2 * given.points)
    if reading.motion:  # of so many, one would pass the weaker tests by luck
        return False
    # A tracing of the whole stack may run out of a --roi, and fit well where it is inside.
    if given.near > LEAST_ON_NEURITES * given.inside:
        return given.near <= half and other.on == other.points
    return other.on > half or other.near > 0.9 * other.points


def _advice(store: Store, source: Source, reading: Reading) -> str:
    ways, remedies = [], []
    if reading.unit != source.unit:
        ways.append(f"in {reading.unit}")
        remedies.append(_unit_remedy(store, source, reading.unit, reading.order))
    if reading.order != _AS_GIVEN:
        ways.append(_order_in_words(source, reading.order))
        remedies.append("reorder its columns" if source.traced else "name them so in its header")
    if reading.motion:
        ways.append(f"if it were {reading.motion}")
        remedies.append("move its points so")
    return f"{' and '.join(ways)}: {', and '.join(remedies)}"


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
