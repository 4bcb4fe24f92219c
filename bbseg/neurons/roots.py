"""To which soma each piece's links lead, by all ways at once."""

import numpy as np

from bbseg.graph.edges import adjacency
from bbseg.graph.spectral.laplacian import factorised
from bbseg.neurons.pieces import Pieces

# Somata are told apart by so many marks. Those that share one seldom lie near each other.
MARKS = 11
# Against the odds of the links, as ratios: the chance of ending in a soma, or in any other piece.
SOMA, LOST = 1e4, 0.02
LEAST_ODDS, MOST_ODDS = -1.0, 7.0


def soma_shares(pieces: Pieces) -> np.ndarray:
    """(n, MARKS) the chances that a random walk along the links ends in a soma of each mark."""
    soma, odds = pieces.table["soma"], pieces.links["most_odds"]
    somata, ends = np.flatnonzero(soma > 0.5), np.zeros((len(pieces), MARKS))
    if not len(somata):
        return ends
    somata = somata[np.argsort(pieces.table["soma_place"][somata, 2] / soma[somata])]
    ends[somata, np.arange(len(somata)) % MARKS] = SOMA
    likely = odds > LEAST_ODDS
    weights = adjacency(pieces.pairs[likely], len(pieces), np.exp(odds[likely].clip(max=MOST_ODDS)))
    diagonal = weights.sum(axis=1) + ends.sum(axis=1) + LOST
    return np.asarray(factorised(weights, diagonal).solve(ends))
