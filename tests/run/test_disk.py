"""What a run says beforehand of the disk that it will take."""

import numpy as np
import pytest
import zarr

import bbseg
from bbseg.io.stack import Stack, open_stack
from bbseg.io.store import open_store
from bbseg.run import needs
from bbseg.simulation.memory import simulate
from bbseg.simulation.settings import Microscope, Simulation


@pytest.mark.parametrize("foreground", [0.01, 0.1])
def test_the_estimate_follows_the_labelling(tmp_path, foreground):
    scene = {"shape": (48, 160, 160), "layout": "volume", "neurons": 6, "foreground": foreground}
    image = simulate(Simulation(**scene, microscope=Microscope())).image
    bbseg.segment(image, out := tmp_path / "out")
    store = open_store(out)
    likely, most = needs.disk_bytes(open_stack(image), store)
    assert likely / 2 < store.root.size() < min(2 * likely, most)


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
