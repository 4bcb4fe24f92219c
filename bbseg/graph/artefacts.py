"""Groups of supervoxels that have a colour of their own, and yet are no neurons."""

from itertools import combinations

import numpy as np

from bbseg.graph.assignment import Tissue
from bbseg.graph.colour import unit
from bbseg.groups import sums
from bbseg.mixing import mix_of_two

# In touching voxel pairs per voxel: from here a group lies along others, from here inside them,
# and from here on average the tissue is packed, so that touching says less.
ALONGSIDE = 1.3
INSIDE = 3.0
PACKED = 0.7
# Neighbours explain a group's colour if they give it within this many spreads.
EXPLAINED = 4.5
# Only neighbours with this share of its contact count: among many, some pair explains anything.
LEAST_CONTACT = 0.1
# Light adds up, so a blend is not much darker than both its parts.
DARKEST_BLEND = 0.8
# A group that touches one this many times larger need not lie along it to be its fringe.
DWARFED = 10.0


def artefacts(tissue: Tissue, labels: np.ndarray) -> np.ndarray:
    """The labels that are only the overlap of two neurons, or the fringe or core of one."""
    names, graph = tissue.neurons(labels)
    dyes, light, voxels = unit(graph.light), np.linalg.norm(graph.colours, axis=1), graph.voxels
    arcs, contact = np.concatenate([graph.edges, graph.edges[:, ::-1]]), np.tile(graph.contact, 2)
    order = np.argsort(arcs[:, 0], kind="stable")
    order = order[contact[order] > 0]
    (node_of, host_of), contact = arcs[order].T, contact[order]
    contact = contact / voxels[node_of] / max(contact.sum() / voxels.sum() / PACKED, 1)
    closeness = sums(node_of, contact, len(graph))
    under = sums(node_of, contact * (voxels[host_of] > voxels[node_of]), len(graph))
    tolerance = (EXPLAINED * tissue.spread.hue) ** 2

    def explains(a: int, b: int, node: int) -> bool:
        return bool(mix_of_two(dyes[node], dyes[a], dyes[b])[2] < tolerance)

    found = under > INSIDE
    main = contact >= LEAST_CONTACT * closeness[node_of]
    node_of, host_of = node_of[main], host_of[main]
    nodes, firsts = np.unique(node_of, return_index=True)
    for node, hosts in zip(nodes, np.split(host_of, firsts[1:]), strict=False):
        larger = hosts[voxels[hosts] > voxels[node] * (1 if under[node] > ALONGSIDE else DWARFED)]
        found[node] |= any(explains(a, a, node) for a in larger)
        # Where two neurons run together, their blend may well be larger than one's pure part.
        unlike = [a for a in hosts if not explains(a, a, node)]
        found[node] |= any(
            light[node] > DARKEST_BLEND * min(light[a], light[b]) and explains(a, b, node)
            for a, b in combinations(unlike if closeness[node] > INSIDE else larger, 2)
        )
    return np.asarray(names[found])
