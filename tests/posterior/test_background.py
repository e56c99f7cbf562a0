"""The background is the same however it is held. Thresholds are lowered, so that small data cross them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import plam
from plam.columns import Columns
from plam.design import build_design
from plam.families import FAMILIES
from plam.posterior import kinship
from plam.posterior.background import ratio_grid
from plam.posterior.latent import Response
from plam.posterior.linkage import learn_linkage
from plam.posterior.scaling import Standardised, standardise
from plam.regression import Problem
from plam.runtime import regimes
from plam.terms import Terms


def polygenic(n, p, seed=0):
    """Columns in blocks of five. Two act, and all have a tiny effect. The mean, the noise and the columns."""
    rng = np.random.default_rng(seed)
    X = 0.7 * rng.normal(size=(n, p)) + 0.7 * np.repeat(rng.normal(size=(n, p // 5)), 5, axis=1)
    return 0.7 * (X[:, 0] - X[:, 50]) + X @ rng.normal(0, np.sqrt(1 / p), p), rng.normal(size=n), X


@pytest.mark.parametrize(("n", "p", "most"), [(90, 120, 2500), (300, 60, 2500), (300, 200, 100)])
def test_the_precision_and_the_slopes_are_those_of_the_covariance(n, p, most, monkeypatch):
    monkeypatch.setattr(regimes, "DECOMPOSED_ORDER", most)
    mean, noise, X = polygenic(n, p)
    family, weights = FAMILIES["gaussian"], np.arange(n) % 3 + 1.0
    design = build_design(
        mean + noise, X, k=5, family=family, weights=weights, offset=None, missing="raise", environment={}
    )
    response = Response.of(Problem.of(design, Terms((), ()), family), np.zeros(n))
    plain = Standardised(design.candidates.plain)
    background = kinship.learn_background(plain, response, np.random.default_rng(0), 1, False)
    assert bool(len(background.smoother)) == (most == 100)

    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    K = Z * background.linkage.variances(Z.T) @ Z.T / p * np.outer(response.root, response.root)
    place, free = len(background.variance_ratios) // 2, np.eye(n) - response.fixed @ response.fixed.T
    precision = free @ np.linalg.inv(np.eye(n) + background.variance_ratios[place] * free @ K @ free)
    assert_allclose(background.apply_precision(place, np.eye(n)), precision, atol=1e-5)
    assert_allclose(background.precision_diagonal(place), precision.diagonal(), atol=1e-5)
    coef = np.r_[0.0, np.random.default_rng(1).normal(size=background.width - 1)]
    dual, spill = background.dual_of(coef)
    assert_allclose(K @ dual, background.on_rows(coef) + response.fixed @ spill, atol=1e-4)


@pytest.mark.parametrize("n", [80, 3000])
def test_near_copies_share_the_variance_of_one_column(n):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 200))
    X[:, :50] = rng.normal(size=(n, 1)) + 0.01 * X[:, :50]
    linkage, tile = learn_linkage(Columns.of(X), standardise, n, 1, False), X.T.copy()
    standardise(tile)
    variances, expected = linkage.variances(tile), (1 + 199 / n) / np.sum(np.corrcoef(X.T) ** 2, axis=0)
    assert_allclose(variances[:50], expected[:50], rtol=0.1)
    assert variances[50:].mean() == pytest.approx(np.minimum(expected[50:], 1).mean(), abs=0.15)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_a_factorised_background_gives_the_fit_of_a_decomposed_one(family, monkeypatch):
    """It serves among many columns, where a few weak terms take next to nothing from the background."""
    mean, noise, X = polygenic(1000, 600)
    rng = np.random.default_rng(1)
    y = {
        "gaussian": mean + noise + 30 * (np.arange(1000) == 3),
        "binomial": mean + noise > 0,
        "poisson": rng.poisson(np.exp(0.5 + 0.5 * mean)),
        "cox": np.column_stack((rng.exponential(np.exp(-0.7 * mean)), rng.random(1000) < 0.8)),
    }[family]
    decomposed = plam.fit(y[:450], X[:450], family=family)
    monkeypatch.setattr(regimes, "DECOMPOSED_ORDER", 100)
    factorised = plam.fit(y[:450], X[:450], family=family)
    difference = decomposed.probabilities.included.sub(factorised.probabilities.included, fill_value=0)
    assert difference.abs().max() < 0.2  # each has a sampling error of up to 0.07
    one, other = (fit.predict(X[450:], "linear", average=True) for fit in (decomposed, factorised))
    assert np.std(one - other) < 0.15 * np.std(one)
    assert_allclose(
        factorised.predict(X[:450], "linear", average=True),
        factorised.predict(which="linear", average=True),
        atol=0.01,
    )


def test_a_factorised_background_is_absent_where_there_is_none(monkeypatch):
    _, noise, X = polygenic(400, 300)
    monkeypatch.setattr(regimes, "DECOMPOSED_ORDER", 100)
    posterior = plam.fit(X[:, 7] + noise, X)._record.model.posterior
    assert posterior.background_probability == 0 and posterior.signals[0].members.tolist() == [7]


def test_the_grid_reaches_a_strong_background_among_many_columns_but_not_among_few():
    for p, is_reached in ((600, True), (20, False)):
        X = np.random.default_rng(2).normal(size=(500, p))
        values = np.linalg.svd(X, compute_uv=False) ** 2 / p
        ratios = ratio_grid(values, np.ones(len(values)), p)[0]
        assert (ratios.max() > 9) == is_reached  # at 9, the background explains 90% of the variance


def test_a_background_that_is_cut_short_draws_a_warning(monkeypatch):
    mean, noise, X = polygenic(200, 150)
    for name, value in (("DECOMPOSED_ORDER", 100), ("FACTORISED_ROWS", 150), ("SKETCH_RANK", 50)):
        monkeypatch.setattr(regimes, name, value)
    with pytest.warns(plam.ConvergenceWarning, match="leading directions"):
        assert {0, 50} <= set(plam.fit(mean + noise, X).selected)
