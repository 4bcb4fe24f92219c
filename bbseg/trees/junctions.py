"""Opening the loops of a centre line by the way that its neurites run.

It is cut into segments between junctions. A segment meets a junction at a *door*. From the root,
each segment is entered by the door that takes the least unlikely turns to reach.
"""

import heapq
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from bbseg.kernels.columns import rows_by_group
from bbseg.kernels.groups import best_rows, sums
from bbseg.trees.forests import components, graph_of
from bbseg.trees.ridge_graph import RidgeGraph

# In the neuron's usual widths: forks that are nearer than the first are one junction, and a door's
# direction is taken over the second.
JUNCTION_WIDTHS, COURSE_WIDTHS = 1.5, 4.0
# A turn costs the cosine by which another door would lead on more straightly: nothing at a true
# fork, and 1 across a square crossing. So does a neck that is e times dimmer than its segment, and
# so do this many widths of cable.
COSTLY_WIDTHS = 50.0
# A segment is handed to another that arrives at its junction if that is straighter by this cosine.
STRAIGHTER = 0.2
ROOT = -1


class Doors(NamedTuple):
    junction: np.ndarray
    opposite: np.ndarray  # the door at the segment's other end, or itself if that is a tip
    course: np.ndarray  # (n, 3) unit vectors into the segment
    cost: np.ndarray  # of entering the segment and running through it


def reconnected(
    graph: RidgeGraph, edges: np.ndarray, roots: np.ndarray, width_um: float
) -> np.ndarray:
    """(m, 2) `edges` among the nodes of `graph`, with each loop cut at a junction."""
    count = len(graph)
    lengths = np.linalg.norm(np.subtract(*graph.round_points[edges.T]), axis=1)
    joint = (np.bincount(edges.ravel(), minlength=count) > 2) | graph.in_soma
    joint[roots] = True
    segment = components(edges[~joint[edges].any(axis=1)], count)
    beside = segment[np.where(joint[edges[:, 0]], edges[:, 1], edges[:, 0])]
    length = np.bincount(beside, lengths, count)[segment]
    between = np.bincount(beside, joint[edges].sum(axis=1) == 1, count)[segment] == 2
    joint |= between & (length < JUNCTION_WIDTHS * width_um)
    inner, plain = joint[edges].all(axis=1), ~joint[edges].any(axis=1)
    junction = components(edges[inner], count)

    # Each door as a junction's node, and the first node of a segment.
    links = edges[~inner & ~plain]
    links = np.where(joint[links[:, :1]], links, links[:, ::-1])
    links = links[np.argsort(segment[links[:, 1]], kind="stable")]
    second = np.diff(segment[links[:, 1]], prepend=-1) == 0
    chains = graph_of(edges[plain], count, lengths[plain])
    course, neck = np.zeros((len(links), 3)), np.zeros(len(links))
    for side in filter(np.any, (~second, second)):
        course[side], neck[side] = _entrances(graph, chains, links[side], COURSE_WIDTHS * width_um)
    usual = np.bincount(segment, np.log(graph.nodes["light"])) / np.bincount(segment)
    cost = (usual[segment[links[:, 1]]] - np.log(neck)).clip(0)
    cost += length[links[:, 1]] / (COSTLY_WIDTHS * width_um)
    opposite = np.arange(len(links)) - second + np.roll(second, -1)
    doors = Doors(junction[links[:, 0]], opposite, course, cost)

    above, arrivals = _grown(doors, junction[roots].tolist())
    _hand_over(doors, above, arrivals)
    # The first segment to arrive at a junction carries it. Later ones pass by, or end there.
    kept = [links[first] for first, *_ in arrivals.values() if first != ROOT]
    kept += [
        links[door] if came == arrivals[doors.junction[door]][0] else links[[came, door], 1]
        for door, came in above.items()
    ]
    return np.vstack([edges[inner | plain], *kept])


def _entrances(
    graph: RidgeGraph, chains: csr_array, links: np.ndarray, reach_um: float
) -> tuple[np.ndarray, np.ndarray]:
    """The course and the least light just inside these doors, each of another segment."""
    points, light = graph.nodes["points"], graph.nodes["light"]
    options = {"min_only": True, "return_predecessors": True, "limit": reach_um}
    source, door_at = dijkstra(chains, False, links[:, 1], **options)[2], np.zeros(len(graph), int)
    door_at[links[:, 1]] = np.arange(len(links))
    near = np.flatnonzero(source >= 0)
    door = door_at[source[near]]
    course = sums(door, points[near], len(links)) / np.bincount(door)[:, None] - points[links[:, 0]]
    course /= np.linalg.norm(course, axis=1, keepdims=True).clip(1e-9)
    return course, light[near[best_rows(door, -light[near])]]


def _grown(doors: Doors, roots: list[int]) -> tuple[dict[int, int], dict[int, list[int]]]:
    """The door that led to each door that is entered, and those that lead to each junction."""
    doors_at, above = rows_by_group(doors.junction), dict[int, int]()
    arrivals = defaultdict(list, {root: [ROOT] for root in roots})
    queue = [(doors.cost[door], door, ROOT) for root in roots for door in doors_at.get(root, ())]
    heapq.heapify(queue)
    while queue:
        cost, door, came = heapq.heappop(queue)
        out = doors.opposite[door]
        if door in above or out in above:
            continue
        above[door] = came
        if out != door:
            arrivals[doors.junction[out]].append(out)
            onward = doors_at[doors.junction[out]]
            courses = doors.course[onward]
            turns = courses @ doors.course[out] - (courses @ courses.T).min(axis=1)
            for more, next_door in zip(turns + doors.cost[onward], onward, strict=True):
                heapq.heappush(queue, (cost + more, next_door, out))
    return above, arrivals


def _hand_over(doors: Doors, above: dict[int, int], arrivals: dict[int, list[int]]) -> None:
    """At a crossing, the far side of the second neurite may have been reached from the first."""

    def descends(out: int, door: int) -> bool:
        while out != ROOT and doors.opposite[out] != door:
            out = above[doors.opposite[out]]
        return out != ROOT

    for door, came in above.items():
        for other in arrivals[doors.junction[door]] if came != ROOT else ():
            gain = (doors.course[above[door]] - doors.course[other]) @ doors.course[door]
            if other != ROOT and gain > STRAIGHTER and not descends(other, door):
                above[door] = other
