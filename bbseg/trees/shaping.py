"""Changing a traced tree as a user asks: its root, its soma, its types and its branches."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree

from bbseg.kernels.columns import Columns, chosen, stacked
from bbseg.kernels.groups import extremes
from bbseg.kernels.vectors import lengths
from bbseg.read.text.swc import DENDRITE, SOMA
from bbseg.trees.forests import Forest, components, graph_of
from bbseg.trees.trees import Skeleton, edge_lengths

# Where a path closes a loop, the dearest of these gives way.
DRAWN, TRACED, BRIDGED = 0.0, 1.0, 3.0
# A neurite that is beside a path for less than so many times their distance only crosses it.
CROSSING = 4
# A twig that is shorter, such as a spine, has the type of the branch that bears it.
TWIG_UM = 5.0
# A root that is asked for so near to an end is put there, and leaves no stub.
AT_END_UM = 1.5


def nearest_node(tree: Skeleton, point: np.ndarray) -> int:
    """All of a soma counts as its node."""
    apart = lengths(tree.points - point)
    return 0 if tree.soma and apart[0] <= tree.radii[0] else int(apart.argmin())


def beyond(tree: Skeleton, node: int) -> np.ndarray:
    """Marks a node and all that hang from it."""
    return _forest(tree).beyond(node)


def sections(tree: Skeleton) -> np.ndarray:
    """For each node, the first of its unbranched stretch, which ends with a fork or a tip."""
    edges, count = _forest(tree).edges, len(tree.parents)
    plain = np.bincount(edges[:, 1], minlength=count) == 1
    plain[0] &= not tree.soma
    section = components(edges[plain[edges[:, 1]]], count)
    return np.asarray(np.unique(section, return_index=True)[1][section])


def typed(tree: Skeleton, point: np.ndarray, kind: int) -> Skeleton:
    """From the last fork before `point` outwards: NeuroM allows a type to change only at one."""
    section = sections(tree)
    marked = beyond(tree, first := section[nearest_node(tree, point)])
    if edge_lengths(tree)[marked].sum() < TWIG_UM and tree.parents[first] > 0:
        marked = beyond(tree, section[tree.parents[first]])
    marked[0] &= not tree.soma
    return replace(tree, types=np.where(marked, kind, tree.types))


def rooted(tree: Skeleton, point: np.ndarray) -> Skeleton:
    """At the node nearest to `point`. A soma elsewhere becomes an ordinary node."""
    root, ends = nearest_node(tree, point), _forest(tree).ends
    if len(near := ends[lengths(tree.points[ends] - point) < AT_END_UM]):
        root = nearest_node(tree, tree.points[near[lengths(tree.points[near] - point).argmin()]])
    if root:
        return _evened(_assembled(_nodes(tree), _forest(tree).edges, root, soma=False))
    return tree


def with_soma(tree: Skeleton, centre: np.ndarray, radius: float) -> Skeleton:
    """Rooted at a soma, which takes the place of the nodes within it."""
    nodes, root = _nodes(tree), nearest_node(tree, centre)
    into = np.where(lengths(tree.points - centre) <= radius, root, np.arange(len(tree.parents)))
    nodes["points"][root], nodes["radii"][root], nodes["bridged"][root] = centre, radius, False
    return _evened(_assembled(nodes, _forest(tree).edges, root, soma=True, into=into))


def with_plain_soma(tree: Skeleton) -> Skeleton:
    """Of a tree from a file, whose soma may be one node, three, a chain or an outline."""
    nodes, edges, body = _nodes(tree), _forest(tree).edges, np.flatnonzero(tree.types == SOMA)
    into, soma = np.arange(len(tree.parents)), bool(len(body) and tree.parents[body[0]] < 0)
    if soma:
        piece = _forest(tree).trees
        body = body[piece[body] == piece[body[0]]]
        centre = tree.points[body].mean(axis=0)
        radius = max(tree.radii[body].max(), lengths(tree.points[body] - centre).mean())
        nodes["points"][body[0]], nodes["radii"][body[0]] = centre, radius
    if len(body):
        into[body] = body[0]
    main = np.bincount(pieces := _forest(tree).trees).argmax()
    root = body[0] if soma else (pieces == main).argmax()
    return _assembled(nodes, edges, root, soma, into)


def within(tree: Skeleton, own: np.ndarray) -> Skeleton:
    """The nodes marked as `own`, and those that connect them."""
    forest = _forest(tree)
    below = forest.gains(own)
    whole = below == np.bincount(forest.trees, own)[forest.trees]
    kept = below > 0
    kept[tree.parents[whole & (tree.parents >= 0)]] = False
    part = forest.only(kept)
    soma = tree.soma and bool(kept[0])
    return _assembled(chosen(_nodes(tree), kept), part.edges, 0, soma)


def joined(tree: Skeleton, other: Skeleton) -> Skeleton:
    """Each piece of `other` is tied to `tree` by the shortest straight line, and takes its type."""
    count, piece = len(tree.parents), _forest(other).trees
    apart, near = KDTree(tree.points).query(other.points)
    order = np.lexsort((apart, piece))
    ends = order[np.unique(piece[order], return_index=True)[1]]
    nodes = stacked([_nodes(tree), _nodes(other)])
    inherited = nodes["types"][near[ends]][piece]
    nodes["types"][count:] = np.where(other.types == DENDRITE, inherited, nodes["types"][count:])
    nodes["bridged"][count + ends] = True
    ties = np.column_stack([near[ends], count + ends])
    edges = np.concatenate([_forest(tree).edges, count + _forest(other).edges, ties])
    root = count * (other.soma and not tree.soma)
    return _evened(_assembled(nodes, edges, root, tree.soma or other.soma))


def grafted(tree: Skeleton, path: Skeleton, reach: np.ndarray) -> Skeleton:
    """With an unbranched `path`, which replaces what runs within the (z, y, x) `reach` of it."""
    count, nodes = len(tree.parents), stacked([_nodes(tree), _nodes(path)])
    apart, near = KDTree(path.points / reach).query(tree.points / reach)
    taken = _along(tree, apart <= 1 + tree.radii / reach.max(), near, path, reach)
    into = np.append(np.where(taken, count + near, np.arange(count)), count + _forest(path).rows)
    if tree.soma:
        inside = count + np.flatnonzero(lengths(path.points - tree.points[0]) <= tree.radii[0])
        into[np.isin(into, inside)] = 0
    widest = extremes(near[taken], tree.radii[taken, None], len(path.radii))[1][:, 0]
    nodes["radii"][count:] = np.maximum(path.radii, widest)
    start = nearest_node(tree, path.points[0])
    nodes["types"][count:] = kind = nodes["types"][start]
    own = _forest(tree).edges
    edges = np.concatenate([own, count + _forest(path).edges, [(count, start)]])
    # Of traced edges, the thinnest goes first.
    costs = np.where(tree.bridged, BRIDGED, TRACED) + 1 / (1 + tree.radii)
    costs = np.concatenate([costs[own[:, 0]], np.full(len(path.radii) - 1, DRAWN), [TRACED]])
    grown = _assembled(nodes, edges, 0, tree.soma, into, costs)
    if taken[0] and nearest_node(grown, path.points[-1]) not in grown.parents:
        grown = rooted(grown, path.points[-1])  # the trunk goes on
    if kind != DENDRITE:  # a piece that the path has reached takes its type
        onward = beyond(grown, nearest_node(grown, path.points[len(path.points) // 2]))
        grown = replace(
            grown, types=np.where(onward & (grown.types == DENDRITE), kind, grown.types)
        )
    return _evened(grown)


def _along(
    tree: Skeleton, close: np.ndarray, near: np.ndarray, path: Skeleton, reach: np.ndarray
) -> np.ndarray:
    """Of the nodes that are `close` to the path's nodes `near`, those that do not just cross it."""
    close[0] &= not tree.soma
    forest = _forest(tree)
    run = components(forest.edges[close[forest.edges].all(axis=1)], len(close))
    steps = lengths(np.diff(path.points / reach, axis=0, prepend=path.points[:1] / reach)).cumsum()
    first, last = (end[:, 0] for end in extremes(run, steps[near, None], len(close)))
    ends = np.bincount(run, forest.degrees <= 1, len(close)) > 0
    follows = ends | (last - first > CROSSING) | (first < 1) | (last > steps[-1] - 1)
    return np.asarray(close & follows[run])


