"""`screen` and `fit` give the in-memory results however the matrix is stored."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import plam
from plam.columns import blocks

pytestmark = pytest.mark.usefixtures("lazy_dask")

# Blocks that are cut elsewhere add in another order, which moves the last digits.
ROUNDING = {"rtol": 1e-7, "atol": 1e-12}


def memory_mapped(X, folder):
    np.save(folder / "X.npy", X.astype("f4"))
    return np.load(folder / "X.npy", mmap_mode="r")


STORES = {
    "float32": lambda X, folder: X.astype("f4"),
    "Fortran order": lambda X, folder: np.asfortranarray(X),
    "memmap": memory_mapped,
    "csr_matrix": lambda X, folder: sparse.csr_matrix(X),
    "coo_array": lambda X, folder: sparse.coo_array(X),
    "dask": lambda X, folder: da.from_array(X, chunks=(50, 130)),
}


@pytest.fixture
def problem():
    """Example 4, with a third of the entries zero and all of them exact in float32."""
    data, _ = plam.simulate.example4(150, 400, sigma=0.2, shuffle=True)
    X = np.ascontiguousarray(data.drop(columns="y"), "f4").astype(float)
    return data.y.to_numpy(), np.where(X < 1 / 3, 0, X)


@pytest.fixture(params=STORES)
def store(request, tmp_path, monkeypatch):
    def in_small_blocks(X):
        monkeypatch.setattr(blocks, "COPY_SIZE", X.size // 5)
        return STORES[request.param](X, tmp_path)

    return in_small_blocks


def assert_same_screening(ours, expected):
    assert ours.selected == expected.selected
    assert_allclose(ours.ranking.utility.sort_index(), expected.ranking.utility.sort_index(), **ROUNDING)


def assert_same_fit(ours, expected):
    assert expected.selected
    assert (ours.linear_terms, ours.nonlinear_terms) == (expected.linear_terms, expected.nonlinear_terms)
    assert_allclose(ours.fittedvalues, expected.fittedvalues, **ROUNDING)


@pytest.mark.parametrize("method", ["ncrs", "sirs", "iterative"])
def test_screening_does_not_depend_on_the_storage(problem, store, method):
    y, X = problem
    expected = plam.screen(y, X, method=method)
    assert_same_screening(plam.screen(y, store(X), method=method), expected)


def test_a_fit_and_its_predictions_do_not_depend_on_the_storage(problem, store):
    y, X = problem
    expected = plam.fit(y, X)
    ours = plam.fit(y, store(X))
    assert_same_fit(ours, expected)
    assert_allclose(ours.predict(store(X)), expected.fittedvalues, **ROUNDING)


@pytest.mark.filterwarnings("ignore::plam.PlamWarning")
@pytest.mark.parametrize("missing", ["drop", "impute"])
def test_gaps_are_treated_alike_in_every_storage(problem, store, missing):
    y, X = problem
    X[np.arange(0, 40, 4), np.arange(0, 400, 40)] = np.nan
    expected = plam.screen(y, X, missing=missing)
    assert_same_screening(plam.screen(y, store(X), missing=missing), expected)
