import copy
import pickle
import threading
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from plam import PlamError
from plam.columns import Columns, blocks

N, P = 12, 500


def unaligned(X):
    shifted = np.zeros(X.nbytes + 1, np.uint8)[1:].view(X.dtype).reshape(X.shape)
    shifted[:] = X
    return shifted


# Each gives the same numbers as X, which are exact in every float type.
FORMS = {
    "C order": lambda X: [X],
    "Fortran order": lambda X: [np.asfortranarray(X)],
    "float32": lambda X: [X.astype("f4")],
    "float16": lambda X: [X.astype("f2")],
    "other byte order": lambda X: [X.astype(X.dtype.newbyteorder())],
    "no unit stride": lambda X: [np.repeat(X, 2, axis=1)[:, ::2]],
    "negative strides": lambda X: [X[::-1, ::-1].copy()[::-1, ::-1]],
    "unaligned": lambda X: [unaligned(X)],
    "masked": lambda X: [np.ma.array(np.where(np.isnan(X), 99, X), mask=np.isnan(X))],
    "csr_matrix": lambda X: [sparse.csr_matrix(X)],
    "csc_array": lambda X: [sparse.csc_array(X)],
    "coo_array": lambda X: [sparse.coo_array(X)],
    "one matrix a column": lambda X: np.hsplit(X, P),
    "mixed": lambda X: [X[:, :3].astype("f4"), X[:, :0], sparse.lil_matrix(X[:, 3:90]), X[:, 90:]],
    "dask": lambda X: [da.from_array(X, chunks=(-1, 170))],
    "dask in row chunks": lambda X: [da.from_array(X, chunks=(5, -1))],
    "dask in sparse tiles": lambda X: [da.from_array(X, chunks=(5, 300)).map_blocks(sparse.csr_matrix)],
    "dask among others": lambda X: [X[:, :3], da.from_array(X[:, 3:90]), sparse.csr_array(X[:, 90:])],
}


@pytest.fixture(params=FORMS)
def columns_of(request, monkeypatch):
    for name, size in [("COPY_SIZE", 40 * N), ("VIEW_SIZE", 70 * N), ("RUN_SIZE", 10 * N)]:
        monkeypatch.setattr(blocks, name, size)
    return lambda X: Columns.of(*FORMS[request.param](X))


@pytest.fixture
def X():
    return np.random.default_rng(0).integers(-5, 6, (N, P)).astype(float)


def contents(columns, **options):
    """The matrix as kernels see it, every block having been checked against what they are promised."""

    def kernel(block):
        assert type(block) is np.ndarray
        assert block.dtype in (np.float64, np.float32, np.int8)
        assert block.flags.aligned
        assert block.itemsize in block.strides
        assert not block.flags.writeable
        return block.T

    return columns.map(kernel, **options).T


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_kernels_see_every_column_in_order(columns_of, X, n_jobs):
    assert columns_of(X).shape == (N, P)
    assert_array_equal(contents(columns_of(X), n_jobs=n_jobs), X)
    assert X.flags.writeable


@pytest.mark.parametrize("rows", [None, np.arange(2, 9), np.array([7, 0, 7, 11]), np.array([4])])
def test_a_restriction_equals_numpys_indexing(columns_of, X, rows):
    scattered = np.random.default_rng(1).integers(P, size=200)
    for chosen in [np.arange(1, 400), np.r_[300:450, 7, 2, 20:200], scattered, np.array([0, 2, 1, 3])]:
        view = columns_of(X).restrict(rows, chosen)
        assert_array_equal(contents(view), (X if rows is None else X[rows])[:, chosen])


def test_views_of_views_compose(columns_of, X):
    X[3, ::7] = np.nan
    values, chosen, rows = np.arange(P) / 3, np.arange(P)[::-2], np.array([5, 3, 1, 3])
    view = columns_of(X).filled(values).restrict(rows, chosen).filled(np.zeros(len(chosen)))
    view = view.restrict(np.array([1, 2]), np.arange(10, 200))
    expected = np.where(np.isnan(X), values, X)[[3, 1]][:, chosen[10:200]]
    assert_array_equal(contents(view), expected)
    assert_array_equal(view.take(np.arange(190)), expected)
    assert view.gaps() is None
    assert np.isnan(X[3, 0])


def test_taken_columns_are_a_fresh_fortran_float64_array_in_the_order_asked(columns_of, X):
    taken = columns_of(X).take(np.array([499, 2, 95, 2]))
    assert_array_equal(taken, X[:, [499, 2, 95, 2]])
    assert (taken.dtype, taken.flags.f_contiguous, taken.flags.writeable) == (np.float64, True, True)
    assert not np.shares_memory(columns_of(X).take(np.array([4])), X)


def test_without_columns_the_results_are_empty_and_keep_their_shape(columns_of, X):
    nothing = columns_of(X).restrict(columns=np.array([], int))
    assert nothing.map(lambda block: block[:3].T).shape == (0, 3)
    assert nothing.take(np.array([], int)).shape == (N, 0)
    assert nothing.gaps() is None


