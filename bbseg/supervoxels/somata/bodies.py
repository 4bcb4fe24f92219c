"""Finding somata: round bodies of one colour, solid or hollow, far wider than neurites.

Rays go out from each peak of the smoothed light, and end where the light of that peak's colour
falls off. In a soma, most end on one ellipsoid, and it is dark beyond. In a knot of neurites they
end anywhere, and in a thick dendrite the light goes on at two sides.

Lengths are in pixels of the image that is searched, along z too.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bbseg.jit import compiled
from bbseg.kernels.half_floats import widened
from bbseg.kernels.vectors import lengths
from bbseg.kernels.windows import smoothed
from bbseg.light.calibration.survey import quantiles

# An image is searched for these radii. Larger somata are found in copies of half the size.
RADII = (3.6, 9.0)
REACH = 18
RAY_STEP = 0.75
# The light is smoothed over these deviations: the second finds the middle of a hollow soma.
SMOOTHINGS = (2.5, 5.0)
# A ray ends where the light falls under this share of that of the soma's wall. A first
# test, which does not know the wall, takes the second share of the light in the middle.
EDGE, QUICK_EDGE = 0.4, 0.3
# The wall's light is at least this many times the foreground's threshold.
LEAST_CONTRAST = 1.3
# From afar, a whole arbor is a faint body too. So from this radius on, in neurite widths, the light
# must rise in step with the radius.
HUGE = 12.0
# A ray fits if it ends within this share of the radius from the ellipsoid. This share of them must.
FIT, LEAST_FITTING = 0.15, 0.7
# A body of up to the first radius, in neurite widths, could be a bouton or a fork, so it must be
# plainly a ball. One of the second can hardly be anything else. Each limit has a value for both.
SIZES = (3.0, 5.0)
LEAST_SEEN = (0.65, 0.45)  # of the rays, if the field's edge cuts a soma
MOST_ELONGATION = (1.6, 2.7)  # within a slice
MOST_DEPTH = 2.6  # over the radius; blur and a wrong voxel size draw a body out along z
# The light is sampled at this multiple of the radius, in cones of this cosine. One may be bright,
# as towards a neighbour or a trunk, but not two that are apart, nor all of them on average.
BEYOND, CONE, MOST_BEYOND, MOST_AROUND = 1.4, 0.85, (0.21, 0.33), 0.15
# From this share of the radius to as far outside, the light falls by this share of its brightest.
WALL, LEAST_FALL = 0.72, (0.62, 0.52)
# If nearly all rays fit, from the first share of them to the second, it may fall as little as this.
NEARLY_ALL, GENTLE_FALL = (0.85, 0.95), 0.5
# In each round, the rays are stretched to the ellipsoid of the last. A length of thick dendrite
# so grows ever longer, while a soma settles, also where a wrong voxel size has made it a disc.
ROUNDS = 3
# Most peaks are bits of neurite. A fit under this share of the least radius is not refined, nor
# one with an axis under this length.
EARLY_RADIUS, THINNEST = 0.75, 0.6
# A loop of neurites is a wall around a middle with under this share of its light. It can pass for a
# hollow soma in a plane, and if it is this oblong and under such a share of the rays are seen.
HOLLOW, HOLLOW_ELONGATION, WELL_SEEN = 0.25, 1.7, 0.8
# A body is flat if it is under this share as deep as wide.
FLAT = 0.5


def _even_directions() -> np.ndarray:
    """98 unit vectors, which any mirror image leaves the same."""
    steps = np.array(list(np.ndindex(5, 5, 5))) - 2
    steps = np.tan(steps[np.abs(steps).max(axis=1) == 2] * np.pi / 8)
    return np.asarray(steps / np.linalg.norm(steps, axis=1, keepdims=True))


RAYS = _even_directions()
_AZIMUTHS = np.arctan2(RAYS[:, 1], RAYS[:, 2])
IN_SLICE = np.column_stack([0 * _AZIMUTHS, np.sin(_AZIMUTHS), np.cos(_AZIMUTHS)])
_PAIRS = np.triu_indices(3)
# Ray u is about u·Au + u·b long, in a nearly round ellipsoid of `axes` A that is b off the centre.
_TERMS = np.hstack([RAYS[:, _PAIRS[0]] * RAYS[:, _PAIRS[1]] * (1 + (_PAIRS[0] != _PAIRS[1])), RAYS])
_PRODUCTS = _TERMS[:, :, None] * _TERMS[:, None]


class Somata(NamedTuple):
    """A row for each soma."""

    centre: np.ndarray  # (n, 3)
    axes: np.ndarray  # (n, 3, 3) symmetric: the surface is Au from the centre, for unit vectors u
    colour: np.ndarray  # (n, c) of its wall

    @property
    def radius(self) -> np.ndarray:
        """Within a slice, which the blur lengthens least."""
        return np.asarray(np.sqrt(np.linalg.det(self.axes[:, 1:, 1:]).clip(0)))

    @property
    def volume(self) -> np.ndarray:
        return np.asarray(4 / 3 * np.pi * np.linalg.det(self.axes))

    def chosen(self, rows: np.ndarray) -> "Somata":
        return Somata(*(column[rows] for column in self))


def in_radii(offsets: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The lengths of (n, 3) `offsets` from a soma's centre, over those to its surface."""
    return lengths(offsets @ np.linalg.inv(axes))


