"""Every marginal screen against its definition, computed one column at a time."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import plam
from plam.screening.kernels import marginal
from plam.screening.kernels.knots import breaks_of

METHODS = ["ncrs", "nis", "sis", "crsis", "sirs", "dcsis"]
N = 83  # no multiple of the rows that a kernel takes at a time


def spline_fit(x, y, w, k):
    breaks = np.unique(np.quantile(x, np.linspace(0, 1, k - 2)))
    B = BSpline.design_matrix(x, np.r_[[x.min()] * 3, breaks, [x.max()] * 3], 3).toarray()
    B /= np.maximum(np.linalg.norm(B, axis=0), 1e-300)
    return B @ np.linalg.lstsq(B * np.sqrt(w)[:, None], y * np.sqrt(w), rcond=1e-10)[0]


def distance_correlation(x, y, w):
    def centred(v):
        d = np.abs(v[:, None] - v)
        return d - d @ w - (d @ w)[:, None] + w @ d @ w

    a, b = centred(x), centred(y)
    return w @ (a * b) @ w / np.sqrt((w @ a**2 @ w) * (w @ b**2 @ w))


def literal(method, x, y, w, k):
    w = w / w.sum()
    G = (y[:, None] >= y) @ w
    z = (x - w @ x) / np.sqrt(w @ (x - w @ x) ** 2)
    centred = y - w @ y
    return {
        "ncrs": lambda: (w @ (spline_fit(x, centred, w, k) * G)) ** 2,
        "nis": lambda: w @ spline_fit(x, centred, w, k) ** 2,
        "sis": lambda: abs(w @ (z * centred)) / np.sqrt(w @ centred**2),
        "crsis": lambda: (w @ (z * G)) ** 2,
        "sirs": lambda: w @ ((y[:, None] > y) @ (w * z)) ** 2,
        "dcsis": lambda: distance_correlation(x, y, w),
    }[method]()


def expected(method, X, y, w=None, k=6):
    w = np.ones(len(y)) if w is None else w
    return [literal(method, x, y, w, k) for x in X.astype(float).T]


def utilities(*args, **options):
    return plam.screen(*args, **options).ranking.utility.sort_index().to_numpy()


@pytest.fixture(scope="module")
def sample():
    rng = np.random.default_rng(1)
    z = rng.normal(size=(N, 14))
    X = np.column_stack(
        [
            *z.T[:4],
            rng.random(N),
            np.exp(1.5 * z[:, 4]),
            -np.exp(z[:, 5]),
            rng.standard_t(2, N),
            np.r_[60, z[1:, 6]],
            np.round(2 * z[:, 7]),
            np.maximum(z[:, 8], 0),
            z[:, 9] * (rng.random(N) < 0.1),
            rng.binomial(2, 0.3, N),
            z[:, 10] > 0,
            1000 + z[:, 11],
            1e-12 * z[:, 12],
            1e12 * z[:, 13],
        ]
    )
    return X, z[:, 0] + z[:, 1] ** 2 + rng.normal(size=N), rng.uniform(0.2, 3, N)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_each_utility_equals_its_definition(sample, method, tied, weighted):
    X, y, w = sample
    y, w = np.round(y) if tied else y, w if weighted else None
    assert_allclose(utilities(y, X, method=method, weights=w), expected(method, X, y, w), rtol=1e-8)


@pytest.mark.parametrize("k", range(4, 11))
@pytest.mark.parametrize("method", ["ncrs", "nis"])
def test_spline_utilities_are_exact_for_every_basis_size(sample, method, k):
    X, y, w = sample
    assert_allclose(utilities(y, X, method=method, k=k, weights=w), expected(method, X, y, w, k), rtol=1e-8)


@pytest.mark.parametrize("k", [4, 6])
def test_the_sample_reaches_both_spline_kernels(sample, monkeypatch, k):
    X, y, _ = sample
    careful, kernel = [], marginal.bernstein_products
    monkeypatch.setattr(marginal, "bernstein_products", lambda *a: careful.append(len(a[0])) or kernel(*a))
    plam.screen(y, X, k=k)
    assert 0 < sum(careful) < X.shape[1]


LAYOUTS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "every other column": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "every other row": lambda X: np.repeat(X, 2, axis=0)[::2],
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "window": lambda X: np.pad(X, 3)[3:-3, 3:-3],
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_memory_layout_and_float32_cost_no_accuracy(sample, layout, dtype):
    X, y, _ = sample
    X = LAYOUTS[layout](X.astype(dtype))
    for method, k in (("ncrs", 4), ("ncrs", 6), ("sis", 6)):
        assert_allclose(utilities(y, X, method=method, k=k), expected(method, X, y, k=k), rtol=1e-8)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("method", METHODS)
def test_columns_score_alike_in_every_tile_of_a_wide_matrix(sample, method, order):
    X, y, _ = sample
    wide = np.array(np.tile(X, 101), order=order)
    assert_allclose(utilities(y, wide, method=method), np.tile(expected(method, X, y), 101), rtol=1e-8)


def test_dcsis_agrees_with_the_dcor_package(sample):
    dcor = pytest.importorskip("dcor")
    X, y = sample[0][:, :-2], np.round(sample[1])
    reference = [dcor.distance_correlation_sqr(x, y, method="naive") for x in X.T]
    assert_allclose(utilities(y, X, method="dcsis"), reference, rtol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_ordinary_terms_are_regressed_out_of_the_response(sample, method):
    X, y, w = sample
    age = X[:, 0] + np.linspace(-1, 1, N)
    frame = pd.DataFrame(X).assign(y=y, age=age)
    residual = sm.WLS(y, sm.add_constant(age), w).fit().resid
    ours = utilities("y ~ age + s(.)", frame, method=method, weights=w)
    assert_allclose(ours, expected(method, X, residual, w), rtol=1e-8)


def test_each_term_is_scored_in_its_own_basis(sample):
    X, y, _ = sample
    frame = pd.DataFrame(X[:, :4], columns=list("abcd")).assign(y=y)
    ours = utilities("y ~ s(a, k=9) + s(c, k=4) + s(d) + .", frame, method="nis")
    a, c, d = (literal("nis", X[:, j], y, np.ones(N), k) for j, k in ((0, 9), (2, 4), (3, 6)))
    assert_allclose(ours, [a, np.corrcoef(X[:, 1], y)[0, 1] ** 2 * y.var(), c, d], rtol=1e-8)


@pytest.mark.parametrize(
    ("method", "top"),
    [
        ("ncrs", ["Msa.2134.0", "Msa.2877.0"]),
        ("sirs", ["Msa.2134.0", "Msa.2877.0"]),
        ("crsis", ["Msa.2134.0", "Msa.2877.0"]),
        ("dcsis", ["Msa.2134.0", "Msa.2877.0"]),
        ("nis", ["Msa.2877.0", "Msa.1166.0"]),
    ],
)
def test_cardiomyopathy_has_the_published_leaders(real_data, method, top):
    ranking = plam.screen("Ro1 ~ s(.)", real_data("cardiomyopathy"), method=method, keep=2)
    assert set(ranking.selected) == set(top)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.int8, np.float64])
def test_genotypes_are_scored_by_the_mean_of_each_value(order, dtype):
    generator = np.random.default_rng(0)
    X = generator.binomial(2, generator.uniform(0.01, 0.6, 600), (101, 600))
    X[:, 0], X[:, 1] = 1, 2 * (X[:, 2] > 0)
    y, weights = X[:, 5] + generator.normal(size=101), generator.uniform(0.5, 2, 101)
    fits = np.zeros(X.shape)
    for j, x in enumerate(X.T):
        for value in np.unique(x):
            fits[x == value, j] = np.average(y[x == value], weights=weights[x == value])
    expected = np.average((fits - np.average(y, weights=weights)) ** 2, axis=0, weights=weights)
    ranking = plam.screen(y, np.asarray(X, dtype, order), method="nis", weights=weights).ranking
    assert_allclose(ranking.utility.sort_index(), expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("k", [5, 6, 8, 12])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [40, 701])
def test_knots_are_numpys_quantiles(k, dtype, n):
    z = np.random.default_rng(0).normal(size=(n, 8))
    X = np.hstack((z, np.exp(9 * z), -np.exp(z), z.round(), z * (z > 1), np.sort(z, axis=0), 0 * z)).astype(
        dtype
    )
    expected = np.quantile(X.astype(float), np.linspace(0, 1, k - 2), axis=0).T
    assert_allclose(breaks_of(X, k), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_sorting_network_finds_the_quantiles_of_any_short_column(order, dtype):
    for n in (*range(2, 70), 127, 128, 129, 200, 257, 320):
        z = np.random.default_rng(n).normal(size=(n, 91))
        X = np.asarray(np.hstack((z, z.round(), -np.exp(9 * z))), dtype, order)
        k = 5 + n % 8
        expected = np.quantile(X.astype(float), np.linspace(0, 1, k - 2), axis=0).T
        assert_allclose(breaks_of(X, k), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("k", [None, 4, 6, 9])
@pytest.mark.parametrize("shape", [(60, 5), (60, 300), (701, 40)])
@pytest.mark.parametrize("order", "CF")
def test_a_screen_that_reads_the_matrix_once_still_notices_every_gap(k, shape, order):
    generator = np.random.default_rng(0)
    X, y = np.asarray(generator.normal(size=shape), order=order), generator.normal(size=shape[0])
    X[:, 1], X[:, 2] = 1.0, X[:, 2] > 0

    def screen(X, y):
        data = pd.DataFrame(X, copy=False).add_prefix("x").assign(y=y)
        return plam.screen("y ~ .", data) if k is None else plam.screen(y, X, k=k)

    for row, column in ((0, 0), (7, 1), (31, 2), (-1, -1)):
        spoilt = X.copy(order=order)
        spoilt[row, column] = np.nan
        with pytest.warns(plam.DroppedRowsWarning) as caught:
            ranking = screen(spoilt, y).ranking
        assert len(caught) == 1
        complete = screen(np.delete(X, row, 0), np.delete(y, row)).ranking
        assert_allclose(ranking.utility, complete.utility, rtol=1e-7, atol=1e-20)
        for spoilt[row, column] in (np.inf, -np.inf):
            with pytest.raises(plam.PlamError, match="infinit"):
                screen(spoilt, y)
