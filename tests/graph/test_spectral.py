import numpy as np
import pytest
from distributed import Client
from graphs import same_partition
from scipy.linalg import subspace_angles

from bbseg.graph.spectral import cuts as spectral
from bbseg.graph.spectral.partitions import Here, RowMatrix
from bbseg.paper.affinity import LEAST_EDGES, Nodes, affinity_rows
from bbseg.workers.runner import Runner


def nodes_of(features, spatial=(), reliable=True, radius=np.inf, most=8):
    count, spatial = len(features), np.array(spatial, np.int64).reshape(-1, 2)
    reliable = np.broadcast_to(reliable, count)
    return Nodes(features, features, np.ones(count), reliable, spatial, radius, most)


def blobs(connected, size=900, count=5):
    """Clouds of colour, tied together by a few spatial edges or not at all."""
    rng = np.random.default_rng(0)
    truth = rng.integers(count, size=size)
    features = 6 * np.eye(count)[truth] + rng.normal(0, 0.5, (size, count))
    spatial = np.column_stack([np.arange(40), np.arange(40) + 40]) if connected else ()
    guess = np.where(rng.random(size) < 0.25 * connected, rng.integers(count, size=size), truth)
    return nodes_of(features, spatial), spectral.Start(guess, np.ones(size), np.eye(count)), truth


def matrix_of(nodes, tasks=None, parts=1):
    return RowMatrix.symmetric(tasks or Here(), affinity_rows, nodes, len(nodes.features), parts)


@pytest.fixture(scope="module")
def workers():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with Client(n_workers=2, threads_per_worker=1, set_as_default=False, **options) as client:
        yield Runner(client)


def test_the_three_edge_sets():
    features = np.array([[0.0], [1], [10], [30], [31], [32], [33], [34], [35]])
    reliable = np.arange(9) != 3
    dense = matrix_of(nodes_of(features, [(0, 2), (2, 3)], reliable, radius=1.5)) @ np.eye(9)
    np.testing.assert_array_equal(dense, dense.T)
    assert dense[0, 1] == pytest.approx(np.exp(-1 / 2))  # alike in colour
    assert dense[0, 2] > 0 and dense[1, 2] == 0  # touching, and neither
    assert np.flatnonzero(dense[3]).tolist() == [2, 4, 5, 6, 7]  # unreliable: topped up
    assert np.count_nonzero(dense[3]) == LEAST_EDGES


def test_edges_grow_linearly_even_if_all_colours_are_alike():
    features = np.random.default_rng(0).normal(0, 0.01, (3000, 3))
    assert matrix_of(nodes_of(features, radius=20)).parts[0].nnz <= 2 * 8 * 3000


def test_the_cut_corrects_a_poor_start():
    nodes, start, truth = blobs(connected=True)
    cut = spectral.normalized_cuts(matrix_of(nodes), start)
    assert not same_partition(start.labels, truth)
    assert same_partition(cut.labels, truth) and cut.residual <= spectral.RESIDUAL


@pytest.mark.parametrize("connected", [True, False])
def test_workers_and_one_task_agree(connected, workers, monkeypatch):
    nodes, start, truth = blobs(connected)
    alone, spread = matrix_of(nodes), matrix_of(nodes, workers, 3)
    assert same_partition(spread.components(), alone.components())
    assert alone.components().max() == (0 if connected else 4)

    vectors, residual = spectral.eigenvectors(spread, start.labels)
    labels = spectral.normalized_cuts(alone, start).labels
    monkeypatch.setattr(spectral, "DISTRIBUTED_ROWS", 0)
    np.testing.assert_array_equal(spectral.normalized_cuts(spread, start).labels, labels)
    assert same_partition(labels, truth)

    monkeypatch.setattr(spectral, "DENSE_ROWS", 1000)
    exact = spectral.eigenvectors(alone, start.labels)[0]
    assert residual <= spectral.RESIDUAL and subspace_angles(vectors, exact).max() < 0.05


def test_a_lost_worker_costs_no_partition(workers):
    nodes, _, _ = blobs(connected=True)
    matrix, ones = matrix_of(nodes, workers, 4), np.ones((900, 1))
    before, client = matrix @ ones, workers.client
    holder = next(iter(client.who_has(matrix.parts[:1]).values()))[0]
    client.restart_workers([holder])
    np.testing.assert_array_equal(matrix @ ones, before)


def test_many_clusters_are_solved_in_batches(monkeypatch):
    monkeypatch.setattr(spectral, "BATCH_CLUSTERS", 3)
    monkeypatch.setattr(spectral, "MOST_WORK", 0)
    nodes, start, truth = blobs(connected=True)
    cut = spectral.normalized_cuts(matrix_of(nodes), start._replace(labels=truth))
    np.testing.assert_array_equal(cut.labels, truth)
