"""With --no-copy, the result holds no image and reads the input where it lies."""

import os
import shutil

import google_crc32c
import numpy as np
import pytest
import tifffile
import zarr
from runs import labels, write_stack

import bbseg
from bbseg.cli import main
from bbseg.files.folder import Folder
from bbseg.read.in_place import with_input
from bbseg.run import needs
from bbseg.run.verification import verify
from bbseg.store import layout
from bbseg.store.checksums import CHECKSUMS
from bbseg.store.header import read_header, write_header
from bbseg.store.layout import REPORT, open_store
from bbseg.store.older_formats import LINK, OUTLINES

OPTIONS = {"block": (16, 48, 80), "denoiser": "none", "keep_intermediates": False}
REMEDY = "repeat `bbseg segment INPUT -o .* --no-copy`"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A folder with an OME-Zarr `in`, and its results with and without a copy."""
    folder = tmp_path_factory.mktemp("in-place")
    image = tifffile.imread(write_stack(folder / "stack.tif")).swapaxes(0, 1)
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    level = {
        "path": "s0",
        "coordinateTransformations": [{"type": "scale", "scale": [1, 0.5, 0.5, 0.5]}],
    }
    ome = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}
    group = zarr.create_group(folder / "in", attributes={"ome": ome})
    group.create_array("s0", data=image, chunks=(1, 20, 20, 50))
    bbseg.segment(folder / "in", folder / "copied", **OPTIONS)
    bbseg.segment(folder / "in", folder / "out", copy_input=False, **OPTIONS)
    return folder, image


@pytest.fixture
def own(made, tmp_path):
    """The input and its result, to be changed."""
    source, out = (shutil.copytree(made[0] / name, tmp_path / name) for name in ("in", "out"))
    bbseg.segment(source, out, copy_input=False, **OPTIONS)
    return source, out


def test_the_labels_and_trees_are_the_same_and_no_image_is_stored(made, tmp_path):
    folder, image = made
    result, copied = (bbseg.open_result(folder / name) for name in ("out", "copied"))
    assert np.array_equal(labels(folder / "out"), labels(folder / "copied"))
    assert np.array_equal(result.skeletons()[1].points, copied.skeletons()[1].points)
    assert np.array_equal(result.image, image)
    assert np.array_equal(result.image[1, 3, ::-2, 5:9], image[1, 3, ::-2, 5:9])
    assert not (folder / "out/0").exists() and not verify(open_store(folder / "out"))
    coarse = with_input(open_store(folder / "out")).zarr("1")[:, :, :, :]
    assert np.array_equal(coarse, open_store(folder / "copied").zarr("1")[:])
    for name in ("out", "copied"):
        main(["export", str(folder / name), "--neurons", "1", "--masked", str(tmp_path / name)])
    assert np.array_equal(*(tifffile.imread(tmp_path / name) for name in ("out", "copied")))


def test_an_input_is_found_and_checked_as_earlier_versions_noted_it(made, own):
    source, out = own
    root, grid = Folder.at(out), open_store(out).geometry.grid
    attributes = read_header(root)
    record = attributes["bbseg"]
    record["settings"]["input"]["gone"] = 1
    root.write_json(LINK, {"source": str(source), "identity": record["input"]})
    record["input"]["source"] = str(source.with_name("before"))
    write_header(root, attributes)
    root.remove(CHECKSUMS)
    for block in grid:
        checksum = google_crc32c.value(made[1][:, *block.region].tobytes()) + (block.index > 0)
        (root / OUTLINES).write_table(block.index, {"checksum": np.array(checksum)})
    image = with_input(open_store(out)).zarr("0")
    assert np.array_equal(image[:, *grid[0].region], made[1][:, *grid[0].region])
    with pytest.raises(bbseg.BbsegError, match="have changed"):
        image[:, *grid[1].region]


def test_the_coarsest_levels_are_stored_for_viewers(made, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "PREVIEW_VOXELS", 8)
    bbseg.segment(made[0] / "in", tmp_path / "out", copy_input=False, **OPTIONS)
    expected = open_store(made[0] / "copied").zarr("1")[:]
    assert np.array_equal(Folder.at(tmp_path / "out").array("1")[:], expected)
    (tmp_path / "out/1/c/0/0/0/0").unlink()
    bbseg.segment(made[0] / "in", tmp_path / "out", copy_input=False, **OPTIONS)
    assert np.array_equal(Folder.at(tmp_path / "out").array("1")[:], expected)


@pytest.mark.parametrize("how", [shutil.copy2, shutil.copy], ids=["moved", "copied"])
def test_without_its_input_the_labels_work_and_the_rest_says_how_to_point_to_it(own, how, capsys):
    source, out = own
    moved = shutil.copytree(source, source.with_name("elsewhere"), copy_function=how)
    shutil.rmtree(source)
    main(["edit", str(out), "--merge", "1,2"])
    main(["export", str(out), "--tiff", str(out.with_name("labels.tif"))])
    result, edited = bbseg.open_result(out), labels(out)
    assert "has moved" in "".join(capsys.readouterr()) and "has moved" in (out / REPORT).read_text()
    assert set(result.table(skeletons=False)["neuron"]) == {1, 3}
    for needs_light in (result.skeletons, lambda: result.image):
        with pytest.raises(bbseg.BbsegError, match=f"has moved.*{REMEDY}"):
            needs_light()

    bbseg.segment(moved, out, copy_input=False, **OPTIONS)
    assert "up to date" in "".join(capsys.readouterr()) and np.array_equal(labels(out), edited)
    assert set(result.skeletons()) == {1, 3}


def test_a_changed_input_is_noticed_and_is_not_taken_for_the_same(own):
    source, out = own
    zarr.open_array(source / "s0")[2, 23, 47, 135] += 1
    with pytest.raises(bbseg.BbsegError, match=f"has changed.*{REMEDY}"):
        np.asarray(bbseg.open_result(out).image)
    with pytest.raises(bbseg.BbsegError, match="a different input"):
        bbseg.segment(source.rename(out.with_name("other")), out, copy_input=False, **OPTIONS)


def test_what_is_read_is_held_against_its_checksums_though_no_size_or_date_has_changed(
    made, tmp_path
):
    source, image = shutil.copytree(made[0] / "in", tmp_path / "in"), made[1]
    layout = {"chunks": (1, 20, 20, 50), "compressors": None, "overwrite": True}
    zarr.open_group(source).create_array("s0", data=image, **layout)
    roi = [(1, None), (3, None), (7, None)]
    result = bbseg.segment(source, tmp_path / "out", copy_input=False, roi=roi, **OPTIONS)
    held, chunk = with_input(open_store(result.location)).zarr("0"), source / "s0/c/1/0/1/1"
    status = chunk.stat()
    chunk.write_bytes(bytes(status.st_size))
    os.utime(chunk, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert np.array_equal(held[:, :, :17, :], image[:, 1:, 3:20, 7:])
    with pytest.raises(bbseg.BbsegError, match=r"voxels of .* have changed"):
        held[:, 5, 17, 43]


def test_only_a_zarr_store_is_read_in_place(made, tmp_path):
    for source in (made[0] / "stack.tif", made[1]):
        with pytest.raises(bbseg.BbsegError, match="Convert it to OME-Zarr"):
            bbseg.segment(source, tmp_path / "out", copy_input=False)
    assert not (tmp_path / "out").exists()


def test_a_large_run_says_what_disk_it_needs_and_refuses_too_little(
    made, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(needs, "LARGE_BYTES", 1000)
    monkeypatch.setattr(needs, "free_bytes", lambda _: made[1].nbytes)
    with pytest.raises(bbseg.BbsegError, match=r"needs about.*less with --no-copy"):
        bbseg.segment(made[0] / "in", tmp_path / "out", **OPTIONS)
    bbseg.segment(made[0] / "in", tmp_path / "out", copy_input=False, **OPTIONS)
    assert "Disk: the result needs about" in "".join(capsys.readouterr())
