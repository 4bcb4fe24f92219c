import dask.array
import numpy as np
import pytest
from distributed import Client
from fake_result import bars, labels, without_doubts  # noqa: F401

from bbseg import BbsegError, open_result
from bbseg.cli.edit import edit
from bbseg.store.layout import IMAGE, SUPERVOXELS
from bbseg.workers.local import local_cluster


@pytest.fixture
def store(tmp_path):
    return bars(tmp_path / "r", voxel_size_um=(2.0, 1.0, 1.0), origin_um=(4.0, 0.0, 0.0))


def test_arrays_are_lazy_and_chunked_by_block(store):
    result = open_result(store.root.url)
    assert (result.voxel_size_um, result.origin_um) == ((2, 1, 1), (4, 0, 0))
    assert isinstance(result.neurons, dask.array.Array)
    assert result.neurons.chunksize == (12, 32, 32)
    np.testing.assert_array_equal(result.neurons, labels(store))
    np.testing.assert_array_equal(result.supervoxels, store.root.array(SUPERVOXELS)[...])
    np.testing.assert_array_equal(result.image, store.root.array(IMAGE)[...])


def test_table_and_skeletons_describe_the_same_neurons(store):
    result = open_result(store.root.url)
    table, quick = result.table(), result.table(skeletons=False)
    assert table["neuron"].tolist() == list(result.skeletons()) == [1, 2, 3]
    assert table["voxels"].tolist() == np.bincount(labels(store).ravel())[1:].tolist()
    assert set(table) - set(quick) == {
        *("cable_length_um", "branch_points", "pieces", "tips", "longest_path_um", "bridged_um"),
        *("soma_z_um", "soma_y_um", "soma_x_um", "soma_radius_um"),
        *("axon_length_um", "dendrite_length_um", "apical_length_um"),
    }
    assert list(result.skeletons([2])) == [2]
    with pytest.raises(BbsegError, match="no neuron 4"):
        result.skeletons([4])


@pytest.mark.usefixtures("without_doubts")
def test_a_cluster_gives_the_same_skeletons_and_no_labels_from_before_an_edit(store):
    result = open_result(store.root.url)
    alone = result.skeletons()
    store.tables.remove("trees")
    with local_cluster(1, processes=False) as cluster, Client(cluster):
        for neuron, tree in result.skeletons().items():
            np.testing.assert_equal(vars(tree), vars(alone[neuron]))
        before = result.neurons.persist()
        assert before.max().compute() == 3
        edit(store.root.url, remove="3")
        assert result.neurons.max().compute() == 2
