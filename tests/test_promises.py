"""What a release froze: its stored format and its public names. Never regenerate or trim these."""

import inspect
import json
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest

import bbseg
from bbseg.cli import main
from bbseg.config import Settings

STORED = Path(__file__).parent / "stored"


@pytest.fixture
def format_1(tmp_path):
    """Three tubes in 3×16×40×48 voxels, of which an edit has merged neurons 1 and 3."""
    shutil.unpack_archive(STORED / "format-1.zip", tmp_path / "old.ome.zarr")
    return str(tmp_path / "old.ome.zarr")


def checksum(array):
    return zlib.crc32(np.asarray(array).astype("<u4").tobytes())


def test_format_1_opens_whole(format_1):
    result = bbseg.open_result(format_1)
    assert [checksum(a) for a in (result.image, result.neurons, result.supervoxels)] == [
        2234836493,
        2903326544,
        3082447244,
    ]
    assert result.voxel_size_um == (0.5, 0.4, 0.4) and result.origin_um == (0, 0, 0)
    table = result.table()
    assert table["neuron"].tolist() == [1, 2] and table["voxels"].tolist() == [1440, 624]
    assert table["pieces"].tolist() == [2, 1]


def test_format_1_can_be_reported_on_and_edited(format_1):
    main(["report", format_1])
    assert Path(format_1, "report.html").exists()
    main(["edit", format_1, "--undo"])
    unmerged = np.asarray(bbseg.open_result(format_1).neurons)
    assert np.unique(unmerged).tolist() == [0, 1, 2, 3]
    main(["edit", format_1, "--merge", "1,3"])
    main(["edit", format_1, "--split", "1"])
    split = np.asarray(bbseg.open_result(format_1).neurons)
    assert len(set(zip(split.flat, unmerged.flat, strict=True))) == len(np.unique(split)) == 4


@pytest.mark.parametrize(
    ("version", "checksums"),
    [(2, [2258662694, 2713179659, 3465179562]), (3, [2258662694, 2713179659, 2320674332])],
)
def test_a_later_format_opens_whole_asks_questions_and_takes_edits(tmp_path, version, checksums):
    """Three tubes in two parts. An answer has joined 1 and 3, and 2 is marked as checked."""
    shutil.unpack_archive(STORED / f"format-{version}.zip", tmp_path / "old.ome.zarr")
    result = bbseg.open_result(tmp_path / "old.ome.zarr")
    assert [checksum(a) for a in (result.image, result.neurons, result.supervoxels)] == checksums
    table = result.table()
    assert table["neuron"].tolist() == [1, 2] and table["checked"].tolist() == [0, 1]
    result.undo()
    result.undo()
    unmerged = np.asarray(result.neurons)
    assert np.unique(unmerged).tolist() == [0, 1, 2, 3]
    result.merge([1, 3])
    (question,) = result.questions(1)
    result.answer(question.a, question.b, same=False)
    split = np.asarray(result.neurons)
    assert len(set(zip(split.flat, unmerged.flat, strict=True))) == len(np.unique(split)) == 4
    result.update_report()


def test_format_4_opens_with_what_was_drawn_and_undoes_it(tmp_path):
    """Three tubes. The third has a traced end, a root and a type, and is marked as checked."""
    shutil.unpack_archive(STORED / "format-4.zip", tmp_path / "old.ome.zarr")
    result = bbseg.open_result(tmp_path / "old.ome.zarr")
    arrays = result.image, result.neurons, result.supervoxels
    assert [checksum(a) for a in arrays] == [4178925071, 595750237, 1736192802]
    table = result.table()
    assert table["checked"].tolist() == [0, 0, 1]
    assert table["axon_length_um"] == pytest.approx([0, 0, 27], abs=1.5)
    assert result.skeletons([3])[3].points[0] == pytest.approx([6, 4.5, 2.5], abs=1)
    for _ in range(4):
        result.undo()
    assert not np.asarray(result.neurons)[:, :14, 44:].any()


def test_the_settings_of_format_1_are_still_accepted(format_1):
    record = json.loads(Path(format_1, "zarr.json").read_text())["attributes"]["bbseg"]
    assert Settings(**record["settings"]).clustering.reliable_voxels == 50


def test_settings_that_no_longer_exist_keep_no_result_from_opening(format_1):
    header = json.loads((path := Path(format_1, "zarr.json")).read_text())
    settings = header["attributes"]["bbseg"]["settings"]
    settings["gone"] = settings["clustering"]["gone"] = 1
    path.write_text(json.dumps(header))
    main(["edit", format_1, "--split", "1"])
    assert len(bbseg.open_result(format_1).table(skeletons=False)["neuron"]) == 3


def test_public_names_and_arguments_remain():
    assert {"BbsegError", "Result", "denoise", "open_result", "segment"} <= set(bbseg.__all__)
    assert list(inspect.signature(bbseg.denoise).parameters)[:2] == ["image", "sigma"]
    arguments = list(inspect.signature(bbseg.segment).parameters)
    assert arguments[:2] == ["image_or_path", "out"]
    assert set(arguments) >= {
        *("neurons", "preset", "config", "denoiser", "axes", "voxel_size", "channels", "time"),
        *("scene", "roi", "align", "shifts", "unmix", "block", "workers", "scheduler", "slurm"),
        *("keep_intermediates", "overwrite"),
    }
