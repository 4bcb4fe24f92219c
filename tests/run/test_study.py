"""Several stacks in one command, and one table of them."""

import csv
import re
import shlex
from pathlib import Path

import forked_cell as cell
import numpy as np
import pytest
import tifffile

import bbseg
from bbseg.cli import main
from bbseg.run.study import members_of

MANUAL = Path(__file__).parents[2] / "docs" / "results.md"


def save(path, image):
    path.parent.mkdir(exist_ok=True)
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 1.0}
    tifffile.imwrite(path, image.swapaxes(0, 1), imagej=True, resolution=(2, 2), metadata=metadata)
    return str(path)


def run(*words):
    main([str(word) for word in words])


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


def test_the_manual_leads_from_a_folder_to_a_plot_of_two_groups(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number in (1, 2):
        save(Path(f"stacks/wt_{number}.tif"), cell.stack()[:, number:])
        save(Path(f"stacks/ko_{number}.tif"), cell.stack()[:, number:, :, :80])
    section = MANUAL.read_text(encoding="utf-8").split("## A study")[1]
    commands, script = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)[:2]
    for line in commands.splitlines():
        run(
            *(
                path
                for word in shlex.split(line)[1:]
                for path in sorted(Path().glob(word)) or [word]
            )
        )
    exec(script, names := {})
    means = names["cells"].groupby("group")["cable_length_um"].mean()
    assert means["wt"] > 1.5 * means["ko"] > 0 and Path("groups.png").exists()
    alone = bbseg.segment("stacks/wt_1.tif", "alone")
    np.testing.assert_array_equal(bbseg.open_result("results/wt_1.ome.zarr").neurons, alone.neurons)


def test_a_bad_stack_is_reported_and_the_same_command_resumes(tmp_path, capsys):
    good, bad = save(tmp_path / "=a <b>.tif", cell.stack()), tmp_path / "bad.tif"
    bad.write_text("no image")
    out, page = tmp_path / "results", tmp_path / "results" / "overview.html"
    with pytest.raises(SystemExit, match="1"):
        run("segment", bad, good, "-o", out, "--workers", 1)
    assert "1 of 2 stacks failed: bad" in capsys.readouterr().err
    assert "Failed." in page.read_text(
        "utf-8"
    ) and "./%3Da%20_b_.ome.zarr/report.html" in page.read_text("utf-8")
    done = (out / "=a _b_.ome.zarr" / "report.html").stat().st_mtime_ns
    save(bad, cell.stack()[:2])
    run("segment", bad, "-o", out, "--workers", 1)  # one more for a study that is there
    run("segment", bad, good, "-o", out, "--workers", 1)
    assert (out / "=a _b_.ome.zarr" / "report.html").stat().st_mtime_ns == done
    assert "Failed." not in page.read_text("utf-8") and page.read_text("utf-8").count("<img") == 2

    run(
        "export",
        out,
        "--csv",
        tmp_path / "all.csv",
        "--swc",
        tmp_path / "t",
        "--masks",
        tmp_path / "t",
    )
    rows = rows_of(tmp_path / "all.csv")
    assert [row["stack"] for row in rows] == ["'=a _b_"] * 2 + ["bad"] * 2
    assert [bool(row["colour_2_channel_2"]) for row in rows] == [True, True, False, False]
    result = bbseg.open_result(out / "bad.ome.zarr")
    own = np.argwhere(np.asarray(result.neurons) == 2)
    mask = tifffile.imread(tmp_path / "t/bad/neuron_2.tif").reshape(np.ptp(own, axis=0) + 1)
    assert np.array_equal(np.argwhere(mask == 2), own - own.min(axis=0)) and mask.max() == 2

    result.check(2)
    flags = "--csv", tmp_path / "all.csv", "--swc", tmp_path / "t", "--checked"
    with pytest.raises(SystemExit):
        run("export", *out.glob("*.zarr"), *flags)
    run("export", *out.glob("*.zarr"), *flags, "--overwrite")
    assert [(row["stack"], row["neuron"]) for row in rows_of(tmp_path / "all.csv")] == [
        ("bad", "2")
    ]
    assert list(tmp_path.glob("t/*/*.swc")) == [tmp_path / "t/bad/neuron_2.swc"]


def test_results_are_named_apart_and_each_scene_gets_one(tmp_path):
    def names(*sources, output="results", scene=None):
        return [member.name for member in members_of(sources, output, scene)]

    assert names("a.ome.tif", "b.1.czi", "a.ome.tif") == ["a", "b.1"]
    assert names("wt/1.czi", "ko/1.czi") == ["wt_1", "ko_1"]
    assert names("a.tif", "A.czi") == ["a_tif", "A_czi"]
    with tifffile.TiffWriter(path := str(tmp_path / "two.ome.tif")) as file:
        for side in (16, 24):
            file.write(np.ones((8, side, side), np.uint8), metadata={"axes": "ZYX"})
    assert names(path) == names(path, scene="all") == ["two_scene0", "two_scene1"]
    assert names(path, scene=1) == names(path, output="one.ome.zarr") == []
    with pytest.raises(bbseg.BbsegError, match="need a folder"):
        names("z1.tif", "z2.tif", output="out.ome.zarr")
