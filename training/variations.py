"""Variations of an example that real tissue shows, and that cost no new simulation."""

from dataclasses import replace

import numpy as np
from examples import Example
from scipy.spatial.distance import cdist

from bbseg.graph.colour.spread import hues, log_brightness, unit
from bbseg.graph.spectral.partitions import components_of

# The chances that a round sees only some of a scene's neurons, and only a window of it.
THINNED, CROPPED = 0.35, 0.22
# The chance that it sees a few of them in one channel, where only continuity tells them apart.
GREY = 0.1
# The chances that whole branches differ in brightness, and in hue, and that hue follows brightness.
SHADED, DRIFTING, TINTED = 0.65, 0.25, 0.15
# The chance that some links are less sure than the truth deserves, by whether colours repeat.
RAGGED = {False: 0.8, True: 0.1}
# Those variations have their full size where supervoxels usually stray this far from their neuron
# in log brightness, and in hue. So a stack's steadiness says how far to trust its colours.
UNEVEN, UNSTEADY = 0.25, 0.04
# Hues this near are one family, and cannot be told apart.
LIKE_HUE, SAME_HUE = 0.12, 0.04
# Like-coloured neurons are one tangle if they meet in this share of the smaller one's supervoxels.
ENTWINED = 0.6


def varied(found: Example, rng: np.random.Generator) -> Example:
    grey = rng.random() < GREY
    found = _reduced(found, rng, grey) if found.owned.nnz else found
    found = _recoloured(found, rng) if found.owned.nnz else found
    return _grey(found) if grey else found


def _grey(found: Example) -> Example:
    graph, names = found.graph, ("light", "light_depth", "low", "high")
    hue = unit(graph.light)
    columns = {n: (getattr(graph, n) * hue).sum(axis=1, keepdims=True) for n in names}
    return replace(found, graph=replace(graph, **columns))


def _reduced(found: Example, rng: np.random.Generator, few: bool) -> Example:
    graph, owned = found.graph, found.owned.toarray()
    kept, present = np.ones(len(graph), bool), np.ones(owned.shape[1], bool)
    if few or rng.random() < THINNED:
        count = rng.integers(2, 7) if few else max(rng.uniform(0.3, 0.9) * len(present), 1)
        present = rng.permutation(len(present)) < count
        kept = present[owned.argmax(axis=1)] | (owned.sum(axis=1) < graph.voxels / 2)
    if rng.random() < CROPPED:
        low, size = graph.centres.min(axis=0), np.ptp(graph.centres, axis=0)
        side = size * np.append(1, rng.uniform(0.55, 0.9, 2))
        low = low + rng.random(3) * (size - side)
        kept &= ((graph.centres >= low) & (graph.centres <= low + side)).all(axis=1)
    if not len(rows := np.flatnonzero(kept)):
        return found
    cable = found.cable[rows]
    cable = cable * (present * found.cable.sum(axis=0) / cable.sum(axis=0).clip(1e-9))
    return replace(found, graph=graph.among(rows), owned=found.owned[rows], cable=cable)


