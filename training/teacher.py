"""A judge that knows the truth. It notes what clustering asks about, with the right answers."""

from collections.abc import Iterator

import numpy as np
from examples import Example
from fitting import Lesson
from scipy import sparse, special

from bbseg.fibres.network import Arcs, Judge, Network, matrix
from bbseg.jit import compiled
from bbseg.kernels.columns import Columns

# The most pairs in a lesson, and about how many each question to a network adds to its lessons.
LESSON_PAIRS = {"link": 250, "join": 4000, "quality": 100}
QUOTAS = {"link": 700, "join": 350, "quality": 600}
# A pair weighs the root of its smaller side's size, up to so many voxels.
WEIGHTY_VOXELS = 3000
# As in F1, size is mostly a share of a neuron's cable, so that halos do not outweigh neurites. A
# whole neuron counts as up to so many voxels, and any voxel adds this much.
WHOLE_VOXELS, MERE_VOXEL = 15_000, 0.1
# A link leads onward if the way along the true tree is under so many times its length, plus this.
DETOUR, SLACK = 1.5, 12.0
# In a scene, links lose a mean of odds in this range, if that is positive.
RAGGEDNESS = -2.5, 1.5
# The share of the scenes in which some joins wait, and for how many rounds.
HELD, HELD_ROUNDS = 0.6, (4, 11)
# A label with a lower F1 is of no use, and counts as none.
USELESS_F1 = 0.6


