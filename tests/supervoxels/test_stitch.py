import numpy as np
import pytest

from bbseg.config import Settings
from bbseg.files.folder import Folder
from bbseg.grid import Geometry
from bbseg.store.layout import Store
from bbseg.supervoxels.basins import stage as basins
from bbseg.supervoxels.merging import stage as merge
from bbseg.supervoxels.parts import read_part
from bbseg.supervoxels.stitching import stage as stitch
from bbseg.workers.runner import Runner


def merged_graph(folder, image, block, monkeypatch):
    geometry = Geometry(image.shape[1:], (1, 1, 1), (0, 0, 0), tuple("abc"), block)
    store = Store(Folder.at(folder), geometry)
    store.tables.write_table("calibration", {"channels": np.arange(3)})
    monkeypatch.setattr(basins, "denoised", lambda _, box, __: image[:, *box.region].copy())
    monkeypatch.setattr(basins, "maxima", lambda *_: {})
    store.tables.write_table(
        "scale", {"bins": np.ones(3, int), "width_um": np.ones(3), "stripes": 0}
    )
    settings = Settings(supervoxels={"threshold": 3, "least_divided_voxels": 16})
    for stage in (basins, stitch, merge):
        stage.run(Runner(), store, settings)
    return read_part(store, 0).graph


@pytest.mark.parametrize(
    "corner", [(2, 2, 8), (2, 4, 8), (4, 4, 8)], ids=["face", "edge", "corner"]
)
@pytest.mark.parametrize("channel", [0, 1], ids=["alike", "unlike"])
@pytest.mark.parametrize("block", [(4, 4, 4), (8, 8, 12)], ids=["seam", "whole"])
def test_cubes_that_meet_merge_if_their_colours_agree(
    tmp_path, corner, channel, block, monkeypatch
):
    image = np.zeros((3, 8, 8, 12), np.float16)
    image[0, 2:4, 2:4, 6:8] = 20
    image[channel, *(slice(at, at + 2) for at in corner)] = 20
    graph = merged_graph(tmp_path, image, block, monkeypatch)
    assert graph.voxels.tolist() == ([8, 8] if channel else [16])
    assert graph.edges.tolist() == ([[0, 1]] if channel else [])
    assert (graph.neck / graph.contact).tolist() == [20] * channel