def _recoloured(found: Example, rng: np.random.Generator) -> Example:
    """A real neuron's branches differ severalfold in brightness, and its hue drifts as far.

    Spines, rims and saturated parts also make its dim parts differ in hue from its bright ones.
    """
    graph, owned = found.graph, found.owned.toarray()
    neuron, (count, channels) = owned.argmax(axis=1), (owned.shape[1], graph.light.shape[1])
    purity = (owned.max(axis=1) / graph.voxels).clip(max=1)[:, None]

    def field() -> np.ndarray:
        """Of variance 1, smooth over tens of voxels, and each neuron's own."""
        slopes = rng.normal(0, 1 / rng.uniform(15, 60), (count, 3, 3))
        phases = np.einsum("nij,nj->ni", slopes[neuron], graph.centres)
        return np.cos(phases + rng.uniform(0, 7, (count, 3))[neuron]).sum(axis=1) / 1.5**0.5

    def straying(values: np.ndarray) -> float:
        usual = owned.T @ values / owned.sum(axis=0).clip(1)[:, None]
        apart, weights = np.linalg.norm(values - usual[neuron], axis=1), owned.max(axis=1)
        return np.quantile(apart, 0.5, weights=weights, method="inverted_cdf")

    uneven = min(straying(log_brightness(graph.colours)[:, None]) / UNEVEN, 1)
    unsteady = uneven * min(straying(hues(graph.colours)) / UNSTEADY, 1.5)
    logs = np.zeros((len(graph), channels))
    if rng.random() < SHADED:
        logs += uneven * rng.uniform(0.2, 0.8) * (field()[:, None] + 0.5)
    if rng.random() < DRIFTING:
        logs += (
            unsteady * rng.uniform(0.05, 0.3) * np.column_stack([field() for _ in range(channels)])
        )
    if rng.random() < TINTED:
        bright = np.log(graph.contrast / graph.voxels)
        bright -= (bright @ owned / owned.sum(axis=0).clip(1))[neuron]
        logs += unsteady * np.outer(bright, rng.normal(0, 0.12, channels))
    gains = np.exp(purity * logs)
    gain = np.linalg.norm(graph.light * gains, axis=1) / np.linalg.norm(graph.light, axis=1)
    columns = {n: getattr(graph, n) * gains for n in ("light", "light_depth", "low", "high")}
    columns["contrast"] = np.maximum(
        graph.contrast * gain, np.minimum(graph.contrast, 1.3 * graph.voxels)
    )
    return replace(
        found, graph=replace(graph, **columns, neck=graph.neck * gain[graph.edges].min(axis=1))
    )


def _alike(found: Example, within: float) -> np.ndarray:
    """(neurons, neurons) whether two that are present have one colour."""
    hue, present = hues(found.owned.T @ found.graph.colours), found.cable.sum(axis=0) > 0
    return (cdist(hue, hue) < within) & np.outer(present, present)


def tangles(found: Example) -> np.ndarray:
    """A number for each neuron. Those that no eye could part share one, and are better joined."""
    graph, owned = found.graph, found.owned.toarray()
    holds = (owned > 0.25 * graph.voxels[:, None]).astype(np.float32)
    near = holds.copy()
    for ends in (graph.edges, graph.edges[:, ::-1]):
        np.maximum.at(near, ends[:, 0], holds[ends[:, 1]])
    entwined = _alike(found, SAME_HUE) & (
        holds.T @ near > ENTWINED * holds.sum(axis=0)[:, None] + 8
    )
    return components_of(np.array(np.nonzero(entwined)), len(entwined))


def ragged(found: Example, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """A region for each supervoxel, and the greatest odds of a link between two regions.

    Real neurites are more ragged than simulated ones, and a stem fades in its soma's halo. So large
    parts of one neuron, or all its dim twigs and its bright trunks, are joined over doubtful links.
    """
    graph, alike = found.graph, _alike(found, LIKE_HUE)
    regions = np.zeros(len(graph), int)
    if len(graph) and rng.random() < RAGGED[alike.sum() > 1.3 * alike.trace()]:
        if dim_apart := rng.random() < 0.5:
            bright = graph.contrast / graph.voxels
            regions += bright > np.quantile(bright, rng.uniform(0.3, 0.8))
        for _ in range(0 if dim_apart else rng.integers(1, 4)):
            heights = graph.centres @ rng.normal(size=3)
            regions = 2 * regions + (heights > np.quantile(heights, rng.uniform(0.25, 0.75)))
        somata = np.flatnonzero(graph.soma)
        reach = rng.uniform(0.5, 3) * graph.voxels[somata] ** (1 / 3)
        regions[(cdist(graph.centres, graph.centres[somata]) < reach).any(axis=1)] = -1
    return regions, rng.uniform(0, 3)
