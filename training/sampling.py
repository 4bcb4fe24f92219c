"""Running the joins on an example, and keeping some of one network's cases with their truth."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from stacks import BESIDE_BUNDLE, BUNDLES, Example, random_settings

from bbseg.graph.neurons.network import Evidence, Network, matrix
from bbseg.graph.neurons.priors import prior

# How much a case matters grows with this power of its smaller piece's voxels, up to the most.
POWERS = {"touch": 0.5, "grow": 0.7, "meet": 0.6, "join": 1.0, "unite": 1.0}
VERDICTS = ("real", "share", "error")
MOST_VOXELS = 1500
# A wrong join costs this much against a missed one. It ruins a smaller piece that was a whole
# neuron, and does little harm if that was a fragment.
FRAGMENT_COST, WHOLE_COST = 0.4, 3.0
# Those costs are for stacks whose colours all differ. Where colours repeat, a piece is partly whole
# from a lower F1 on, and a wrong join of large pieces that do not touch costs so many times more.
# So does a missed cut. Real neurons of such stacks are less often broken than simulated ones.
PARTLY_WHOLE, PARTLY_WHOLE_IF_REPEATED, CAUTION = 0.8, 0.5, 3.5
# A blend may go to either of its neurons, if so much of it lies along that one.
ALONG = 0.75
LEAST_GAIN = 0.02
# Packed bundles are few, so the confidence of each counts up to so many times more.
BUNDLE_COST = 15
# Cases that are as good as decided are kept this much less often.
EASY = 0.15


class Samples(NamedTuple):
    names: list[str]
    values: np.ndarray  # (n, names)
    targets: np.ndarray  # (n,) from 0 to 1
    costs: np.ndarray  # (n,) of getting each wrong
    stacks: np.ndarray  # (n,) the seed of each case's stack, for holding some out

    @classmethod
    def joined(cls, parts: list["Samples"]) -> "Samples":
        return cls(
            parts[0].names, *(np.concatenate([part[k] for part in parts]) for k in (1, 2, 3, 4))
        )


class Untrained(Exception):
    """The run has come to a network that is yet to be trained."""


def _f1_of(recall: np.ndarray, precision: np.ndarray) -> np.ndarray:
    return np.asarray(2 * precision * recall / (precision + recall + 1e-9))


class Sampler:
    """A judge that notes the cases of the `wanted` networks.

    Until a network of joins is trained, a fallible teacher who knows the truth stands in for it.
    """

    def __init__(
        self,
        example: Example,
        seed: int,
        networks: dict[str, Network],
        wanted: tuple[str, ...],
        quota: int,
    ) -> None:
        self.example, self.seed, self.networks, self.quota = example, seed, networks, quota
        self.repeats = random_settings(seed).colours != "random"
        self.rng = np.random.default_rng([4, seed])
        self.noted: dict[str, list[tuple[Samples, np.ndarray]]] = {name: [] for name in wanted}

    def __call__(
        self, name: str, evidence: Evidence, pieces: np.ndarray, labels: np.ndarray
    ) -> np.ndarray:
        if name not in self.noted:
            if name not in self.networks:
                raise Untrained
            return self._odds(name, evidence)
        nodes = np.flatnonzero(labels >= 0)
        members = sparse.csr_array(
            (np.ones(len(nodes), np.float32), (labels[nodes], nodes)),
            (labels.max(initial=0) + 1, len(labels)),
        )
        sizes = (members @ self.example.graph.voxels).clip(1)
        precision = (members @ self.example.owned).toarray() / sizes[:, None]
        real, smaller = precision.sum(axis=1) > 0.5, sizes[pieces].min(axis=1).clip(max=MOST_VOXELS)
        if name in VERDICTS:
            recall, near = self._exactly(members)
            f1 = _f1_of(recall, near)
            packed = np.zeros(len(real))
            if self.seed >= BUNDLES:
                packed = precision[:, BESIDE_BUNDLE:].sum(axis=1) > 0.5
                # The score's slack of two voxels would let one fibre stand for all that it touches.
                f1[packed] = _f1_of(recall, precision)[packed]
            targets = {
                "real": real,
                "share": recall[np.arange(len(real)), precision.argmax(axis=1)],
                "error": np.cbrt((1 - f1.max(axis=1)).clip(0)),
            }[name][pieces[:, 0]]
            costs = 1 + packed * (name == "error") * (sizes / MOST_VOXELS).clip(max=BUNDLE_COST)
            self._note(name, evidence, targets, smaller, costs[pieces[:, 0]])
            return np.zeros(len(targets))
        if name == "part":
            gains = self._parting_gains(members, pieces) - LEAST_GAIN
            costs = (np.abs(gains) + LEAST_GAIN) * CAUTION ** (self.repeats & (gains > 0))
            self._note(name, evidence, gains <= 0, np.ones(len(gains)), costs)
            return np.asarray(-100 * gains)
        owners = np.where(real, precision.argmax(axis=1), -1)[pieces]
        same = (owners[:, 0] == owners[:, 1]) & (owners[:, 0] >= 0)
        if name == "unite":
            along = self._exactly(members)[1][pieces[:, 0], owners[:, 1]] > ALONG
            same |= along & (owners[:, 1] >= 0)
        unlike = np.asarray(evidence["hue"]) > np.log(0.3)
        weights = smaller ** POWERS[name] * np.where(unlike, EASY, 1)
        costs = np.ones(len(same))
        if name in ("join", "unite"):
            wholeness = self._wholeness(members, precision)[pieces[:, 0]]
            costs = np.where(same, 1, self._wrong_join_costs(evidence, wholeness, smaller))
        self._note(name, evidence, same, weights, costs)
        if name in self.networks:
            return self._odds(name, evidence)
        if name == "unite":
            return self._odds("join", evidence)
        if "odds" not in evidence:
            raise Untrained
        odds, doubt = np.asarray(evidence["odds"]), self.rng.normal(0, 1, len(same))
        return np.asarray(np.where(same, odds.clip(-1) + 1.2 + doubt, odds.clip(max=5) - 4 + doubt))

    def _odds(self, name: str, evidence: Evidence) -> np.ndarray:
        return np.asarray(self.networks[name](evidence) + prior(name, evidence))

    def _wrong_join_costs(
        self, evidence: Evidence, wholeness: np.ndarray, voxels: np.ndarray
    ) -> np.ndarray:
        least = PARTLY_WHOLE_IF_REPEATED if self.repeats else PARTLY_WHOLE
        costs = FRAGMENT_COST + WHOLE_COST * (wholeness - least).clip(0) / (1 - least)
        apart = np.interp(evidence["gap"], (1.5, 2.5), (0, 1)) * self.repeats
        apart = np.maximum(apart, 0.4 * self.repeats * (np.asarray(evidence["touch_odds"]) < 0))
        large = np.interp(np.log(voxels), np.log([200, MOST_VOXELS]), (0, 1))
        return np.asarray(costs * CAUTION ** (apart * large))

    def _exactly(self, members: sparse.csr_array) -> tuple[np.ndarray, ...]:
        """Each piece's recall and precision with each neuron, as they are scored."""
        example = self.example
        recall, sizes = (
            (members @ example.line > 0) @ example.points,
            members @ example.graph.voxels,
        )
        return recall.toarray(), (members @ example.near).toarray() / sizes.clip(1)[:, None]

    def _f1(self, members: sparse.csr_array) -> np.ndarray:
        return _f1_of(*self._exactly(members))

    def _wholeness(self, members: sparse.csr_array, precision: np.ndarray) -> np.ndarray:
        """A quicker F1, on the cable that is in any supervoxel unless most was missed."""
        cable = self.example.cable
        recall = (members @ cable).toarray() / cable.sum(axis=0).clip(0.5)
        return np.asarray(_f1_of(recall, precision).max(axis=1))

    def _parting_gains(self, members: sparse.csr_array, pairs: np.ndarray) -> np.ndarray:
        """How much the neurons' summed F1 rises if each pair of halves is left apart."""
        f1, gains = self._f1(members), np.empty(len(pairs))
        wholes = self._f1(members[pairs[:, 0]] + members[pairs[:, 1]])
        for row, (pair, together) in enumerate(zip(pairs, wholes, strict=True)):
            others = np.delete(f1, pair, axis=0).max(axis=0, initial=0)
            apart = (f1[pair] - others).clip(0)
            gains[row] = (
                apart[linear_sum_assignment(apart, maximize=True)].sum()
                - (together - others).clip(0).max()
            )
        return gains

    def _note(
        self,
        name: str,
        evidence: Evidence,
        targets: np.ndarray,
        weights: np.ndarray,
        costs: np.ndarray,
    ) -> None:
        # The least of these keys are a weighted sample without replacement.
        keys = self.rng.exponential(size=len(weights)) / weights.clip(1e-9)
        rows = np.argsort(keys)[: min(self.quota, np.count_nonzero(weights))]
        values = matrix(evidence, list(evidence))[rows]
        samples = Samples(
            list(evidence), values, targets[rows], costs[rows], np.full(len(rows), self.seed)
        )
        self.noted[name].append((samples, keys[rows]))

    def samples(self) -> dict[str, Samples]:
        found = {}
        for name, noted in self.noted.items():
            if noted:
                every = Samples.joined([samples for samples, _ in noted])
                rows = np.argsort(np.concatenate([keys for _, keys in noted]))[: self.quota]
                found[name] = Samples(every.names, *(column[rows] for column in every[1:]))
        return found
