"""Fitting a network of arcs, which no small library can."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bbseg.fibres.network import Network, reverse, two_best, with_rivals
from bbseg.jit import compiled

RATE, DECAY = 4e-3, 0.05
# A step takes lessons until it has so many pairs. No lesson is seen more often than the second.
BATCH, MOST_EPOCHS = 700, 50
# The moments of a dead unit would shrink to subnormal numbers, which are very slow.
TINY = np.float32(1e-12)


class Lesson(NamedTuple):
    """Some pairs that are each other's rivals, with the truth about them."""

    names: tuple[str, ...]
    values: np.ndarray  # (2, pairs, names) float16
    origins: np.ndarray  # (2, pairs) from 0
    targets: np.ndarray  # (pairs, outputs) from 0 to 1
    weights: np.ndarray  # (pairs,)


class Member(NamedTuple):
    """How one member is fitted. Noise is added to its inputs, in deviations of each."""

    width: int
    steps: int
    noise: float = 0.1
    layers: int = 2
    stack_noise: float = 0.5  # one value for each lesson, so that no scene is known by its traits


def fit(lessons: list[Lesson], member: Member, seed: list[int]) -> Network:
    rng, names, width = np.random.default_rng(seed), lessons[0].names, member.width
    some = np.vstack([each.values[:, :: 1 + len(lessons) // 200][0] for each in lessons]).astype(
        "f4"
    )
    some = np.vstack([some, *(each.values[1, :: 1 + len(lessons) // 200] for each in lessons)])
    limits = np.quantile(some, [0.0005, 0.9995], axis=0).astype("f4")
    mean, scale = some.clip(*limits).mean(axis=0), some.clip(*limits).std(axis=0) + np.float32(1e-2)
    of_stack = np.array([n.startswith("stack_") and n != "stack_channels" for n in names], "f4")
    jitter = member.noise * rng.standard_normal((100 * BATCH, len(names)), "f4")
    sizes = [(2 * len(names), width), *[(3 * width, width)] * member.layers]
    sizes.append((width, lessons[0].targets.shape[1]))
    layers = [rng.normal(0, n**-0.5, (n + 1, m)).astype("f4") for n, m in sizes]
    moments = [np.zeros((2, *layer.shape), "f4") for layer in layers]
    pairs = sum(len(each.weights) for each in lessons)
    steps = min(member.steps, 50 + MOST_EPOCHS * pairs // BATCH)
    for step in range(1, steps + 1):
        batch: list[Lesson] = []
        while sum(len(each.weights) for each in batch) < BATCH:
            batch.append(lessons[rng.integers(len(lessons))])
        counts = [len(each.weights) for each in batch]
        values = np.concatenate([each.values for each in batch], axis=1, dtype="f4")
        values = (values.clip(*limits) - mean) / scale
        shifts = member.stack_noise * of_stack * rng.standard_normal((len(batch), len(names)), "f4")
        values = (values + np.repeat(shifts, counts, axis=0)).reshape(-1, len(names))
        values += jitter.take(rng.integers(len(jitter), size=len(values)), axis=0)
        firsts = 2 * (np.cumsum(counts) - counts)
        origins = np.hstack([each.origins + n for each, n in zip(batch, firsts, strict=True)])
        truth = (np.concatenate(each) for each in list(zip(*batch, strict=True))[3:])
        slopes = gradients(layers, values, origins.ravel().astype(np.int32), *truth)
        rate = RATE * min(step / 100, 1) * (1 + np.cos(np.pi * step / steps).item()) / 2
        for layer, slope, (speed, power) in zip(layers, slopes, moments, strict=True):
            slope += TINY
            speed += 0.1 * (slope - speed)
            power += max(0.01, 1 / step) * (slope**2 - power)
            layer -= rate * (speed / (np.sqrt(power) + 1e-8) + DECAY * layer)
    first, *hidden, last = layers
    first[:-1] /= np.tile(scale, 2)[:, None]
    first[-1] -= np.tile(mean, 2) @ first[:-1]
    return Network(np.array(names), limits, first[None], np.array(hidden)[None], last[None])


def gradients(
    layers: list[np.ndarray],
    values: np.ndarray,
    origins: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
) -> list[np.ndarray]:
    """Of the weighted cross-entropy, for each layer."""
    inputs = [np.hstack([values, reverse(values)])]
    for layer in layers[:-2]:
        made = inputs[-1] @ layer[:-1] + layer[-1]
        best = two_best(made, origins, len(made))
        inputs.append(with_rivals(made, origins, best, 0, len(made)))
    inputs.append((inputs[-1] @ layers[-2][:-1] + layers[-2][-1]).clip(0))
    odds = np.mean(np.split(inputs[-1] @ layers[-1][:-1] + layers[-1][-1], 2), axis=0)
    errors = np.tile((special.expit(odds) - targets) * weights[:, None] / 2, (2, 1))
    slopes = []
    for layer, seen in zip(layers[::-1], inputs[::-1], strict=True):
        slopes.append(np.vstack([seen.T @ errors, errors.sum(axis=0)]))
        if seen is inputs[-1]:
            errors = (errors @ layer[:-1].T) * (seen > 0)
        elif seen is not inputs[0]:
            errors = _through_rivals(errors @ layer[:-1].T, seen, origins)
    return slopes[::-1]


@compiled(fastmath=True)
def _through_rivals(errors: np.ndarray, seen: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """The errors of the values that `with_rivals` made into `seen`, from the errors of those."""
    arcs, width = len(errors), errors.shape[1] // 3
    # All arcs of an origin see the best, but the best itself sees the second.
    to_best, to_second = np.zeros((arcs, width), np.float32), np.zeros((arcs, width), np.float32)
    second = np.zeros((arcs, width), np.float32)
    for arc in range(arcs):
        row, error, origin = seen[arc], errors[arc], origins[arc]
        for k in range(width):
            leads = row[k] > row[2 * width + k]
            to_best[origin, k] += 0 if leads else error[2 * width + k]
            to_second[origin, k] += error[2 * width + k] if leads else 0
            second[origin, k] += row[2 * width + k] if leads else 0
    found = np.empty((arcs, width), np.float32)
    for arc in range(arcs):
        row, back, origin = seen[arc], errors[(arc + arcs // 2) % arcs], origins[arc]
        for k in range(width):
            total = errors[arc, k] + back[width + k]
            total += to_best[origin, k] if row[k] > row[2 * width + k] else 0
            total += to_second[origin, k] if row[k] == second[origin, k] else 0
            found[arc, k] = total if row[k] > 0 else 0
    return found


def averaged(members: list[Network]) -> Network:
    """The network that gives the mean of their odds. All were fitted to the same lessons."""
    return Network(*members[0][:2], *map(np.concatenate, list(zip(*members, strict=True))[2:]))
