"""How often a matrix that is not in memory is read."""

import threading

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import plam
from plam.columns import Columns, sliced
from plam.columns.passes import sharing_passes

pytestmark = pytest.mark.usefixtures("lazy_dask")

CHUNK = 500


class Counted:
    """An array on disk that counts the chunks that it has to unpack."""

    def __init__(self, values):
        self.values, self.shape, self.dtype, self.ndim = values, values.shape, values.dtype, 2
        self.chunks, self.reads = (len(values), CHUNK), []

    def __getitem__(self, index):
        self.reads += set(np.arange(self.shape[1])[index[1]] // CHUNK)
        return self.values[index]

    @property
    def passes(self):
        return len(self.reads) * CHUNK / self.shape[1]


@pytest.fixture(params=["sliced", "dask"])
def stored(request, monkeypatch):
    monkeypatch.setattr(sliced, "_READ_SIZE", 1)
    generator = np.random.default_rng(0)
    X = generator.random((100, 6 * CHUNK))
    y = np.sin(6 * X[:, 0]) + 2 * X[:, 1700] + generator.normal(0, 0.3, len(X))
    counted = Counted(X)
    lazy = da.from_array(counted, counted.chunks, name=False, meta=X[:0, :0])
    return y, counted, counted if request.param == "sliced" else lazy


def test_a_screen_reads_the_matrix_once(stored):
    y, counted, X = stored
    plam.screen(y, X)
    assert counted.passes == 1


@pytest.mark.parametrize(("criterion", "most"), [("posterior", 10), ("ebic", 6), ("cv", 11)])
def test_a_fit_makes_few_passes_and_is_that_in_memory(stored, criterion, most):
    y, counted, X = stored
    results = plam.fit(y, X, criterion=criterion)
    assert counted.passes <= most
    assert_allclose(
        results.fittedvalues, plam.fit(y, counted.values, criterion=criterion).fittedvalues, 1e-6, 1e-9
    )


def test_jobs_share_their_passes_whatever_rows_and_columns_they_want(stored):
    _, counted, X = stored
    columns, rows, picked = Columns.of(X), np.arange(0, 100, 3), np.array([2900, 7, 7, 1200])

    def sums(view):
        return view.map(lambda block: block.sum(axis=0))

    jobs = [
        lambda: sums(columns),
        lambda: sums(columns.restrict(rows, picked)) + sums(columns.restrict(columns=picked)),
        lambda: 5,
    ]
    whole, some, plain = sharing_passes(jobs)
    assert_allclose(whole, counted.values.sum(axis=0))
    assert_allclose(some, counted.values[rows][:, picked].sum(axis=0) + whole[picked])
    assert (plain, counted.passes) == (5, 1.5)


@pytest.mark.parametrize("inside", [True, False])
def test_an_error_in_one_job_reaches_the_caller_and_ends_the_others(stored, inside):
    columns, threads = Columns.of(stored[2]), []

    def endless():
        threads.append(threading.current_thread())
        while True:
            columns.map(lambda block: block[0])

    with pytest.raises(ZeroDivisionError):
        sharing_passes([endless, lambda: columns.map(lambda block: 1 / 0) if inside else 1 / 0])
    threads[0].join(10)
    assert not threads[0].is_alive()
