"""Tables are read as NumPy reads them."""

import io

import numpy as np

from bbseg.io import npz


def test_columns_of_any_shape_order_and_type_come_back_and_can_be_changed():
    table = {
        "scalar": np.array(True),
        "empty": np.empty((0, 3), np.float16),
        "turned": np.arange(24).reshape(2, 3, 4).T,
        "text": np.array(["ä\n'shape': (1,)", ""]),
        "big-endian": np.arange(10, 13, dtype=">u2"),
    }
    packed = io.BytesIO()
    np.savez_compressed(packed, **table)
    for data in (npz.encoded(table), packed.getvalue()):
        found = npz.decoded(data)
        assert list(found) == list(table)
        for name, column in table.items():
            np.testing.assert_array_equal(found[name], column, strict=True)
            assert found[name].flags.writeable
