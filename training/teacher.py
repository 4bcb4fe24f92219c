"""A judge that knows the truth. It notes each case that clustering asks about, with its answer."""

from typing import NamedTuple

import numpy as np
from examples import Example
from paths import Paths
from scipy import special
from scipy.optimize import linear_sum_assignment
from variations import ragged, tangles

from bbseg.kernels.columns import Columns
from bbseg.kernels.groups import count_of, sums
from bbseg.neurons.network import Evidence, Judge, Network, matrix

# So many cases of each network are kept from a stack of about 2,000 supervoxels.
QUOTAS = {"link": 1500, "join": 1800, "quality": 200}
# Cases that the network so far gets right are kept this much less often, and weigh as much more.
EASY = 0.12
# A neuron that is hardly in the field counts as if it had this many voxels.
LEAST_NEURON_VOXELS = 1500
# Beside its own loss, a wrong join costs the other neuron this share of what it adds to it.
IMPURITY = 0.8
# Costs grow with a piece's size. They are divided by this power of it, so that small ones count.
SIZE_POWER = 0.2
# A label with a lower F1 counts as none, so that a fair chance of that lowers its confidence much.
USELESS_F1 = 0.6
# A fragment is lost whether it stays apart or joins the wrong neuron, but a whole neuron is lost
# only by a wrong join. At these shares of its neuron, that loss is so many times the share. That is
# more than the F1 lost at once, since a piece that mixes two neurons goes on to join a third.
SHARES, LOSSES = (0.03, 0.5, 1.0), (0.0, 2.2, 3.6)
# No picture could show why an unbroken neurite was cut, while a wrong join among few neurons is
# plain to see, and a tangle in one channel is named as one. So in those cases a wrong join over a
# gap of under NEAR voxels costs only these shares, unless it is of two somata.
FEW_COST, GREY_COST, FEW_NEURONS, NEAR = 0.12, 0.25, (3, 7), 12
# With three dyes or more, a picture does show why if the hues are far apart: from the first of
# these distances on the cost rises again, and at the second it is whole.
PLAIN_HUES = (0.3, 0.55)
# A real brain has far more neurons of each repeating colour than any scene, and a left and a right
# one of each kind. So a wrong join of lookalikes costs so many times as much.
LOOKALIKE_COST = 2.7
# No picture would show a border within an unbroken neurite, so a wrong join there costs this share.
UNBROKEN_COST = 0.25
# Debris may be joined where it touches if it has this contrast. To keep a vessel in bits would
# teach the networks to break trunks too.
BRIGHT_DEBRIS = 2.0


class Cases(NamedTuple):
    names: list[str]
    values: np.ndarray  # (cases, names) float16
    targets: np.ndarray  # (cases, outputs) from 0 to 1
    weights: np.ndarray

    @classmethod
    def joined(cls, some: list["Cases"]) -> "Cases":
        return cls(some[0].names, *map(np.concatenate, list(zip(*some, strict=True))[1:]))