def halving(sides: np.ndarray) -> np.ndarray:
    """The (z, y, x) voxels that make one of the next coarser copy, given a voxel's `sides`.

    Slices are merged once they lie nearly as close as pixels.
    """
    return np.array([1 + (sides[0] < 1.5 * sides[2]), 2, 2])


def halved(image: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The next coarser copy of float16 (c, z, y, x) light, as float32."""
    step = halving(sides)
    means = np.zeros((len(image), *-(-np.array(image.shape[1:]) // step)), np.float32)
    _halve(np.ascontiguousarray(image).view(np.uint16), step[0], means)
    return means


@compiled()
def _halve(bits: np.ndarray, deep: int, means: np.ndarray) -> None:
    depth, height, width = bits.shape[1:]
    for c, z, y in np.ndindex(bits.shape[:3]):
        line, out = bits[c, z, y], means[c, z // deep, y // 2]
        share = np.float32(0.5 / min(depth - z + z % deep, deep) / min(height - y + y % 2, 2))
        for x in range(width // 2):
            out[x] = out[x] + share * widened(line[2 * x]) + share * widened(line[2 * x + 1])
        if width % 2:
            out[-1] = out[-1] + share * widened(line[-1]) + share * widened(line[-1])


def find_somata(
    image: np.ndarray,
    coarse: np.ndarray,
    sides: np.ndarray,
    threshold: float,
    thin: float,
    planar: bool = False,
) -> Somata:
    """Those with radii within RADII, in denoised float16 (c, z, y, x) light. One may come twice.

    `coarse` is that light `halved`, `sides` are a voxel's, in pixels, `threshold` is the least
    light of the foreground, and `thin` the width of thin neurites. A stack that is `planar` is
    thinner than a soma, so all rays are cast within the slice, and a disc counts as a ball.
    """
    bits = np.ascontiguousarray(image).view(np.uint16)
    centres = _peaks(image, coarse, sides, threshold)
    centres = centres[_enclosed(bits, sides, centres, LEAST_CONTRAST * threshold)]
    frames, guess = np.tile(np.eye(3), (len(centres), 1, 1)), None
    for turn in range(ROUNDS):
        steps = RAY_STEP * (IN_SLICE if planar else RAYS) @ frames / sides
        profiles, colours = _profiles(bits, centres / sides, steps, smooth=turn > 0)
        fit, fitting = _ellipsoids(profiles, guess)
        if planar:  # nothing can be said of z
            fit[:, [1, 2, 6]] = 0
        seen = ~np.isnan(_light_at(profiles, fit, 1 + FIT))
        found = _placed(fit, centres, frames, colours)
        hopeful = fitting.sum(axis=1) > LEAST_FITTING * (turn + 1) / ROUNDS * seen.sum(axis=1)
        hopeful &= (seen.mean(axis=1) > min(LEAST_SEEN)) & (found.radius > RADII[0] * EARLY_RADIUS)
        hopeful &= np.linalg.eigvalsh(found.axes)[:, 0] > THINNEST
        centres, guess = found.centre[hopeful], found.radius[hopeful, None]
        frames = found.axes[hopeful] / guess[:, None]

    def limit(values: tuple[float, float]) -> np.ndarray:
        return np.asarray(np.interp(found.radius, np.multiply(SIZES, thin), values))

    short, long = np.linalg.eigvalsh(found.axes[:, 1:, 1:]).T
    gentle = np.interp(fitting.mean(axis=1), NEARLY_ALL, (LEAST_FALL[0], GENTLE_FALL))
    huge = (found.radius / (HUGE * thin)).clip(1)
    middle, wall = (quantiles(_light_at(profiles, fit, m), (0.5,))[0] for m in (0.2, WALL))
    least, _, most = np.linalg.eigvalsh(found.axes).T
    doubtful = planar | ((seen.mean(axis=1) < WELL_SEEN) & (most > HOLLOW_ELONGATION * least))
    signs = (
        ~(doubtful & (middle < HOLLOW * wall)),
        hopeful & (found.radius >= RADII[0]) & (found.radius <= RADII[1]),
        np.linalg.norm(colours, axis=1) > LEAST_CONTRAST * threshold * huge,
        seen.mean(axis=1) > limit(LEAST_SEEN),
        (long < limit(MOST_ELONGATION) * short) & (found.axes[:, 0, 0] < MOST_DEPTH * found.radius),
        _sharp(profiles, fit, np.minimum(limit(LEAST_FALL), gentle)),
        _dark_beyond(profiles, fit, limit(MOST_BEYOND)),
    )
    return found.chosen(np.all(signs, axis=0))


def _placed(
    fit: np.ndarray, centres: np.ndarray, frames: np.ndarray, colours: np.ndarray
) -> Somata:
    """The ellipsoids that were fitted to rays from `centres`, as stretched by their `frames`."""
    axes = np.zeros((len(fit), 3, 3))
    axes[:, *_PAIRS] = axes[:, *_PAIRS[::-1]] = fit[:, :-3]
    turns, radii, _ = np.linalg.svd(frames @ axes)
    centres = centres + np.matvec(frames, fit[:, -3:])
    return Somata(centres, turns * radii[:, None] @ turns.mT, colours)


def distinct(somata: Somata) -> Somata:
    """Without those whose centre lies in a larger one. The largest comes first."""
    somata = somata.chosen(np.argsort(-somata.radius, kind="stable"))
    if not len(somata.centre):
        return somata
    near = KDTree(somata.centre).query_ball_point(somata.centre, somata.radius)
    outer, inner = np.repeat(np.arange(len(near)), [*map(len, near)]), np.concatenate(near)
    return somata.chosen(np.setdiff1d(np.arange(len(near)), inner[inner > outer]))


def _peaks(
    image: np.ndarray, coarse: np.ndarray, sides: np.ndarray, threshold: float
) -> np.ndarray:
    """The (n, 3) places at which the smoothed root of the light is greatest."""
    cell, roots, found = halving(sides), np.sqrt(coarse.sum(axis=0)), []
    for sigma in SMOOTHINGS:
        smooth = smoothed(roots, sigma / sides / cell, 2.5)
        found.append(_summits(smooth, 0.3 * threshold**0.5) * cell)
    z, y, x = np.concatenate(found).T
    # A flat body may lie in only one of the slices that were merged.
    slices = np.minimum([z, z + cell[0] - 1], image.shape[1] - 1)
    z = z + image[:, slices, y, x].sum(axis=0, dtype=np.float32).argmax(axis=0)
    return np.asarray(np.column_stack([z, y + 0.5, x + 0.5]) * sides)


@compiled()
def _summits(light: np.ndarray, least: float) -> np.ndarray:
    found = [(0, 0, 0)]
    for k, j in np.ndindex(light.shape[:2]):
        line, above, below = light[k, j], light[k, max(j - 1, 0)], light[max(k - 1, 0), j]
        for i in range(len(line)):
            value, before = line[i], line[i - 1] if i else np.float32(0)
            if value > least and value > before and value >= max(above[i], below[i]):
                rivals = light[max(k - 1, 0) : k + 2, max(j - 1, 0) : j + 2, max(i - 1, 0) : i + 2]
                if value >= line[min(i + 1, len(line) - 1)] and _tops(value, rivals):
                    found.append((k, j, i))
    return np.array(found)[1:]


@compiled(_nrt=False)
def _tops(value: float, rivals: np.ndarray) -> bool:
    highest = True
    for rival in rivals.flat:
        highest &= value >= rival
    return highest


@compiled()
def _enclosed(bits: np.ndarray, sides: np.ndarray, centres: np.ndarray, least: float) -> np.ndarray:
    """A quick first test: whether most rays within the slice meet light at a soma's distance, and
    then leave it."""
    found, peaks, fallen = np.zeros(len(centres), np.bool_), np.empty(12), np.empty(12, np.bool_)
    for n, centre in enumerate(centres):
        z, inner = min(round(centre[0] / sides[0]), bits.shape[1] - 1), least**2 / QUICK_EDGE**2
        peaks[:], fallen[:] = 0, False
        for ray in range(len(peaks)):
            dy, dx = np.sin(2 * np.pi * ray / len(peaks)), np.cos(2 * np.pi * ray / len(peaks))
            for step in range(int(BEYOND * RADII[1]) + 1):
                y, x = (
                    round((centre[1] + step * dy) / sides[1]),
                    round((centre[2] + step * dx) / sides[2]),
                )
                if not (0 <= y < bits.shape[2] and 0 <= x < bits.shape[3]):
                    peaks[ray], fallen[ray] = np.inf, True
                    break
                power = 0.0
                for c in range(len(bits)):
                    power += widened(bits[c, z, y, x]) ** 2
                if step < int(RADII[0]):
                    inner = max(inner, power)
                elif power > peaks[ray] and step <= RADII[1] and not fallen[ray]:
                    peaks[ray] = power
                fallen[ray] |= power < peaks[ray] / 4 and peaks[ray] > inner * QUICK_EDGE**2
        found[n] = (peaks > inner * QUICK_EDGE**2).sum() >= 9 and fallen.sum() >= 6
    return found


def _profiles(
    bits: np.ndarray, centres: np.ndarray, steps: np.ndarray, smooth: bool
) -> tuple[np.ndarray, np.ndarray]:
    """(n, rays, steps) light of each wall's colour, over the wall's; and those (n, c) colours.

    `centres` and the (n, rays, 3) `steps` are in voxels. The wall is the brightest place on a usual
    ray. The light is NaN outside the image.
    Unless it is to be `smooth`, it is that of the nearest voxels, which is far quicker.
    """
    profiles = np.empty((len(centres), len(RAYS), round(REACH / RAY_STEP)), np.float32)
    colours = np.empty((len(centres), len(bits)))
    _cast(bits, centres, steps, smooth, profiles, colours)
    return profiles, colours


@compiled()
def _cast(
    bits: np.ndarray,
    centres: np.ndarray,
    steps: np.ndarray,
    smooth: bool,
    profiles: np.ndarray,
    colours: np.ndarray,
) -> None:
    light = np.empty((len(bits), profiles.shape[1], profiles.shape[2]), np.float32)
    walls = np.empty((len(bits), profiles.shape[1]))
    for n in range(len(centres)):
        _sample(bits, centres[n], steps[n], smooth, light)
        for ray in range(profiles.shape[1]):
            most, walls[:, ray] = 0.0, 0
            for k in range(int(RADII[1] / RAY_STEP) + 1):
                power = 0.0
                for c in range(len(bits)):
                    power += light[c, ray, k] ** 2
                # The nearer place wins unless the further is far brighter: it may be a neighbour's.
                power /= 1 + (k * RAY_STEP / RADII[0]) ** 2
                if power > most:
                    most = power
                    for c in range(len(bits)):
                        walls[c, ray] = light[c, ray, k]
        squared = 1e-9
        for c in range(len(bits)):
            colours[n, c] = _middle(walls[c])
            squared += colours[n, c] ** 2
        along, powers = np.zeros(light[0].size), np.zeros(light[0].size)
        for c in range(len(bits)):
            channel, share = light[c].ravel(), colours[n, c] / squared
            for i in range(len(channel)):
                along[i] += channel[i] * share
                powers[i] += np.float64(channel[i]) ** 2
        out = profiles[n].ravel()
        for i in range(len(out)):
            out[i] = along[i] - np.sqrt(abs(powers[i] / squared - along[i] ** 2))


@compiled(_nrt=False)
def _middle(values: np.ndarray) -> float:
    """The upper median of a few values. numba takes seconds to compile NumPy's."""
    found = -np.inf
    for value in values:
        below = 0
        for k in range(len(values)):
            below += values[k] < value
        found = max(found, value if below <= len(values) // 2 else -np.inf)
    return found


@compiled(_nrt=False)
def _sample(
    bits: np.ndarray, centre: np.ndarray, steps: np.ndarray, smooth: bool, out: np.ndarray
) -> None:
    """Interpolate the (c, rays, steps) light at `steps` from `centre`, or NaN outside the image."""
    depth, height, width = bits.shape[1:]
    for ray in range(len(steps)):
        for n in range(out.shape[2]):
            z, y = centre[0] + n * steps[ray, 0], centre[1] + n * steps[ray, 1]
            x = centre[2] + n * steps[ray, 2]
            if not (-0.5 < z < depth - 0.5 and -0.5 < y < height - 0.5 and -0.5 < x < width - 0.5):
                out[:, ray, n] = np.nan
                continue
            if not smooth:
                at = np.uintp(z + 0.5), np.uintp(y + 0.5), np.uintp(x + 0.5)
                for c in range(len(out)):
                    out[c, ray, n] = widened(bits[c, at[0], at[1], at[2]])
                continue
            (a, b, u), (p, q, v), (i, j, w) = _pair(z, depth), _pair(y, height), _pair(x, width)
            for c in range(len(out)):
                total = np.float32(0)
                for plane, share in ((a, u), (b, np.float32(1) - u)):
                    for row, weight in ((p, share * v), (q, share - share * v)):
                        near, far = widened(bits[c, plane, row, i]), widened(bits[c, plane, row, j])
                        total += weight * (far + w * (near - far))
                out[c, ray, n] = total


@compiled()
def _pair(place: float, length: int) -> tuple[np.uintp, np.uintp, np.float32]:
    """The voxels before and after a place along one axis, and the weight of the first."""
    after = int(place + 1)
    return np.uintp(max(after - 1, 0)), np.uintp(min(after, length - 1)), np.float32(after - place)


def _ellipsoids(profiles: np.ndarray, guess: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 9) weights of `_TERMS` that fit the rays' ends, and which (n, rays) fit.

    Where the light falls several times, a ray ends nearest to its `guess`, or else at the first.
    """
    before, after = profiles[..., :-1], profiles[..., 1:]
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = (np.arange(before.shape[-1]) + (before - EDGE) / (before - after)) * RAY_STEP
    ends = np.where((before >= EDGE) & (after < EDGE), ends, 10 * REACH)
    nearest = np.abs(ends - (0 if guess is None else guess[..., None])).argmin(axis=-1)
    lengths = np.take_along_axis(ends, nearest[..., None], -1)[..., 0]
    radius = _usual(lengths)
    fit = sphere = radius * np.append(_PAIRS[0] == _PAIRS[1], np.zeros(3))
    for slack in (4, 2, 1.5, 1):
        weights = 1 / (1 + (((lengths - fit @ _TERMS.T) / (slack * FIT * radius)) ** 2) ** 2)
        normal = np.tensordot(weights, _PRODUCTS, 1) + 0.1 * np.eye(_TERMS.shape[1])
        pull = (weights * lengths) @ _TERMS + 0.1 * sphere
        fit = np.linalg.solve(normal, pull[..., None])[..., 0]
    fitting = np.abs(lengths - fit @ _TERMS.T) < FIT * radius
    # Too few rays meet the rim of a flat body to fit it, until they have been flattened too.
    deep, wide = (_usual(lengths[:, rays]) for rays in (abs(RAYS[:, 0]) > 0.9, RAYS[:, 0] == 0))
    flat = (deep < FLAT * wide)[:, 0] & (guess is None)
    fit[flat], fitting[flat] = (wide * sphere / radius)[flat], True
    fit[flat, 0] = deep[flat, 0]
    return fit, fitting


def _usual(lengths: np.ndarray) -> np.ndarray:
    """The (n, 1) medians of the rays that end."""
    middle = (lengths < REACH).sum(axis=1, keepdims=True) // 2
    return np.take_along_axis(np.sort(lengths, axis=1), middle, 1).clip(1, REACH)


def _light_at(profiles: np.ndarray, fit: np.ndarray, multiple: float) -> np.ndarray:
    """(n, rays) light at this multiple of the way to each ellipsoid; NaN outside the image."""
    steps = (multiple * fit @ _TERMS.T / RAY_STEP).clip(0, profiles.shape[-1] - 1.001)[..., None]
    near, far = (np.take_along_axis(profiles, steps.astype(int) + k, -1) for k in (0, 1))
    return np.asarray(near + steps % 1 * (far - near))[..., 0]


def _sharp(profiles: np.ndarray, fit: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """A soma is bright up to its surface, but a bouton or a blotch fades from its middle."""
    flat = np.abs(RAYS[:, 0]) < 0.5
    middle, wall, outside = (
        np.nan_to_num(quantiles(_light_at(profiles, fit, m)[:, flat], (0.5,))[0])
        for m in (0.2, WALL, 2 - WALL)
    )
    return np.asarray(wall - outside > fall * np.maximum(middle, wall))


def _dark_beyond(profiles: np.ndarray, fit: np.ndarray, limit: np.ndarray) -> np.ndarray:
    beyond = _light_at(profiles, fit, BEYOND)
    cosines = RAYS @ RAYS.T
    cones = np.nan_to_num(beyond).clip(0, 1) @ (cosines > CONE) / (cosines > CONE).sum(axis=0)
    second = (cones * (cosines[cones.argmax(axis=1)] < 0)).max(axis=1)
    return np.asarray((second < limit) & (cones.mean(axis=1) < MOST_AROUND))
