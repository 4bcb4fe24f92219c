"""Tables are read as NumPy reads them."""

import io

import numpy as np
import pytest

from bbseg.errors import DamagedError
from bbseg.files import npz
from bbseg.files.folder import Folder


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
    for data in (npz.encoded(table), npz.encoded(table, compress=True), packed.getvalue()):
        found = npz.decoded(data)
        assert list(found) == list(table)
        for name, column in table.items():
            np.testing.assert_array_equal(found[name], column, strict=True)
            assert found[name].flags.writeable


@pytest.mark.parametrize("compress", [False, True])
def test_numpy_reads_what_is_written(compress):
    table = {"µm": np.arange(3000).reshape(-1, 3) % 7, "none": np.empty(0)}
    data = npz.encoded(table, compress)
    assert (len(data) < table["µm"].nbytes) == compress
    with np.load(io.BytesIO(data)) as found:
        np.testing.assert_equal(dict(found), table)
    assert list(npz.decoded(data, ["none"])) == ["none"]


@pytest.mark.parametrize("compress", [False, True])
def test_a_changed_byte_is_refused_or_changes_nothing(tmp_path, compress):
    folder, table = Folder.at(tmp_path), {"a": np.arange(9), "b": np.ones(3)}
    data, refused = npz.encoded(table, compress), 0
    for at in range(len(data)):
        folder.write_bytes("t.npz", data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
        try:
            np.testing.assert_equal(folder.read_table("t"), table)
        except DamagedError:
            refused += 1
    assert refused > len(data) / 2
