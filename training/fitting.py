"""Fitting a perceptron to weighted cases with graded targets, which scikit-learn cannot."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special
from teacher import Cases

from bbseg.neurons.network import Network

BATCH, RATE = 512, 4e-3
MOST_EPOCHS = 40
# The moments of a dead unit would shrink to subnormal numbers, which are very slow.
TINY = np.float32(1e-12)


class Member(NamedTuple):
    """How one perceptron is fitted. Noise is added to its inputs, in deviations of each."""

    hidden: tuple[int, int]
    steps: int
    noise: float = 0.17
    # Facts of the whole stack get more, or it would recognise each training stack by them.
    stack_noise: float = 0.45
    decay: float = 0.2


def fit(cases: Cases, member: Member, seed: list[int]) -> Network:
    """By Adam with weight decay, at a rate that falls to 0."""
    rng, (names, values, targets, weights) = np.random.default_rng(seed), cases
    some = values[:: 1 + len(values) // 100_000].astype("f4")
    limits = np.quantile(some, [0.0005, 0.9995], axis=0).astype("f4")
    mean, scale = some.clip(*limits).mean(axis=0), some.clip(*limits).std(axis=0) + np.float32(1e-2)
    blurred = [name.startswith("stack_") and name != "stack_channels" for name in names]
    blur = np.where(blurred, member.stack_noise, member.noise).astype("f4")
    jitter = blur * rng.standard_normal((64 * BATCH, len(names)), "f4")
    sizes = itertools.pairwise([len(names), *member.hidden, targets.shape[1]])
    layers = [rng.normal(0, n**-0.5, (n + 1, m)).astype("f4") for n, m in sizes]
    moments = [np.zeros((2, *layer.shape), "f4") for layer in layers]
    steps = min(member.steps, 50 + MOST_EPOCHS * len(values) // BATCH)
    # A case is drawn by the root of its weight, and weighs the rest.
    roots, values = np.sqrt(weights), values.astype("f4", order="C")
    drawn = rng.choice(len(values), (steps, BATCH), p=roots / roots.sum(dtype=float))
    roots /= roots.mean()
    np.clip(values, *limits, out=values)
    values -= mean
    values /= scale
    for step, rows in enumerate(drawn, start=1):
        inputs = values.take(rows, axis=0) + jitter[rng.integers(len(jitter) - BATCH) :][:BATCH]
        rate = RATE * min(step / 100, 1) * (1 + np.cos(np.pi * step / steps).item()) / 2
        slopes = _gradients(layers, inputs, targets[rows], roots[rows])
        for layer, slope, (speed, power) in zip(layers, slopes, moments, strict=True):
            slope += TINY
            speed += 0.1 * (slope - speed)
            power += max(0.01, 1 / step) * (slope**2 - power)
            layer -= rate * (speed / (np.sqrt(power) + 1e-8) + member.decay * layer)
    layers[0][:-1] /= scale[:, None]
    layers[0][-1] -= mean @ layers[0][:-1]
    return Network(np.array(names), limits, *(layer[None] for layer in layers))


def _gradients(
    layers: list[np.ndarray], inputs: np.ndarray, targets: np.ndarray, weights: np.ndarray
) -> list[np.ndarray]:
    """Of the weighted cross-entropy."""
    values = [inputs]
    for layer in layers[:-1]:
        values.append(np.maximum(values[-1] @ layer[:-1] + layer[-1], 0))
    errors = (special.expit(values[-1] @ layers[-1][:-1] + layers[-1][-1]) - targets) * weights[
        :, None
    ]
    slopes = []
    for layer, value in zip(layers[::-1], values[::-1], strict=True):
        slopes.append(np.vstack([value.T @ errors, errors.sum(axis=0)]))
        if value is not inputs:
            errors = (errors @ layer[:-1].T) * (value > 0)
    return slopes[::-1]


def averaged(members: list[Network]) -> Network:
    """The network that gives the mean of their odds. All were fitted to the same cases."""
    return Network(*members[0][:2], *map(np.concatenate, list(zip(*members, strict=True))[2:]))
