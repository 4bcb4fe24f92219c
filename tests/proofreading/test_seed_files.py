"""Seed files that fit the neurites, and those that do not."""

import numpy as np
import pytest
from fake_result import bars, paint_result

from bbseg import BbsegError
from bbseg.proofreading import seed_files
from bbseg.proofreading.places import claims
from bbseg.proofreading.seed_files import read_seeds
from bbseg.read.text.swc import Tree, write_swc

SIZE_UM = (2.0, 0.5, 0.25)
ALONG_X = np.array([[5, 5, 4], [5, 5, 66]])  # supervoxel 1 of `bars`
ALONG_Y = np.array([[5, 14, 41], [5, 58, 41]])  # supervoxel 3


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return bars(tmp_path_factory.mktemp("seeds") / "r", voxel_size_um=SIZE_UM)


def tracing(path, points):
    write_swc(path, Tree(np.array(points), np.ones(len(points)), np.arange(len(points)) - 1))
    return path


def owners(store, *paths, in_um=False):
    seeds = read_seeds(paths, store, in_um)
    owners = dict(zip(*claims(store, seeds), strict=True))
    return [owners.get(supervoxel, 0) for supervoxel in store.supervoxels().read(0)["id"]]


def test_a_folder_with_extended_swc_and_files_of_macos(store, tmp_path):
    tracing(tmp_path / "a.swc", ALONG_X * SIZE_UM)
    tracing(tmp_path / "b.eswc", ALONG_Y * SIZE_UM)
    (tmp_path / "._a.swc").write_bytes(b"\0\5\26\7")
    assert owners(store, tmp_path) == [1, 0, 2, 0, 0]


def test_a_napari_layer_without_groups_is_one_neuron(store, tmp_path):
    (tmp_path / "a.csv").write_text("index,axis-0,axis-1,axis-2\n0,5,5,9\n1,5,30,41\n")
    (tmp_path / "b.csv").write_text("x_um,y_um,z_um,group\n25,2.5,10,B\n35,25.5,10,C\n")
    assert owners(store, tmp_path / "a.csv", tmp_path / "b.csv") == [1, 2, 1, 3, 0]


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (ALONG_Y, r"fit \(100%\) in voxels: save it in µm, or .* by 0.25, 0.5, 2"),
        (ALONG_Y * SIZE_UM * 1000, "in nm: divide"),
        ((ALONG_X * SIZE_UM)[:, ::-1], "read as x, y, z were z, y, x"),
        ((ALONG_X * SIZE_UM)[:, [1, 2, 0]], "read as x, y, z were z, x, y"),
        (np.array([[5, 25, 2], [5, 27, 150]]) * SIZE_UM, r"only \d% .* no other unit"),
    ],
)
def test_a_tracing_that_misses_is_refused_with_what_would_fit(store, tmp_path, points, message):
    tracing(tmp_path / "good.swc", ALONG_X * SIZE_UM)
    tracing(tmp_path / "bad.swc", points)
    with pytest.raises(BbsegError, match=rf"bad\.swc misses.*{message}"):
        read_seeds([tmp_path], store, False)


@pytest.mark.parametrize(
    ("scale", "order", "in_um", "message"),
    [
        (SIZE_UM, [0, 1, 2], False, "in µm: give --um"),
        (1, [0, 1, 2], True, "in voxels: leave out --um"),
        (1, [2, 1, 0], False, "read as z, y, x were x, y, z"),
    ],
)
def test_points_that_miss_are_refused(store, tmp_path, scale, order, in_um, message):
    points = (np.concatenate([ALONG_X, ALONG_Y]) * scale)[:, order]
    np.savetxt(tmp_path / "a.txt", np.column_stack([points, [1, 1, 2, 2]]))
    with pytest.raises(BbsegError, match=message):
        read_seeds([tmp_path / "a.txt"], store, in_um)


def test_tracings_may_leave_the_result(store, tmp_path):
    tracing(tmp_path / "a.swc", np.array([[5, 5, -900], [5, 5, 66]]) * SIZE_UM)
    tracing(tmp_path / "b.swc", np.array([[5, 900, 4], [5, 900, 66]]) * SIZE_UM)
    assert owners(store, tmp_path) == [1, 0, 0, 0, 0]


def test_swapped_axes_show_where_every_place_is_near_a_neurite(tmp_path):
    supervoxels = np.zeros((8, 48, 48), np.uint32)
    supervoxels[:, ::4] = np.arange(1, 13)[:, None]
    dense = paint_result(tmp_path / "r", supervoxels)
    line = np.array([[4, 8, 0], [4, 8, 47]])
    assert owners(dense, tracing(tmp_path / "a.swc", line))[2] == 1
    with pytest.raises(BbsegError, match="It would fit"):
        read_seeds([tracing(tmp_path / "a.swc", line[:, [0, 2, 1]])], dense, False)


@pytest.fixture(scope="module")
def tangle(tmp_path_factory):
    """Wavy fibres, near which most places lie, and the path of the last."""
    rng, x = np.random.default_rng(0), np.arange(64.0)
    supervoxels = np.zeros((24, 64, 64), np.uint32)
    for number in range(1, 91):
        z, y = (
            n / 2 + n * 0.45 * np.sin(x / rng.uniform(9, 30) + rng.uniform(0, 7)) for n in (23, 63)
        )
        path = np.column_stack([z, y, x] if number % 2 else [z, x, y])
        for step in np.ndindex(2, 2, 2):
            supervoxels[*np.minimum(path + step, [23, 63, 63]).astype(int).T] = number
    return paint_result(tmp_path_factory.mktemp("tangle") / "r", supervoxels, block=(64,) * 3), path


@pytest.mark.parametrize("kind", ["tracing", "table"])
@pytest.mark.parametrize(
    ("move", "message"),
    [
        (lambda p: p * [1, -1, 1] + [0, 63, 0], "mirrored in y about .* middle"),
        (lambda p: p * [-1, 1, -1] + [23, 0, 63], "mirrored in x and z about the stack's middle"),
        (lambda p: p * [1, -1, 1], "mirrored in y about zero"),
        (lambda p: p[:, [0, 2, 1]] * [1, 1, -1] + [0, 0, 63], "columns .* mirrored in y"),
        (lambda p: p - [0, 0, 4], "shifted by about 4 voxels in x"),
        (lambda p: p - [2, 13, 11], "where chance gives"),
    ],
)
def test_misplaced_seeds_are_refused_in_a_tangle(tangle, tmp_path, kind, move, message):
    store, path = tangle

    def write(points):
        if kind == "tracing":
            return tracing(tmp_path / "a.swc", points)
        np.savetxt(tmp_path / "a.txt", np.column_stack([points, np.ones(len(points))])[::3])
        return tmp_path / "a.txt"

    assert owners(store, write(path))[-1] == owners(store, write(path + 0.6))[-1] == 1
    with pytest.raises(BbsegError, match=message):
        read_seeds([write(move(path))], store, False)


def test_too_many_seeds(store, tmp_path, monkeypatch):
    monkeypatch.setattr(seed_files, "MOST_SEEDS", 2)
    (tmp_path / "a.csv").write_text("5,5,9,1\n5,5,80,2\n5,30,41,3\n")
    with pytest.raises(BbsegError, match="3 seeds; the limit is 2"):
        read_seeds([tmp_path / "a.csv"], store, False)
