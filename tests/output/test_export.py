import csv

import numpy as np
import pytest
import tifffile
from fake_result import bars, labels

from bbseg import BbsegError, open_result
from bbseg.cli.export import export
from bbseg.proofreading.places import claims
from bbseg.proofreading.seed_files import read_seeds
from bbseg.read.stack import open_stack
from bbseg.read.text.swc import read_swc, write_swc
from bbseg.store.layout import IMAGE

FRAME = {"voxel_size_um": (2.0, 0.5, 0.25), "origin_um": (20.0, 10.0, 5.0)}
NAMES = ("=1+1", 'a,"b";=2\n@c', "=1+1")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return bars(tmp_path_factory.mktemp("export") / "r", names=NAMES, **FRAME)


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_morphio_and_navis_read_the_skeletons(store, tmp_path):
    import morphio
    import navis

    export(store.root.url, swc=tmp_path)
    assert names(tmp_path) == ["neuron_1.swc", "neuron_2.swc", "neuron_3.swc"]
    table = open_result(store.root.url).table()
    for neuron, length, pieces in zip(
        *map(table.get, ("neuron", "cable_length_um", "pieces")), strict=True
    ):
        path = tmp_path / f"neuron_{neuron}.swc"
        skeleton, morphology = navis.read_swc(path), morphio.Morphology(path)
        assert skeleton.cable_length == pytest.approx(length, rel=1e-3)
        assert len(skeleton.root) == len(morphology.root_sections) == pieces
        steps = np.concatenate([np.diff(section.points, axis=0) for section in morphology.iter()])
        assert np.linalg.norm(steps, axis=1).sum() == pytest.approx(length, rel=1e-3)
    assert np.median(navis.read_swc(tmp_path / "neuron_2.swc").nodes[["x", "z"]], 0).tolist() == [
        15.25,
        30,
    ]


def test_overwriting_leaves_no_stale_skeleton_and_spares_other_files(store, tmp_path):
    for name in ("neuron_9.swc", "mine.swc"):
        (tmp_path / name).write_text("mine")
    with pytest.raises(BbsegError, match="--overwrite"):
        export(store.root.url, swc=tmp_path)
    export(store.root.url, swc=tmp_path, one_tree_per_file=True, overwrite=True)
    assert names(tmp_path) == [
        "mine.swc",
        *(f"neuron_{n}.swc" for n in ("1_1", "2_1", "3_1", "3_2")),
    ]
    assert all(path.read_text().count(" -1\n") == 1 for path in tmp_path.glob("neuron*"))


def test_the_table_measures_each_neuron_and_keeps_names_as_text(store, tmp_path):
    export(store.root.url, csv=tmp_path / "new" / "t.csv")
    text = (tmp_path / "new" / "t.csv").read_text()
    first, _, third = csv.DictReader(text.splitlines())
    assert list(first)[13:16] == ["colour_0_=1+1", "colour_1_a_b_=2_@c", "colour_2_=1+1"]
    assert first["soma_radius_um"] == first["soma_x_um"] == ""
    assert first.pop("kind") == "neuron"
    row = {name: float(value) for name, value in first.items() if value}
    assert (row["tips"], row["bridged_um"]) == (1, 0)
    assert row["longest_path_um"] == pytest.approx(row["cable_length_um"])
    assert row["volume_um3"] == 9 * 118 * 0.25
    assert row["cable_length_um"] == pytest.approx(115 * 0.25, rel=0.05)
    assert [row[f"{axis}_{end}_um"] for axis in "zx" for end in ("min", "max")] == [
        28,
        32,
        5.5,
        34.75,
    ]
    assert row["confidence"] == pytest.approx((68 * 0.58 + 50 * 0.66) / 118)
    assert row["colour_2_=1+1"] == pytest.approx(
        store.root.array(IMAGE)[2][labels(store) == 1].mean()
    )
    assert (first["pieces"], third["pieces"], third["branch_points"]) == ("1", "2", "0")


