"""What a run says beforehand of the disk that it will take."""

import numpy as np
import pytest
import zarr
from scipy import ndimage

import bbseg
from bbseg.files.folder import Folder
from bbseg.read.stack import Stack, open_stack
from bbseg.run import needs
from bbseg.simulation.memory import simulate
from bbseg.simulation.settings import Microscope, Simulation
from bbseg.store.layout import open_store

SHAPE = (24, 80, 80)


def neurons(foreground, **microscope):
    scene = {"shape": SHAPE, "layout": "volume", "neurons": 6, "foreground": foreground}
    return simulate(Simulation(**scene, microscope=Microscope(**microscope))).image


def labelled_throughout():
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(4, *SHAPE)), (0, 2, 2, 2))
    return np.random.default_rng(0).poisson(500 * np.exp(0.7 * field / field.std())).astype("u2")


def size_of(folder):
    return sum(path.stat().st_blocks * 512 for path in folder.rglob("*"))


def estimated_and_true(image, out, **options):
    bbseg.segment(image, out, **options)
    return *needs.disk_bytes(open_stack(image), open_store(out)), size_of(out)


@pytest.mark.parametrize(
    "make",
    [lambda: neurons(0.02), lambda: neurons(0.05, mask_below=0.15), labelled_throughout],
    ids=["sparse", "masked", "full"],
)
@pytest.mark.usefixtures("labels_only")
def test_the_estimate_follows_the_labelling(tmp_path, make):
    likely, most, taken = estimated_and_true(make(), tmp_path / "out")
    assert likely / 2 < taken < 2 * likely < most


@pytest.mark.usefixtures("labels_only")
def test_the_bound_holds_when_nearly_every_voxel_is_a_supervoxel(tmp_path, monkeypatch):
    monkeypatch.setattr(needs, "FILE_BYTES", 0)  # which would hide the rest on so small a stack
    config = {
        "supervoxels": {"threshold": 0.01, "least_divided_voxels": 2, "hue_range": 0.001},
        "merging": {"length_voxels": 0.1},
        "clustering": {"reliable_voxels": 1, "least_neuron_voxels": 1},
    }
    noise = np.random.default_rng(0).normal(300, 50, (4, 6, 16, 16)).astype("u2")
    sizes, remove = [], Folder.remove

    def noting_the_size(folder, name=""):
        sizes.append(size_of(tmp_path))
        remove(folder, name)

    monkeypatch.setattr(Folder, "remove", noting_the_size)
    _, most, taken = estimated_and_true(noise, tmp_path / "out", denoiser="none", config=config)
    assert most / 20 < max(taken, *sizes) < most


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 1, 40, 40), (1, 9, 129, 3)])
@pytest.mark.parametrize("value", [0, 7, np.nan, np.inf])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_stack_with_nothing_in_it_has_nothing_lit(shape, value):
    assert needs._sampled(open_stack(np.full(shape, value, np.float32)))[1] == 0


@pytest.mark.parametrize("chunk", [(64, 52, 52), (64, 512, 512)])
def test_sampling_a_chunked_input_decodes_little_of_it(tmp_path, monkeypatch, chunk):
    array = zarr.create_array(
        tmp_path / "in", shape=(4, 640, 5200, 5200), chunks=(1, *chunk), dtype="u2"
    )
    stack, chunks, read = open_stack(array), [], Stack.read

    def counting(self, region):
        spans = [
            (side.stop - 1) // n - side.start // n + 1
            for side, n in zip(region, chunk, strict=True)
        ]
        chunks.append(np.prod(spans))
        return read(self, region)

    monkeypatch.setattr(Stack, "read", counting)
    needs._sampled(stack)
    assert 0 < 4 * sum(chunks) * np.prod(chunk) < 0.01 * array.size
