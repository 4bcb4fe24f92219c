"""Channels fade with depth at different rates, which would turn one neuron into several hues."""

from dataclasses import replace

import numpy as np

from bbseg.graph.tables import Graph

# A rate is believed from this many standard errors.
SIGNIFICANCE = 3.0
FEWEST_NODES = 20


def fading_rates(graph: Graph) -> np.ndarray:
    """Each channel's gain in log light per unit of depth, relative to all light.

    It is measured within nodes, so it does not matter which neurons lie deep: there, a channel's
    centre of light is shifted by its rate times the variance of depth. The nodes must be long
    pieces, since a shift between channels tints the ends of short ones as much.
    """
    if len(graph) < FEWEST_NODES:
        return np.zeros(graph.light.shape[1])
    light, moments = graph.light, graph.light_depth
    variance = graph.place_square[:, 0] / graph.voxels - graph.centres[:, 0] ** 2
    total = light.sum(axis=1, keepdims=True)
    # Each node weighs by its size, not its brightness.
    weights = graph.voxels[:, None] / total
    shifts = weights * (moments - light * moments.sum(axis=1, keepdims=True) / total)
    leverage = weights * light * variance.clip(0)[:, None]
    scale = leverage.sum(axis=0) + 1
    rates = shifts.sum(axis=0) / scale
    errors = np.linalg.norm(shifts - rates * leverage, axis=0) / scale
    return np.asarray(rates * (np.abs(rates) > SIGNIFICANCE * errors).any())


def fading_at(centres: np.ndarray, rates: np.ndarray, middle: float) -> np.ndarray:
    """(n, c) factors by which fading has changed colours at (n, 3) places from depth `middle`."""
    return np.asarray(np.exp((rates * (centres[:, :1] - middle)).clip(-3, 3)))


def unfaded(graph: Graph, rates: np.ndarray, middle: float) -> Graph:
    return replace(graph, light=graph.light / fading_at(graph.centres, rates, middle))