class Teacher(Judge):
    """Answers with the `networks` that there are so far, and otherwise from the truth."""

    def __init__(
        self, example: Example, networks: dict[str, Network], rng: np.random.Generator, pupil: str
    ) -> None:
        """It keeps lessons for the network `pupil`."""
        self.example, self.networks, self.rng, self.pupil = example, networks, rng, pupil
        self.cautious = pupil != "join"
        present = np.flatnonzero(example.owned.sum(axis=0) + example.cable.sum(axis=0))
        # The last neuron owns nothing, so that even an empty stack has a likeliest one.
        self.owned, self.cable = (
            np.pad(each[:, present].toarray(), [(0, 0), (0, 1)])
            for each in (example.owned, example.cable)
        )
        # Real neurites are more ragged than simulated ones, so their links are less sure.
        self.raggedness = max(rng.uniform(*RAGGEDNESS), 0)
        # A true pair would soon be joined and gone, while a false one is met in every round. So
        # joins across a plane, or with somata, are held back for some rounds.
        self.held_back = rng.integers(*HELD_ROUNDS) * (pupil == "join" and rng.random() < HELD)
        self.plane = rng.choice(example.graph.centres), rng.normal(size=3) * (rng.random() < 0.6)
        self.lessons: list[Lesson] = []

    def notes(self, ids: np.ndarray) -> Columns:
        graph, whole = self.example.graph, self.owned.sum(axis=0).clip(max=WHOLE_VOXELS)
        size = self.cable[ids] @ whole + (graph.voxels * (MERE_VOXEL + (graph.soma > 0)))[ids]
        return {"owned": self.owned[ids], "cable": self.cable[ids], "size": size, "id": ids}

    def __call__(self, name: str, arcs: Arcs, about: Columns, pairs: np.ndarray) -> np.ndarray:
        if name != self.pupil and name in self.networks:
            odds = self.networks[name](arcs)
            if name == "link" and self.raggedness:
                odds -= self.rng.exponential(self.raggedness, (len(odds), 1)).astype("f4")
            return odds
        if name == "quality" and self.pupil == "join":
            self.pupil = ""  # the pairs that are left have been met often enough
        truth = {"link": self._links, "join": _joins, "quality": _qualities}[name]
        targets, weights = truth(about, pairs)
        centres = about["place"] / about["voxels"][:, None]
        places = centres[pairs].mean(axis=1)
        names = tuple(arcs.evidence)
        values = matrix(arcs, list(names)).reshape(2, len(pairs), len(names))
        origins = arcs.origins.reshape(2, -1)
        rivals = np.bincount(arcs.origins)
        for rows in _neighbourhoods(places, np.arange(len(pairs)), LESSON_PAIRS[name]):
            if name == self.pupil and len(rows) and self.rng.random() < QUOTAS[name] / len(pairs):
                own, numbers, counts = np.unique(origins[:, rows], False, True, True)
                numbers = numbers.reshape(2, -1)
                # A link that has lost a rival to another lesson only serves as one itself.
                whole = (counts == rivals[own])[numbers].all(axis=0) | (name == "join")
                answers = targets[rows].astype("f4"), (weights[rows] * whole).astype("f4")
                seen = values[:, rows].astype("f2"), numbers.astype("i4")
                self.lessons.append(Lesson(names, *seen, *answers))
        if name in self.networks:
            odds = self.networks[name](arcs)
        else:
            odds = special.logit(targets.clip(0.01, 0.95)) + self.rng.normal(0, 1.5, targets.shape)
        if self.held_back and name == "join":
            self.held_back -= 1
            point, normal = self.plane
            sides = (centres - point) @ normal > 0 if normal.any() else about["soma"] > 0.5
            across = sides[pairs[:, 0]] != sides[pairs[:, 1]]
            odds[across] = odds[across].clip(max=-1)
        return odds

    def _links(self, about: Columns, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each link's fibres are one neuron, and whether that runs along the link."""
        fibres, trees = about["fibre"], self.example.trees
        summing = sparse.csr_array((np.ones(len(fibres), "f4"), (fibres, np.arange(len(fibres)))))
        summed = {name: summing @ about[name] for name in ("owned", "voxels", "size")}
        same, weights = _joins(summed, fibres[pairs])
        ids, onward = about["id"][pairs], same[:, 0].copy()
        points, centres = self.example.point[ids], self.example.graph.centres[ids]
        known = np.flatnonzero((onward > 0) & (points >= 0).all(axis=1))
        points, centres = points[known], centres[known]
        straight = np.linalg.norm(np.diff(centres, axis=1)[:, 0], axis=1)
        straight = np.maximum(
            straight, np.linalg.norm(np.diff(trees.points[points], axis=1), axis=2)[:, 0]
        )
        onward[known] = _within(trees.points, trees.parents, points, DETOUR * straight + SLACK)
        return np.column_stack([same, onward]), weights


def _joins(about: Columns, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each pair is mostly one neuron. The truth does not say if two bits of debris are."""
    owned, voxels = about["owned"], about["voxels"]
    neuron = np.where(2 * owned.sum(axis=1) > voxels, owned.argmax(axis=1), -1)[pairs]
    weights = np.sqrt(about["size"][pairs].min(axis=1).clip(max=WEIGHTY_VOXELS) / 100)
    return (neuron[:, :1] == neuron[:, 1:]).astype(float), weights * (neuron >= 0).any(axis=1)


def _qualities(about: Columns, _pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    owned, cable, voxels = about["owned"], about["cable"], about["voxels"]
    f1 = f1_of(owned, cable, voxels)
    share = cable[np.arange(len(f1)), f1.argmax(axis=1)]
    neurite = 2 * owned.sum(axis=1) > voxels
    purity = owned.max(axis=1) / owned.sum(axis=1).clip(1e-9)
    worth = f1.max(axis=1) * (f1.max(axis=1) > USELESS_F1)
    targets = np.column_stack([neurite, worth, share.clip(max=1), purity])
    # Large pieces are few, and are the labels that a user looks at.
    return targets, voxels.clip(max=3 * WEIGHTY_VOXELS) / 1000


def f1_of(owned: np.ndarray, cable: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Of each piece with each neuron, from the sums of the truth over pieces."""
    precision = owned / voxels[:, None].clip(1)
    return (2 * precision * cable / (precision + cable + 1e-9)).clip(max=1)


def _neighbourhoods(places: np.ndarray, rows: np.ndarray, most: int) -> Iterator[np.ndarray]:
    if len(rows) <= most:
        yield rows
        return
    along = places[rows, places[rows].var(axis=0).argmax()]
    for half in np.array_split(rows[np.argsort(along)], 2):
        yield from _neighbourhoods(places, half, most)


@compiled()
def _within(
    points: np.ndarray, parents: np.ndarray, pairs: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Marks the pairs of a forest's points that are nearer along it than their limits."""
    found = np.zeros(len(pairs), np.bool_)
    for row, (a, b) in enumerate(pairs):
        way = 0.0
        # Parents come before their children, so the later of the two is not where they meet.
        while a != b and parents[max(a, b)] >= 0 and way < limits[row]:
            a, b = min(a, b), max(a, b)
            way += np.sqrt(((points[b] - points[parents[b]]) ** 2).sum())
            b = parents[b]
        found[row] = a == b and way < limits[row]
    return found
