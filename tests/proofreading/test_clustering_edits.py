"""Splits, seeds and reruns, on a small stack that goes through the whole pipeline."""

import html
import re
import shlex
import shutil

import numpy as np
import pytest
from fake_result import labels
from twin_fibres import ROWS, segment

from bbseg.cli import main
from bbseg.store.layout import REPORT, open_store


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "r"
    segment(path, neurons=3)
    return path


@pytest.fixture
def result(original, tmp_path):
    return shutil.copytree(original, tmp_path / "it's a result")


def fibres(result):
    return labels(open_store(result))[8, ROWS, 20].tolist()


def run(*words):
    main(list(map(str, words)))


@pytest.mark.parametrize(
    ("mistake", "mend"), [("--merge=1,2", "--apart"), ("--move=8,33,20", "--same")]
)
def test_the_reports_first_command_mends_a_mistake(result, mistake, mend):
    run("edit", result, mistake)
    assert len(np.unique(fibres(result))) != 3
    commands = re.findall('class="command">(.*?)<', (result / REPORT).read_text(encoding="utf-8"))
    run(*shlex.split(html.unescape(next(c for c in commands[:2] if mend in c)))[1:])
    found = fibres(result)
    assert all(a == b for a, b in found) and len(np.unique(found)) == 3


def test_seed_points_say_where_a_split_falls(result, tmp_path):
    (a, _), (b, _), third = fibres(result)
    run("edit", result, "--merge", f"{a},{b}")
    (tmp_path / "s.csv").write_text("z,y,x,group\n8,6,20,1\n8,15,20,1\n8,33,20,2\n8,42,20,2\n")
    run("edit", result, "--split", a, "--seeds", tmp_path / "s.csv")
    assert fibres(result) == [[a, 4], [a, 4], third]


def test_tracings_constrain_a_clustering_that_keeps_ids_and_earlier_edits(result, tmp_path):
    (a, _), (b, _), (c, _) = before = fibres(result)
    (tmp_path / "swc").mkdir()
    for name, y in zip("ab", ROWS[0] / 2, strict=True):
        (tmp_path / f"swc/{name}.swc").write_text(f"1 3 3 {y} 8 0.5 -1\n2 3 19 {y} 8 0.5 1\n")
    run("edit", result, "--remove", c)
    run("edit", result, "--seeds", tmp_path / "swc")
    assert fibres(result) == [[a, 4], [b, b], [0, 0]]
    for _ in range(2):
        run("edit", result, "--undo")
    assert fibres(result) == before


def test_a_rerun_makes_the_edits_again_or_warns(result, tmp_path, capsys):
    (a, _), (b, _), (c, _) = fibres(result)
    (tmp_path / "s.csv").write_text("8,6,20,1\n8,33,20,2\n")
    run("edit", result, "--split", a, "--seeds", tmp_path / "s.csv")
    run("edit", result, "--merge", f"{b},{c}")
    segment(result, neurons=3, block=(16, 32, 32))
    (long, short), *merged = fibres(result)
    assert len(np.unique(merged)) == 1 and len({0, long, short, merged[0][0]}) == 4
    run("edit", result, "--remove", short)
    capsys.readouterr()
    segment(result, roi=[(None, None), (0, 29), (None, None)])
    assert "Edit 3 (--remove 4) is not in these labels" in capsys.readouterr().err
    assert "is not in these labels" in (result / REPORT).read_text(encoding="utf-8")