def test_gaps_are_counted_by_column_and_by_row(columns_of, X):
    assert columns_of(X).gaps() is None
    X[[0, 0, 4, 9], [1, 480, 480, 60]] = np.nan
    X[[2, 3, 5], [200, 200, 60]] = np.inf, -np.inf, np.inf
    rows, chosen = np.array([9, 0, 2, 3]), np.arange(P)[::-1]
    for view, expected in [(columns_of(X), X), (columns_of(X).restrict(rows, chosen), X[rows, ::-1])]:
        gaps = view.gaps()
        assert_array_equal(gaps.missing, np.isnan(expected).sum(axis=0))
        assert_array_equal(gaps.row_missing, np.isnan(expected).sum(axis=1))
        assert_array_equal(gaps.infinite, np.isinf(expected).any(axis=0))
    assert columns_of(X).restrict(rows=np.array([1, 6])).gaps() is None


def test_a_view_survives_pickling_and_copying(columns_of, X):
    view = columns_of(X).restrict(np.array([3, 1]), np.arange(5, 300))
    for twin in [pickle.loads(pickle.dumps(view)), copy.deepcopy(view)]:
        assert_array_equal(contents(twin), X[[3, 1], 5:300])


@pytest.mark.parametrize("dtype", [bool, "i1", "u2", "i8"])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, da.from_array])
def test_integers_and_booleans_read_as_floats(X, dtype, container):
    X = np.abs(X).astype(dtype)
    assert_array_equal(contents(Columns.of(container(X))), X)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
@pytest.mark.parametrize("kind", ["matrix", "array"])
def test_every_sparse_format_is_read(X, layout, kind):
    assert_array_equal(contents(Columns.of(getattr(sparse, f"{layout}_{kind}")(X[:, :20]))), X[:, :20])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("container", [np.asarray, sparse.csc_array])
def test_finite_numbers_whose_sum_overflows_are_no_gap(dtype, container):
    assert Columns.of(container(np.full((5, 3), np.finfo(dtype).max, dtype))).gaps() is None


def test_gaps_beside_integer_columns_keep_their_place():
    gaps = Columns.of(np.ones((2, 3), int), np.array([[1], [np.nan]]), np.ones((2, 1), bool)).gaps()
    assert (gaps.missing.tolist(), gaps.row_missing.tolist()) == ([0, 0, 0, 1, 0], [0, 1])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_long_runs_of_float_columns_reach_the_kernel_without_a_copy(order, dtype):
    X = np.zeros((100, 20_000), dtype, order)
    view = Columns.of(np.ones((100, 2), int), X).restrict(
        columns=np.delete(np.arange(20_002), [5000, 5001, 9000])
    )
    shared = view.map(lambda block: np.full(block.shape[1], np.may_share_memory(block, X)))
    assert shared[2:].all()


@pytest.mark.parametrize("form", ["float32", "memmap", "int8", "sparse"])
def test_a_pass_takes_a_few_blocks_of_memory(form, tmp_path):
    shape = (200, 100_000)  # 160 MB as float64
    X = {
        "float32": lambda: np.zeros(shape, "f4"),
        "memmap": lambda: np.memmap(tmp_path / "X", "f4", "w+", shape=shape),
        "int8": lambda: np.zeros(shape, "i1"),
        "sparse": lambda: sparse.eye(*shape, format="csr"),
    }[form]()
    tracemalloc.start()
    view = Columns.of(X).restrict(rows=np.arange(0, 200, 2))
    view.gaps()
    view.filled(np.zeros(shape[1])).map(lambda block: block[0], n_jobs=2)
    view.take(np.array([5, 99_000]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


@pytest.mark.parametrize(("p", "n_jobs", "here"), [(100, 2, True), (50_000, 1, True), (50_000, 2, False)])
def test_threads_are_used_only_for_much_work_and_if_allowed(p, n_jobs, here):
    def thread(block):
        return np.full(block.shape[1], threading.get_ident())

    threads = set(Columns.of(np.zeros((100, p))).map(thread, n_jobs=n_jobs).tolist())
    assert len(threads) <= n_jobs
    assert (threading.get_ident() in threads) == here


def test_a_bar_counts_the_blocks(columns_of, X, capsys):
    assert_array_equal(contents(columns_of(X), progress=True, description="Sifting"), X)
    assert "Sifting: 100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        ([np.zeros(3)], "two dimensions"),
        ([np.zeros((3, 2), complex)], "not real numbers"),
        ([np.array([["a"]])], "not real numbers"),
        ([np.zeros((3, 2)), np.zeros((4, 2))], "same rows"),
        ([da.ones((4, 2))[da.ones(4) > 0]], "compute_chunk_sizes"),
    ],
)
def test_what_is_not_a_real_matrix_is_refused(matrices, message):
    with pytest.raises(PlamError, match=message):
        Columns.of(*matrices)


@pytest.mark.parametrize("positions", [[-1], [P], [True, False], [1.0]])
def test_positions_outside_the_view_are_refused(X, positions):
    with pytest.raises(IndexError):
        Columns.of(X).take(np.array(positions))
