import numpy as np
import pytest

from bbseg.config import Settings
from bbseg.errors import BbsegError
from bbseg.io.settings_file import read_toml, validated
from bbseg.io.swc import Tree, read_swc, write_swc
from bbseg.io.text import read_numbers, read_text

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "file.txt").write_bytes(text.encode(encoding))
        return tmp_path / "file.txt"

    return save


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(saved, encoding, newline):
    text = "# µm, Sümbül\nneurons = 3\n"
    path = saved(text.replace("\n", newline), encoding)
    assert read_text(path) == text
    assert read_toml(path) == {"neurons": 3}


def test_binary_and_missing_files_are_named(saved, tmp_path):
    with pytest.raises(BbsegError, match="not a text file"):
        read_text(saved("PK\3\4\0\0\0 a spreadsheet"))
    with pytest.raises(BbsegError, match=r"Cannot read .*absent"):
        read_text(tmp_path / "absent")


@pytest.mark.parametrize(
    "text",
    [
        "1 0.25\n-0.5 1e1",
        "# mixing\n1,0.25 # first\n\n-.5, 10,\n,,\n",
        "sep=;\nGFP;RFP\n1;0,25\n-0,5;10\n",
        "1\t0,25\n−0,5\t10\t\n",
        'Figure 2\n,"Alexa 488",RFP\n"Channel 1","1","0.25"\nChannel 2,-0.5,10\n',
        "[[ 1.    0.25]\n [-0.5  10.  ]]",
    ],
)
def test_tables_as_people_save_them(saved, text):
    assert read_numbers(saved(text)).tolist() == [[1, 0.25], [-0.5, 10]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n\n3\n", "line 3: 1 values, where line 1 has 2"),
        ("1,O.5,0\n1,2,3", "line 1: .*'O.5'"),
        ("1,O.5\n1,2", "line 1: .*'O.5'"),
        ("1,2,3\n1,,3", "line 2: .*empty cell"),
        ("1 2\n3 nan", "line 2: .*'nan'"),
        ("#DIV/0!,1,2\n3,4,5", "line 1: .*DIV"),
        ("# nothing\n", "no numbers"),
    ],
)
def test_faults_in_a_table_name_their_line(saved, text, message):
    with pytest.raises(BbsegError, match=message):
        read_numbers(saved(text))


@pytest.mark.parametrize("separator", [" ", "\t", ",", ", "])
def test_swc_nodes_may_be_unsorted_with_several_roots(saved, separator):
    text = "30 3 7 8 9 1 20\n5 1 0 0 0 4 0\n10 1 1 2 3 3 -1\n20 3 4 5 6 2 10\n"
    tree = read_swc(saved(text.replace(" ", separator)))
    assert tree.points.tolist() == [[3, 2, 1], [6, 5, 4], [9, 8, 7], [0, 0, 0]]
    assert (tree.radii.tolist(), tree.parents.tolist()) == ([3, 2, 1, 4], [-1, 0, 1, -1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 0 0 0 0 1 -1\n2 0 0 0 0 1 3\n3 0 0 0 0 1 2", "line 2: .*cycle"),
        ("1 0 0 0 0 1 1", "line 1: .*cycle"),
        ("1 0 0 0 0 1 -1\n1 0 0 0 0 1 -1", "line 2: node 1 is also on line 1"),
        ("1 0 0 0 0 1 9", "parent 9 is not"),
        ("1 0 0 0 0 1", "6 values"),
        ("# empty", "no SWC nodes"),
    ],
)
def test_faulty_swc_files(saved, text, message):
    with pytest.raises(BbsegError, match=message):
        read_swc(saved(text))


def test_swc_round_trip_with_a_header_that_stays_a_comment(tmp_path):
    tree = Tree(np.arange(9).reshape(3, 3) / 4, np.array([2, 1, 0.5]), np.array([-1, 0, 0]))
    write_swc(tmp_path / "a.swc", tree, ["units: µm", "name\r9 0 0 0 0 1 -1"])
    again = read_swc(tmp_path / "a.swc")
    for name in ("points", "radii", "parents"):
        np.testing.assert_array_equal(getattr(again, name), getattr(tree, name))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"nuerons": 3}, r"^my\.toml: Unknown setting 'nuerons'\. Did you mean 'neurons'\?$"),
        ({"input": {"voxel_size": 1}}, r"Did you mean 'voxel_size_um'\?"),
        ({"corection": {"align": True}}, "Did you mean 'correction'"),
        ({"align": False}, r"belongs in the section \[correction\]"),
        ({"input": {"preset": "auto"}}, "belongs at the top"),
        ({"neurons": 0}, "'neurons' cannot be 0: should be greater than 0"),
        ({"input": {"scene": [1]}}, r"^my\.toml: 'input\.scene' cannot be \[1\][^']*$"),
        ({"block": [1, 2]}, "'block' has too few values"),
        ({"input": "a.tif"}, "'input' is a section"),
    ],
)
def test_wrong_settings_are_explained(values, message):
    with pytest.raises(BbsegError, match=message):
        validated(Settings, values, "my.toml")


def test_broken_toml_names_its_line(saved):
    with pytest.raises(BbsegError, match="line 2"):
        read_toml(saved("neurons = 3\npreset = paper\n"))
