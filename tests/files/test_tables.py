"""Tables come back as they were written, or are refused."""

import numpy as np
import pytest

from bbseg.errors import DamagedError
from bbseg.files.folder import Folder

pytestmark = pytest.mark.parametrize("compress", [False, True])


def test_columns_of_any_shape_order_and_type_come_back_and_can_be_changed(tmp_path, compress):
    table = {
        "scalar": np.array(True),
        "empty": np.empty((0, 3), np.float16),
        "turned": np.arange(24).reshape(2, 3, 4).T,
        "µm": np.array(["ä", ""]),
        "big-endian": np.arange(10, 13, dtype=">u2"),
    }
    (folder := Folder.at(tmp_path)).write_table("t", table, compress)
    found = folder.read_table("t")
    assert list(found) == list(table) and list(folder.read_table("t", ["empty"])) == ["empty"]
    for name, column in table.items():
        np.testing.assert_array_equal(found[name], column, strict=True)
        assert found[name].flags.writeable


def test_a_changed_byte_is_refused_or_changes_nothing(tmp_path, compress):
    # Long enough for a changed shape to leave much of it unread.
    folder, table = Folder.at(tmp_path), {"a": np.arange(9000), "b": np.ones(3)}
    folder.write_table("t", table, compress)
    data, refused = folder.read_bytes("t.npz"), 0
    places = {*range(200), *range(len(data))[-400:]}
    for at in places:
        (tmp_path / "t.npz").write_bytes(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
        try:
            np.testing.assert_equal(folder.read_table("t"), table)
        except DamagedError:
            refused += 1
    assert refused > len(places) / 2
