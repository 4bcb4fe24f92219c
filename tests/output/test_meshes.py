import numpy as np
import pytest
from fake_result import bars, paint_result
from tubes import ball, tube

from bbseg import BbsegError
from bbseg.cli.export import export
from bbseg.output.export import meshes

SIZE_UM, ORIGIN_UM = (2.0, 0.5, 0.25), (20.0, 10.0, 5.0)


def exported(folder, labels, **options):
    import navis

    store = paint_result(folder / "r", labels, names=("grey",), **options)
    export(store.root.url, meshes=folder / "m")
    return [navis.read_mesh(path).trimesh for path in sorted((folder / "m").iterdir())]


def test_a_surface_is_closed_and_in_micrometres_of_the_whole_stack(tmp_path):
    labels = np.select([ball((20, 32, 48), 12), tube((20, 0, 80), (20, 63, 80), 4)], [1, 2])
    frame = {"voxel_size_um": SIZE_UM, "origin_um": ORIGIN_UM}
    found = exported(tmp_path, labels, block=(20, 32, 48), **frame)
    for neuron, mesh in enumerate(found, start=1):
        voxels = np.argwhere(labels == neuron)
        assert mesh.is_watertight and mesh.euler_number == 2
        assert mesh.volume == pytest.approx(len(voxels) * np.prod(SIZE_UM), rel=0.05)
        centre_um = voxels.mean(axis=0) * SIZE_UM + ORIGIN_UM
        assert mesh.center_mass[::-1] == pytest.approx(centre_um, abs=0.01)


def test_any_label_has_the_same_closed_surface_whatever_the_blocks(tmp_path, monkeypatch):
    labels = np.random.default_rng(0).integers(0, 3, (9, 20, 27))
    labels[:, :, 8:16] = 0  # so that a surface ends in a block without any of its voxels
    whole = exported(tmp_path / "a", labels, block=labels.shape)
    monkeypatch.setattr(meshes, "TILES_AT_ONCE", 2)
    monkeypatch.setattr(meshes, "BATCH_VOXELS", 1)
    for one, other in zip(whole, exported(tmp_path / "b", labels, block=(5, 9, 8)), strict=True):
        assert other.is_watertight and other.is_winding_consistent
        np.testing.assert_allclose(one.vertices, other.vertices, atol=1e-4)


def test_meshes_share_a_folder_with_skeletons_and_leave_no_stale_one(tmp_path):
    url, folder = bars(tmp_path / "r", (0, 1, 1, 2, 0, 0)).root.url, tmp_path / "out"
    folder.mkdir()
    (folder / "neuron_9.ply").write_text("old")
    with pytest.raises(BbsegError, match="--overwrite"):
        export(url, meshes=folder)
    export(url, swc=folder, meshes=folder, overwrite=True)
    names = [f"neuron_{neuron}.{kind}" for neuron in (1, 2) for kind in ("ply", "swc")]
    assert sorted(path.name for path in folder.iterdir()) == names
