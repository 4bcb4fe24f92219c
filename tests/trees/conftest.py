import numpy as np
import pytest
from fake_result import paint_result

from bbseg import open_result


@pytest.fixture
def skeleton_of(tmp_path):
    def skeleton(mask, block=(20, 32, 48), tables=(), **options):
        """Of neuron 1. `tables` are written into the result, by name."""
        grey = {} if "image" in options else {"names": ("grey",)}
        store = paint_result(tmp_path / "r", mask, block=block, **grey, **options)
        for name in tables:
            store.tables.write_table(name, {n: np.array(c) for n, c in tables[name].items()})
        return open_result(tmp_path / "r").skeletons([1])[1]

    return skeleton
