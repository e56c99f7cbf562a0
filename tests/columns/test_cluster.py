import os
import threading
import time

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import plam
from plam.columns import Columns


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def X():
    return np.random.default_rng(0).normal(size=(40, 600))


def losing_a_worker(array, log):
    """The same array, but the worker that makes its middle chunk for the second time dies on the spot.

    The first pass only looks for gaps; the second is the one that scores.
    """
    middle = (0, array.numblocks[1] // 2)

    def die_once(chunk, block_id=None):
        if block_id == middle:
            with log.open("a") as file:
                file.write(".")
            if log.read_text() == "..":
                os._exit(1)
        return chunk

    return array.map_blocks(die_once, meta=np.empty((0, 0), array.dtype))


@pytest.mark.parametrize("progress", [False, True])
def test_kernels_run_on_the_workers(client, X, progress, capsys):
    columns = Columns.of(da.from_array(X, chunks=(15, 100)))
    result = columns.map(
        lambda block: np.column_stack([block.sum(axis=0), np.full(block.shape[1], os.getpid())]),
        progress=progress,
    )
    assert_allclose(result[:, 0], X.sum(axis=0))
    assert set(result[:, 1]) <= set(client.run(os.getpid).values())
    assert ("6/6" in capsys.readouterr().err) == progress


def test_gaps_are_found_and_filled_on_a_cluster(client, X):
    X[3, 450] = np.nan
    columns = Columns.of(da.from_array(X, chunks=(15, 100)))
    assert_array_equal(columns.gaps().missing, np.isnan(X).sum(axis=0))
    taken = columns.filled(np.ones(600)).restrict(rows=np.array([3, 30])).take(np.array([450, 2]))
    assert_array_equal(taken, [[1, X[3, 2]], [X[30, 450], X[30, 2]]])


def test_taking_a_column_computes_only_its_chunk(client, X, tmp_path):
    def record(chunk, block_id=None):
        (tmp_path / str(block_id[1])).touch()
        return chunk

    array = da.from_array(X, chunks=(15, 100)).map_blocks(record, meta=X[:0, :0])
    assert_array_equal(Columns.of(array).take(np.array([450])), X[:, [450]])
    assert os.listdir(tmp_path) == ["4"]


@pytest.mark.parametrize("progress", [False, True])
def test_a_kernels_error_comes_back_from_the_workers(client, X, progress):
    with pytest.raises(IndexError):
        Columns.of(da.from_array(X, chunks=(-1, 100))).map(lambda block: block[99], progress=progress)


def test_passes_started_by_tasks_that_fill_every_worker_do_not_deadlock(client, X):
    def column_sums(rows):
        columns = Columns.of(da.from_array(X, chunks=(-1, 200))).restrict(rows=np.arange(rows))
        return columns.map(lambda block: block.sum(axis=0))

    for rows, future in enumerate(client.map(column_sums, [5, 6, 7]), start=5):
        assert_allclose(future.result(timeout=60), X[:rows].sum(axis=0))


@pytest.fixture
def problem():
    data, _ = plam.simulate.example4(150, 400, sigma=0.2, shuffle=True)
    return data.y.to_numpy(), data.drop(columns="y").to_numpy()


@pytest.mark.parametrize("method", ["ncrs", "iterative"])
def test_screening_on_a_cluster_equals_that_in_memory(client, problem, method):
    y, X = problem
    ours, expected = (
        plam.screen(y, matrix, method=method) for matrix in [da.from_array(X, chunks=(80, 200)), X]
    )
    assert ours.selected == expected.selected
    assert_allclose(ours.ranking.utility.sort_index(), expected.ranking.utility.sort_index(), atol=1e-12)


def test_a_fit_that_loses_a_worker_midway_equals_that_in_memory(client, problem, tmp_path):
    y, X = problem
    ours = plam.fit(y, losing_a_worker(da.from_array(X, chunks=(-1, 80)), tmp_path / "log"))
    expected = plam.fit(y, X)
    assert len((tmp_path / "log").read_text()) > 2
    assert (ours.linear_terms, ours.nonlinear_terms) == (expected.linear_terms, expected.nonlinear_terms)
    assert_allclose(ours.fittedvalues, expected.fittedvalues, atol=1e-12)


def test_a_cancelled_chunk_is_an_error_and_not_data(client):
    chunk = client.scatter(np.arange(40.0).reshape(20, 2), hash=False)
    array = da.from_delayed(chunk, (20, 2), float).map_blocks(
        lambda block: time.sleep(2) or block, meta=np.empty((0, 0))
    )
    threading.Timer(0.5, client.cancel, (chunk,)).start()
    with pytest.raises(plam.PlamError, match="could not compute"):
        Columns.of(array).map(np.transpose)
