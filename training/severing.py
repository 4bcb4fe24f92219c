"""Cutting pieces as the faces of parts do, so that the network learns to join them again."""

import numpy as np
from stacks import random_settings

from bbseg.graph.neurons.pieces import Links
from bbseg.graph.neurons.states import State
from bbseg.graph.neurons.tissue import Tissue

# The chances of doubtful links, in stacks whose colours are all different and in others.
DOUBTED = {True: 0.7, False: 0.05}


def severed(tissue: Tissue, state: State, links: Links, seed: int) -> tuple[State, Links]:
    """Real neurites are more ragged than simulated ones, so some cuts get less sure links."""
    rng, centres = np.random.default_rng([5, seed]), tissue.shapes.centre
    planes = np.quantile(centres, rng.uniform(0.25, 0.75), axis=0)
    boxes = (centres > planes) @ ([1, 2, 4] * (rng.permutation(3) < rng.integers(1, 3)))
    labels = np.where(state.labels >= 0, 8 * state.labels + boxes, -1)
    if rng.random() < DOUBTED[random_settings(seed).colours == "random"]:
        crossing = boxes[links.pairs[:, 0]] != boxes[links.pairs[:, 1]]
        most = rng.uniform(0.5, 3.5) + rng.normal(0, 0.3, len(crossing))
        links = links._replace(odds=np.where(crossing, np.minimum(links.odds, most), links.odds))
    return state._replace(labels=labels), links