def _forest(tree: Skeleton) -> Forest:
    return Forest(np.arange(len(tree.parents)), tree.parents)


def _nodes(tree: Skeleton) -> Columns:
    """Copies of its columns, with no node as a soma."""
    columns = {name: getattr(tree, name).copy() for name in ("points", "radii", "bridged")}
    return columns | {"types": np.where(tree.types == SOMA, DENDRITE, tree.types)}


def _evened(tree: Skeleton) -> Skeleton:
    """Each section has one type: that of its second node, since the first may be a former fork."""
    first = sections(tree)
    seconds = np.flatnonzero(tree.parents == first)
    leader = np.arange(len(first))
    leader[first[seconds]] = seconds
    return replace(tree, types=tree.types[leader[first]])


def _assembled(
    nodes: Columns,
    edges: np.ndarray,
    root: int,
    soma: bool,
    into: np.ndarray | None = None,
    costs: np.ndarray | None = None,
) -> Skeleton:
    """The cheapest tree of (m, 2) `edges`, after each node has been merged `into` one."""
    count = len(nodes["radii"])
    into = np.arange(count) if into is None else into
    costs = np.ones(len(edges)) if costs is None else costs
    order = np.argsort(costs, kind="stable")
    edges, first = np.unique(np.sort(into[edges[order]], axis=1), axis=0, return_index=True)
    spanning = minimum_spanning_tree(graph_of(edges, count, 1 + costs[order][first]))
    edges = np.transpose(spanning.nonzero())
    piece, candidates = components(edges, count), into[np.append(root, np.arange(count))]
    firsts = np.unique(piece[candidates], return_index=True)[1]
    forest, rank = Forest.along(edges, candidates[firsts], count), np.zeros(count, int)
    rank[piece[candidates[firsts]]] = firsts
    order = np.argsort(rank[piece[forest.rows]], kind="stable")
    nodes = chosen(nodes, forest.rows[order])
    if soma:
        nodes["types"][0] = SOMA
    parents = np.append(np.argsort(order), -1)[forest.parents[order]]
    return Skeleton(parents=parents, soma=soma, **nodes)
