"""Work that is done block by block, and then finished neuron by neuron."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bbseg.kernels.columns import Columns
from bbseg.store.layout import Store
from bbseg.store.masks import blocks_of
from bbseg.workers.runner import Runner

# A neuron's id, and what each block has found of it.
Shares = tuple[int, list[Columns]]


def gathered(
    runner: Runner,
    store: Store,
    neurons: np.ndarray,
    title: str,
    in_block: Callable[..., dict[int, Columns]],
    margin: int,
    batch_voxels: int,
) -> Iterator[list[Shares]]:
    """The shares of `neurons`, in batches of about `batch_voxels` voxels, the largest first.

    `in_block(block, neurons)` runs for the blocks within `margin` voxels of a batch's neurons.
    """
    summary = store.supervoxels().summary()
    sizes = summary["voxels"][np.searchsorted(summary["neuron"], neurons)]
    batches = (np.cumsum(sizes) - sizes) // batch_voxels
    for batch in np.unique(batches):
        members = neurons[batches == batch]
        shares: dict[int, list[Any]] = defaultdict(list)
        for found in runner.map(title, in_block, blocks_of(store, members, margin), members):
            for neuron, share in found.items():
                shares[neuron].append(share)
        by_size = members[np.argsort(-sizes[batches == batch], kind="stable")]
        yield [(neuron, shares[neuron]) for neuron in by_size.tolist()]
