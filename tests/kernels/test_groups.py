"""The quick ways to group rows agree with the plain ones."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from bbseg.supervoxels.painting.footprints import brightest_at

quick = settings(max_examples=60, derandomize=True, deadline=None)
FEW = st.integers(0, 4)


@quick
@given(st.lists(st.tuples(FEW, FEW, st.integers(-9, 9))))
def test_each_label_keeps_its_own_brightest_light_in_each_pixel(rows):
    ids, pixels, light = np.array(rows, np.int64).reshape(-1, 3).T.copy()
    order = np.argsort(ids, kind="stable")
    voxels, most = brightest_at(order, ids, pixels, light[:, None].astype(np.float32))
    expected = {(label, pixel): value for label, pixel, value in sorted(rows)}
    found = zip(ids[voxels], pixels[voxels], most[:, 0], strict=True)
    assert sorted(found) == [(*key, value) for key, value in expected.items()]
    assert (np.diff(ids[voxels]) >= 0).all()
