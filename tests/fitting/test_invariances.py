"""Results do not depend on how the same data are written down."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import plam
from plam.screening import METHODS

N, P = 80, 30
seeded = settings(max_examples=3, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 10**6)
OPTIONS = [
    {},
    {"screen": "ncrs", "refit": False},
    {"criterion": "cv"},
    {"penalty": "mcp", "criterion": "bic"},
    {"family": "huber"},
]
GLMS = [{"family": family, "criterion": "ebic"} for family in ("binomial", "poisson")]


def sample(seed, family="gaussian", n=N, **_):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, P))).add_prefix("x")
    X["x2"], X["x3"] = np.exp(X.x2), rng.binomial(2, 0.4, n)
    eta = X.x0 + 1.5 * np.cos(2 * X.x1) + X.x3 - 1
    if family == "binomial":
        return X, 1.0 * (rng.logistic(size=n) < 1.5 * eta), rng
    y = pd.Series(rng.poisson(np.exp(eta / 2))) if family == "poisson" else eta + rng.normal(0, 0.5, n)
    return X, y, rng


def in_other_units(X, rng):
    shifted = X + rng.uniform(-1e3, 1e3, P)
    return (shifted * 10.0 ** rng.integers(-12, 13, P) * rng.choice([-1, 1], P)).iloc[:, rng.permutation(P)]


def assert_same(first, second, fitted):
    assert set(first.linear_terms) == set(second.linear_terms)
    assert set(first.nonlinear_terms) == set(second.nonlinear_terms)
    # Smoothing and reweighting stop at a tolerance, so rounding can move them by a step.
    assert_allclose(fitted, first.fittedvalues, atol=1e-3)


@pytest.mark.parametrize("options", OPTIONS + GLMS, ids=str)
@seeded
@given(seeds)
def test_the_fit_ignores_the_columns_units_and_order_and_the_rows_order(options, seed):
    X, y, rng = sample(seed, **options)
    rows = rng.permutation(N)
    other = plam.fit(y.iloc[rows], in_other_units(X, rng).iloc[rows], **options)
    assert_same(plam.fit(y, X, **options), other, other.fittedvalues.sort_index())


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@seeded
@given(seeds)
def test_the_default_fit_of_classes_and_counts_ignores_them_too(family, seed):
    """These responses say less, so it takes more rows before no term is in doubt."""
    X, y, rng = sample(seed, family, n=400)
    rows = rng.permutation(len(y))
    other = plam.fit(y.iloc[rows], in_other_units(X, rng).iloc[rows], family=family)
    assert {"x0", "x1", "x3"} <= set(other.selected)
    assert_same(plam.fit(y, X, family=family), other, other.fittedvalues.sort_index())


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@seeded
@given(seeds)
def test_probabilities_move_by_sampling_error_alone(family, seed):
    X, y, rng = sample(seed, family)
    rows = rng.permutation(N)
    other = plam.fit(y.iloc[rows], in_other_units(X, rng).iloc[rows], family=family)
    difference = plam.fit(y, X, family=family).probabilities.sub(other.probabilities, fill_value=0)
    # Three standard errors of a difference between two chains, each stopped at about 0.04.
    assert difference.abs().max().max() < 0.17


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@seeded
@given(seeds, st.sampled_from([1e-12, 37.0, 1e12]), st.sampled_from([0, 1e4]))
def test_the_fit_follows_the_units_of_the_response(options, seed, scale, shift):
    X, y, _ = sample(seed)
    other = plam.fit((y + shift) * scale, X, **options)
    assert_same(plam.fit(y, X, **options), other, other.fittedvalues / scale - shift)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@seeded
@given(seeds, st.sampled_from([1e-12, 1 / N, 1e12]))
def test_the_fit_ignores_the_units_of_the_weights(options, seed, scale):
    X, y, rng = sample(seed)
    weights = rng.uniform(0.5, 2, N)
    other = plam.fit(y, X, weights=weights * scale, **options)
    assert_same(plam.fit(y, X, weights=weights, **options), other, other.fittedvalues)


@pytest.mark.parametrize("method", METHODS)
@seeded
@given(seeds)
def test_the_ranking_ignores_units_and_order(method, seed):
    X, y, rng = sample(seed)
    rows = rng.permutation(N)
    other = plam.screen(1e6 * y.iloc[rows] + 5, in_other_units(X, rng).iloc[rows], method=method)
    assert other.selected == plam.screen(y, X, method=method).selected


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_intercept_and_components_add_up_to_the_fitted_values(options):
    X, y, _ = sample(0)
    results = plam.fit(y, X, **options)
    effects = np.array([f(X[label]) for label, f in results.components.items()])
    assert_allclose(effects.mean(axis=1), 0, atol=1e-10)
    assert_allclose(results.params["Intercept"] + effects.sum(axis=0), results.fittedvalues, atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [{}, {"refit": False}, {"penalty": "scad", "refit": False}, {"criterion": "cv", "refit": False}],
)
def test_the_unit_of_the_weights_changes_nothing(options):
    data = plam.simulate.example4(n=80, p=120).data
    weights = np.random.default_rng(0).uniform(0.5, 2, 80)
    small, large = (plam.fit("y ~ s(.)", data, weights=unit * weights, **options) for unit in (1, 1e4))
    np.testing.assert_allclose(small.fittedvalues, large.fittedvalues, atol=1e-5)