class Teacher(Judge):
    """Answers with the `networks` that there are so far, and otherwise from the truth."""

    def __init__(
        self,
        example: Example,
        networks: dict[str, Network],
        rng: np.random.Generator,
        links_wanted: bool,
    ) -> None:
        self.owned, self.cable = example.owned.toarray(), example.cable.toarray()
        # One more neuron that owns nothing, so that even an empty stack has a likeliest one.
        self.owned, self.cable = (
            np.pad(each, [(0, 0), (0, 1)]) for each in (self.owned, self.cable)
        )
        # For joins, a tangle counts as one neuron.
        groups = tangles(example)
        self.merging = np.eye(len(groups) + 1)[np.append(groups, len(groups))]
        self.voxels, self.totals, self.rng = example.graph.voxels, self.owned.sum(axis=0), rng
        self.paths = Paths(example) if links_wanted else None
        self.regions, self.doubtful = ragged(example, rng)
        neurons = self.totals.sum() ** 2 / max(self.totals @ self.totals, 1)
        self.near_cost = np.interp(neurons, FEW_NEURONS, (FEW_COST, 1))
        self.near_cost *= GREY_COST if example.graph.light.shape[1] == 1 else 1
        self.coloured = example.graph.light.shape[1] >= 3
        self.networks, self.seen = networks, {name: [] for name in QUOTAS}

    def notes(self, ids: np.ndarray) -> Columns:
        return {"owned": self.owned[ids], "cable": self.cable[ids]}

    def __call__(
        self, name: str, evidence: Evidence, about: Columns, rows: np.ndarray
    ) -> np.ndarray:
        if name == "quality":
            targets, weights = self._quality(about)
        else:
            targets, weights = self._pairs(name, about, rows, evidence)
        if name in self.networks:
            odds = self.networks[name](evidence)
        else:
            likely = np.clip(evidence.get("odds", 4), -1, 5) + 1.5
            odds = np.where(targets > 0.5, np.reshape(likely, (-1, 1)), -4.5)
        wrong = np.abs(special.expit(odds) - targets).max(axis=1, initial=0)
        values = matrix(evidence, list(evidence)).astype(np.float16)
        self.seen[name].append((Cases(list(evidence), values, targets, weights), EASY + wrong))
        if name == "link":
            across = self.regions[rows[:, :1]] != self.regions[rows[:, 1:]]
            odds = np.where(
                across, np.minimum(odds, self.rng.normal(self.doubtful, 0.4, odds.shape)), odds
            )
        return odds

    def cases(self, name: str) -> Cases | None:
        """A weighted sample of those that this network was asked about."""
        if not self.seen[name]:
            return None
        found, interest = zip(*self.seen[name], strict=True)
        names, values, targets, weights = Cases.joined(found)
        # A stack with few cases must not make each of them weigh a lot.
        quota = min(QUOTAS[name] * np.clip(len(self.owned) / 2000, 0.2, 3) ** 0.5, len(weights))
        urge = weights * np.concatenate(interest)
        chance = (quota * urge / max(urge.sum(), 1e-30)).clip(max=1)
        kept = self.rng.random(len(chance)) < chance
        weights = weights[kept] / chance[kept] * quota / max(weights.sum(), 1e-30)
        return Cases(names, values[kept], targets[kept].astype("f4"), weights.astype("f4"))

    def mean_f1(self, labels: np.ndarray) -> float:
        """Over the neurons, given each supervoxel's label or 0."""
        truth = (self.owned, self.cable, self.voxels)
        f1 = f1_of(*(sums(labels, each, count_of(labels) + 1)[1:] for each in truth))
        return f1[linear_sum_assignment(f1, maximize=True)].sum() / max(self.cable.any(0).sum(), 1)

    def _pairs(
        self, name: str, about: Columns, pairs: np.ndarray, evidence: Evidence
    ) -> tuple[np.ndarray, np.ndarray]:
        """How far each pair is one neuron. For joins, mistakes weigh as the F1 that they cost."""
        involved, pairs = np.unique(pairs, return_inverse=True)
        about = {n: about[n][involved] for n in ("owned", "cable", "voxels", "contrast")}
        owned, voxels, pairs = about["owned"] @ self.merging, about["voxels"], pairs.reshape(-1, 2)
        sizes = (self.totals @ self.merging).clip(LEAST_NEURON_VOXELS)
        neuron, most, debris = owned.argmax(axis=1), owned.max(axis=1), voxels - owned.sum(axis=1)
        main, real = np.maximum(most, debris), most > debris
        small, large = np.take_along_axis(pairs, np.argsort(voxels[pairs], axis=1), axis=1).T
        same = np.maximum(
            owned[small, neuron[large]] / main[small] * real[large],
            owned[large, neuron[small]] / main[large] * real[small],
        )
        same = (2 * same - 0.6).clip(0, 1)
        either = real[small] | real[large]
        dim = (about["contrast"] / voxels)[pairs].min(axis=1) < np.log(BRIGHT_DEBRIS)
        matters = either | dim | (evidence["contact"] <= 0)
        if name == "link":
            same *= ~self.paths.detours(involved[pairs]) if self.paths else 1
            return same[:, None], np.sqrt(voxels[small]) * np.where(either, 1, 0.3) * matters
        own = neuron[small]
        cable = ((about["cable"] * self.totals) @ self.merging)[small, own]
        share = (cable + most[small]) / 2 / sizes[own]
        impurity = IMPURITY * (voxels[small] / sizes[neuron[large]]).clip(max=1)
        loss = share * np.interp(share, SHARES, LOSSES)
        loss += impurity * np.where(real[large], 1, 0.3)
        near = real[small] & real[large] & (evidence["gap"] < np.arcsinh(NEAR / 2))
        plain = np.interp(np.exp(evidence["hue"]), PLAIN_HUES, (0, self.coloured))
        loss *= np.where(near & (evidence["two_somata"] < 0.5), self.near_cost ** (1 - plain), 1)
        loss *= LOOKALIKE_COST ** evidence["lookalikes"] * UNBROKEN_COST ** evidence["unbroken"]
        costs = same * share + (1 - same) * loss + 1e-12
        return (same * share / costs)[:, None], matters * costs / voxels[small] ** SIZE_POWER

    def _quality(self, about: Columns) -> tuple[np.ndarray, np.ndarray]:
        owned, cable, voxels = about["owned"], about["cable"], about["voxels"]
        f1 = f1_of(owned, cable, voxels)
        share = cable[np.arange(len(f1)), f1.argmax(axis=1)]
        neurite = (4 * owned.sum(axis=1) / voxels - 1.5).clip(0, 1)
        purity = owned.max(axis=1) / owned.sum(axis=1).clip(1e-9)
        worth = f1.max(axis=1) * (f1.max(axis=1) > USELESS_F1)
        targets = np.column_stack([neurite, worth, share.clip(max=1), purity])
        return targets, voxels.clip(max=5000) ** 0.5


def f1_of(owned: np.ndarray, cable: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Of each piece with each neuron, from the sums of the truth over pieces."""
    precision = owned / voxels[:, None].clip(1)
    return (2 * precision * cable / (precision + cable + 1e-9)).clip(max=1)
