"""Union-find on an int32 array of parents, for compiled loops."""

import numpy as np

from bbseg.jit import compiled


@compiled(_nrt=False)
def find(parent: np.ndarray, item: np.int32) -> np.int32:
    while parent[item] != item:
        parent[item] = parent[parent[item]]
        item = parent[item]
    return item


@compiled()
def numbered(parent: np.ndarray) -> np.ndarray:
    """Each item's set, numbered from 0 in order of first appearance."""
    number = np.full(len(parent), -1, np.int32)
    count = 0
    for item in range(len(parent)):
        root = find(parent, np.int32(item))
        if number[root] < 0:
            number[root] = count
            count += 1
        number[item] = number[root]
    return number
