"""What is known of each supervoxel before any are joined."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bbseg.config import Clustering
from bbseg.graph.colour.fading import unfaded
from bbseg.graph.colour.spread import hues, log_brightness, unit
from bbseg.graph.neurons.bulk import Bulk
from bbseg.graph.neurons.network import Evidence
from bbseg.graph.neurons.setting import TRAITS, Setting, depth_in, palette_shares
from bbseg.graph.tables import Graph
from bbseg.kernels.groups import sums


@dataclass(frozen=True)
class Shapes:
    """Nodes as rods of light. Places are in voxel sides."""

    voxels: np.ndarray
    colour: np.ndarray  # (n, c)
    centre: np.ndarray  # (n, 3)
    axis: np.ndarray  # (n, 3) unit vectors
    extent: np.ndarray  # (n, 3) deviations of position, rising

    @classmethod
    def of(cls, graph: Graph) -> "Shapes":
        axis, variances = graph.axes
        columns = graph.voxels, graph.colours, graph.centres, axis, np.sqrt(variances + 1 / 12)
        return cls(*(column.astype(np.float32) for column in columns))

    @cached_property
    def hue(self) -> np.ndarray:
        return hues(self.colour).astype(np.float32)

    @cached_property
    def dye(self) -> np.ndarray:
        return unit(self.colour)

    @cached_property
    def brightness(self) -> np.ndarray:
        return log_brightness(self.colour)

    @cached_property
    def half(self) -> np.ndarray:
        """From the centre to where the rod's rounded end begins."""
        length = np.sqrt(3 * (self.extent[:, 2] ** 2 - self.extent[:, 1] ** 2).clip(0))
        return np.asarray(self.axis * length[:, None])


@dataclass(frozen=True)
class Tissue:
    """Supervoxels with their fading undone, in their setting."""

    graph: Graph
    setting: Setting

    @classmethod
    def of(cls, graph: Graph, setting: Setting) -> "Tissue":
        return cls(unfaded(graph, setting.fading, setting.middle), setting)

    @property
    def how(self) -> Clustering:
        return self.setting.how

    def __len__(self) -> int:
        return len(self.graph)

    @cached_property
    def shapes(self) -> Shapes:
        return Shapes.of(self.graph)

    @cached_property
    def commonness(self) -> np.ndarray:
        """(n, 2) logarithms of the share of the stack that has each node's colour."""
        return np.log(palette_shares(self.shapes.hue, self.setting.palette))

    @cached_property
    def speck_like(self) -> np.ndarray:
        """The log odds that each node's colour is that of debris or tissue, and not of neurites."""
        among_specks = np.log(palette_shares(self.shapes.hue, self.setting.specks)[:, 0])
        share = self.setting.traits[TRAITS.index("specks")]
        return np.asarray(among_specks + np.float32(share) - self.commonness[:, 0])

    @cached_property
    def depth(self) -> np.ndarray:
        """How far each node is from leaving the field."""
        shapes = self.shapes
        half = np.abs(shapes.axis) * 3**0.5 * shapes.extent[:, 2:]
        return depth_in(self.setting.field, shapes.centre, half).clip(0).astype(np.float32)

    @cached_property
    def contrast(self) -> np.ndarray:
        """The logarithm of each node's contrast over the threshold. Warping makes dark nodes."""
        return np.log((self.graph.contrast / self.graph.voxels).clip(0.01)).astype(np.float32)

    @cached_property
    def bulk(self) -> Bulk:
        return Bulk.of(self.graph)

    @cached_property
    def touching(self) -> sparse.csr_array:
        """The contact between nodes, with an entry for each edge."""
        return adjacency(self.graph.edges, len(self), self.graph.contact)

    @cached_property
    def contact(self) -> np.ndarray:
        """Each node's contact with all others."""
        graph = self.graph
        return sums(graph.edges.ravel(), np.repeat(graph.contact, 2), len(graph)).astype(np.float32)


def adjacency(edges: np.ndarray, count: int, weights: np.ndarray | float = 1) -> sparse.csr_array:
    arcs = np.concatenate([edges, edges[:, ::-1]]).astype(np.int32)
    values = np.tile(np.broadcast_to(weights, len(edges)).astype(np.float32), 2)
    return sparse.csr_array((values, tuple(arcs.T)), shape=(count, count))


def colour_evidence(
    a: Shapes, b: Shapes, i: np.ndarray, j: np.ndarray, tolerance: float
) -> Evidence:
    """How the colours of rows `i` of `a` and rows `j` of `b` compare."""
    return {
        "hue": np.log(distances(a.hue[i], b.hue[j]) / tolerance + 0.003),
        "dye": np.log(distances(a.dye[i], b.dye[j]) / tolerance + 0.005),
        "a_holds": holds(a.dye[i], b.dye[j]),
        "b_holds": holds(b.dye[j], a.dye[i]),
        "brighter": (brighter := a.brightness[i] - b.brightness[j]),
        "brightness": np.log(np.abs(brighter) / tolerance + 0.02),
    }


def holds(blend: np.ndarray, dye: np.ndarray) -> np.ndarray:
    """The share of each unit-length `blend` that could be the light of `dye`."""
    ratios = (blend + 0.03) / (dye + 0.03)
    return np.asarray(np.minimum.reduce(list(ratios.T)))


def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ij,ij->i", a, b))


def distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    apart = a - b
    return np.sqrt(dots(apart, apart))


def prefixed(prefix: str, evidence: Evidence) -> Evidence:
    return {f"{prefix}_{name}": column for name, column in evidence.items()}