@pytest.mark.parametrize(("highest", "dtype"), [(3, np.uint16), (70_000, np.float32)])
def test_labels_go_to_imagej_with_their_calibration(tmp_path, highest, dtype):
    store = bars(tmp_path / "r", (0, 1, 1, 2, 0, highest), **FRAME)
    export(store.root.url, tiff=tmp_path / "l.tif")
    with tifffile.TiffFile(tmp_path / "l.tif") as file:
        np.testing.assert_array_equal(file.asarray(), labels(store).astype(dtype), strict=True)
        assert file.series[0].axes == "ZYX" and file.pages[0].resolution == (4, 2)
        expected = {"spacing": 2, "unit": "um", "zorigin": -10, "yorigin": -20, "xorigin": -20}
        assert expected.items() <= file.imagej_metadata.items()


def test_a_masked_image_holds_one_neuron_and_may_be_cropped(store, tmp_path):
    expected = (store.root.array(IMAGE)[...] * (labels(store) == 2)).swapaxes(0, 1)
    export(store.root.url, masked=tmp_path / "m.tif", neurons="2")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "m.tif"), expected, strict=True)
    export(store.root.url, masked=tmp_path / "m.tif", neurons="2", crop=True, overwrite=True)
    with tifffile.TiffFile(tmp_path / "m.tif") as file:
        np.testing.assert_array_equal(file.asarray(), expected[4:7, :, 12:60, 40:43])
        assert file.series[0].axes == "ZCYX" and file.imagej_metadata["xorigin"] == -60


@pytest.mark.parametrize(("neurons", "crop"), [("2", False), ("2", True), ("2,3", True)])
def test_the_pair_for_tracing_lines_up_and_seeds_the_result(tmp_path, neurons, crop):
    store = bars(tmp_path / "r", roi=[(3, 15), (9, 73), (7, 167)], **FRAME)
    export(store.root.url, masked=tmp_path / "m.tif", swc=tmp_path, neurons=neurons, crop=crop)
    path, masked = tmp_path / "neuron_2.swc", open_stack(tmp_path / "m.tif")
    voxels = np.rint(read_swc(path).points / masked.voxel_size_um).astype(int)
    assert masked.read((slice(None),) * 3)[0, *voxels.T].all() and not any(masked.origin_um)
    if neurons == "2":  # as a tracing tool saves it, without the header
        write_swc(path, read_swc(path))
    (seed,) = read_seeds([path], store, False)
    assert np.median(seed.points_um, axis=0)[[0, 2]].tolist() == [30, 15.25]
    assert claims(store, [seed])[0].tolist() == [3]


def test_a_result_without_neurons_exports_empty_files(tmp_path):
    url = bars(tmp_path / "r", [0] * 6).root.url
    export(url, swc=tmp_path / "s", csv=tmp_path / "t.csv", tiff=tmp_path / "l.tif")
    assert names(tmp_path / "s") == [] and not tifffile.imread(tmp_path / "l.tif").any()
    assert len((tmp_path / "t.csv").read_text().splitlines()) == 1


def test_bad_exports_are_refused_before_anything_is_written(store, tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    old.write_text("mine")
    for flags, message in [
        ({}, "what to export"),
        ({"tiff": new, "csv": old}, "exists"),
        ({"tiff": new, "csv": new}, "same path"),
        ({"csv": tmp_path}, "is a folder"),
        ({"swc": old}, "it is a file"),
        ({"meshes": old}, "it is a file"),
        ({"meshes": new, "csv": new}, "same path"),
        ({"masked": new}, "--neurons"),
        ({"masked": new, "neurons": "8"}, "no neuron 8"),
        ({"tiff": new, "crop": True}, "--neurons"),
        ({"csv": new, "one_tree_per_file": True}, "--swc"),
    ]:
        with pytest.raises(BbsegError, match=message):
            export(store.root.url, **flags)
    assert names(tmp_path) == ["old"] and old.read_text() == "mine"
