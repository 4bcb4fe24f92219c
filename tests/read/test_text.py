import numpy as np
import pytest

from bbseg.config import Settings
from bbseg.errors import BbsegError
from bbseg.read.images import attributes
from bbseg.read.text.decoding import read_text
from bbseg.read.text.points import read_points
from bbseg.read.text.rows import read_numbers
from bbseg.read.text.settings_file import read_toml, validated
from bbseg.read.text.shifts import read_shifts
from bbseg.read.text.swc import Tree, read_swc, write_swc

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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["βIII", "αSMA", "脑1"])
def test_names_that_mix_alphabets(saved, name, encoding):
    assert read_toml(saved(f'channels = ["{name}"]', encoding)) == {"channels": [name]}


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_units_in_a_header_and_in_an_attribute(saved, encoding):
    assert read_points(saved("x (µm),y (µm),z (µm),group\n1,2,3,A\n", encoding)).in_um
    assert read_text(saved("# encoding: latin-1, µm", encoding)).endswith(" µm")
    assert attributes.text("µm\0".encode(encoding)) == "µm"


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


@pytest.mark.parametrize(
    "text",
    [
        "1 2 3 A\n4 5 6 B",
        "a,b,c,d\n1,2,3,A\n4,5,6,B",
        "x,y,z,group\n3,2,1,A\n6,5,4,B",
        "# x y z group\n3 2 1 A\n6 5 4 B",
        "# order x y z\n1 2 3 A\n4 5 6 B",
        "Mouse 3\nNeuron;X [px];Y [px];Z [px]\n\nA;3,0;2;1\nB;6;5;4;\n",
        "index,axis-0,axis-1,axis-2,which\n0,1.0,2.0,3.0,A\n1,4.0,5.0,6.0,B",
        "index,axis-0,axis-1,axis-2,axis-3,label\n0,0,1,2,3,A\n1,0,4,5,6,B",
        "id,who,note,colour,PosY,PosX,PosZ,cell\n7,me,,#f00,2,3,1,A\n8,me,dim,#0f0,5,6,4,B",
        "\tx\ty\tz\tgroup\tnote\n0\t3\t2\t1\tA\t\n1\t6\t5\t4\tB\tdim",
        '"x" "y" "z" "group"\n"1" 3 2 1 "A"\n"2" 6 5 4 "B"',
        "x (nm) y (nm) z (µm) group\n3000 2000 1 A\n6000 5000 4 B",
        "x,y,z,group,note\n3,2,1,A,\n6,5,4,B,dim; near\tsoma",
        "```csv\nx;y;z;group\n3,000;2,000;1,000;A\n6,000;5,000;4,000;B\n```",
        "slice,y,x,group\n1,2,3,A\n4,5,6,B",
    ],
)
def test_points_are_read_by_their_header(saved, text):
    found = read_points(saved(text))
    assert (found.points.tolist(), found.groups) == ([[1, 2, 3], [4, 5, 6]], ["A", "B"])
    assert found.in_um == (True if "nm" in text else False if "px" in text else None)


def test_groups_of_points(saved):
    text = "z,y,x,group\n0,0,0,1\n0,0,0,1.0\n0,0,0,cell #1\n0,0,0,cell #2 # dim"
    assert read_points(saved(text)).groups == ["1", "1", "cell #1", "cell #2"]
    assert read_points(saved("index,axis-0,axis-1,axis-2\n0,1,2,3\n1,4,5,6")).groups is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("index,axis-0,axis-1,label\n0,1,2,3", "none for z"),
        ("x,y,z,size,kind\n1,2,3,4,5", "size, kind, name the one that does 'group'"),
        ("x,y,z,group\n1,2,3,A\n1,2,3,", "line 3: the point has no group"),
        ("x,y,z,group\n1,2,3,A\n1,5,2,5,3,5,B", "line 3: 7 values"),
        ("x (um),y (um),z,group\n1,2,3,A", "mixes units"),
        ("1,2,3\n4,5,6", "need 4"),
        ('x,y,z,group\n"1,200",2,3,A', "1,200, which could mean thousands"),
        ("x;y;z;group\n1.200;2,5;3;A", "1.200, which could mean thousands"),
        ("index,x,y,z\n0,1,2,3\nTotal,1,2,3", "line 3 sums up"),
    ],
)
def test_faulty_tables_of_points(saved, text, message):
    with pytest.raises(BbsegError, match=message):
        read_points(saved(text))


@pytest.mark.parametrize(
    ("text", "width"),
    [
        ("0 0 0\n1 2 3", 3),
        ("x,y,z\n0,0,0\n3,2,1", 3),
        ("channel,dx,dy,dz,error\n1,0,0,0,9\n2,3,2,1,9", 3),
        ("dye,growth of z,y,x,z\nGFP,0,0,0,0\nRFP,4,2,3,1", 4),
        ("# x    y    z    growth of z a slice\n0 0 0 0\n3 2 1 4", 4),
        ("# x y z\nGFP 0 0 0\nRFP 3 2 1", 3),
        ("# x y z\n0 0 0 0\n3 2 1 4", 4),
    ],
)
def test_shifts_are_read_by_their_header(saved, text, width):
    assert read_shifts(saved(text)).tolist() == [[0] * width, [1, 2, 3, 4][:width]]


@pytest.mark.parametrize(
    ("text", "message"),
    [("z_um,y_um,x_um\n0,0,0", "in voxels"), ("ch,z,y,x\n2,0,0,0\n1,1,1,1", "out of order")],
)
def test_shifts_that_would_be_misread_are_refused(saved, text, message):
    with pytest.raises(BbsegError, match=message):
        read_shifts(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "# id type z y x radius parent\n1 0 1 2 3 4 -1",
        "node_id,parent_id,radius,z,y,x,label\n1,-1,4,1,2,3,soma",
        "# number type_id x y z r parent_id\n1 7 3 2 1 4 -1\n2 7 3 2 1 4 1",
        "# the x y z are in microns\n1 0 3 2 1 4 -1",
        "##n,type,x,y,z,radius,parent,seg_id,level\n1 0 3 2 1 4 -1 7 1 0 5",
    ],
)
def test_swc_columns_by_header_or_by_the_standard(saved, text):
    tree = read_swc(saved(text))
    assert (tree.points[0].tolist(), tree.radii[0], tree.parents[0]) == ([1, 2, 3], 4, -1)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_toml, "a = " + "[" * 50_000, "over 16 deep"),
        (read_toml, "a = " + "{a = " * 100 + "1" + "}" * 100, "over 16 deep"),
        (read_toml, "[" + "a." * 100_000 + "a]", "over 16 deep"),
        (read_toml, "a = " + "9" * 5000, "not valid TOML"),
        (read_toml, "#" * 2**21, "limit is 10,000 lines and 1 MiB"),
        (read_shifts, "0 0 0\r" * 10_001, "limit is 10,000 lines"),
        (read_points, "1,2,3,4\n" * 100_001, "limit is 100,000 lines.*few points"),
        (read_points, "1," * 10_000, "limit of 10,000 characters"),
        (read_swc, "\n" * 1_000_001, "limit is 1,000,000 lines"),
        (read_swc, "1 0 1e300 0 0 1 -1", "expected a number"),
    ],
    ids=range(10),
)
def test_text_past_its_limits_is_refused(saved, read, text, message):
    with pytest.raises(BbsegError, match=message):
        read(saved(text))
