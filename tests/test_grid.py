import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from bbseg.grid import Block, Grid, default_block


def triples(low, high):
    return st.tuples(*[st.integers(low, high)] * 3)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(triples(1, 12), triples(2, 7), st.integers(0, 4))
def test_blocks_tile_the_stack_and_halos_find_their_neighbours(shape, side, halo):
    grid, owner = Grid(shape, side), np.full(shape, -1)
    for index, block in enumerate(grid):
        assert block == grid[index] and (owner[block.region] == -1).all()
        owner[block.region] = index
    assert owner.min() == 0 and owner.max() == len(grid) - 1
    for block in grid:
        outer = block.grown(halo, shape)
        assert (owner[outer.region][block.within(outer)] == block.index).all()
        near = [other.index for other in grid.covering(outer.start, outer.stop)]
        assert near == np.unique(owner[outer.region]).tolist()


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.tuples(*[st.tuples(triples(0, 4), triples(1, 6))] * 2))
def test_two_boxes_have_in_common_the_voxels_that_both_hold(boxes):
    first, second = (Block(0, (0, 0, 0), shape).shifted(start) for start, shape in boxes)
    held, common = np.zeros((10, 10, 10), int), first.common(second)
    held[first.region] += 1
    held[second.region] += 1
    assert (held[common.region] == 2).all() and math.prod(common.shape) == (held == 2).sum()


@settings(derandomize=True, deadline=None, max_examples=40)
@given(triples(1, 30_000), st.integers(1, 64))
def test_default_blocks_stay_within_their_memory(shape, channels):
    assert math.prod(map(min, default_block(shape, channels), shape)) * channels <= 2.5 * 2**25
