from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import chi2

import plam
from plam import simulate
from plam.design import build_design
from plam.families import FAMILIES
from plam.regression import Problem
from plam.resampling.score_tests import cautious_test, score_test
from plam.resampling.splitting import aggregate
from plam.terms import expand_terms

RESPONSES = {
    "gaussian": lambda eta, rng: eta + rng.normal(size=len(eta)),
    "huber": lambda eta, rng: eta + rng.standard_t(1, len(eta)) / 2,
    "binomial": lambda eta, rng: (rng.random(len(eta)) < expit(2 * eta)) * 1.0,
    "poisson": lambda eta, rng: rng.poisson(np.exp(1 + eta / 2) * rng.gamma(2, 0.5, len(eta))) * 1.0,
}


def problem_of(y, X, family, **sides):
    """With k = 4 a term's basis spans the cubics, which a reference can write down."""
    sides = {"weights": None, "offset": None, **sides}
    design = build_design(y, X, k=4, family=FAMILIES[family], missing="raise", environment={}, **sides)
    return Problem.of(design, expand_terms(design.candidates, np.arange(X.shape[1])), FAMILIES[family])


def test_the_least_squares_test_is_the_f_test_with_weights_and_offset():
    rng = np.random.default_rng(0)
    X, weights, offset = rng.random((50, 2)), rng.uniform(1, 4, 50), rng.normal(size=50)
    y = offset + X[:, 0] + 2 * X[:, 1] ** 2 + rng.normal(size=50) / 4
    columns = np.column_stack([X[:, 0], np.vander(X[:, 1], 4, increasing=True)])
    absent, line, curve = (sm.WLS(y - offset, columns[:, :m], weights).fit() for m in (2, 3, 5))
    problem, sizes = problem_of(y, X, "gaussian", weights=weights, offset=offset), np.array([1, 3])
    ours = [score_test(problem, sizes, 1, 0, 3), score_test(problem, sizes, 1, 1, 3)]
    assert_allclose(ours, [curve.compare_f_test(absent)[1], curve.compare_f_test(line)[1]], rtol=1e-6)


def test_underdispersed_counts_get_raos_score_test():
    rng = np.random.default_rng(1)
    X, exposure = rng.random((200, 1)), rng.uniform(1, 2, 200)
    y = rng.binomial(10, 0.35 * exposure * (1 + 0.2 * X[:, 0]))
    null = sm.GLM(y, np.ones(200), sm.families.Poisson(), exposure=exposure).fit()
    problem = problem_of(y, X, "poisson", offset=np.log(exposure))
    expected = chi2.sf(null.score_test(exog_extra=X)[0], 1)
    assert_allclose(score_test(problem, np.array([1]), 0, 0, 1), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("family", "noise"), [*zip(RESPONSES, RESPONSES, strict=True), ("gaussian", "huber")]
)
def test_one_half_rejects_a_true_hypothesis_no_more_than_it_should(family, noise):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(100, 2)) @ [[1, 0.6], [0, 0.8]]
    problem, pvalues = problem_of(RESPONSES[noise](X[:, 0], rng), X, family), []
    for _ in range(150):
        problem = replace(problem, response=RESPONSES[noise](X[:, 0], rng))
        pvalues += [cautious_test(problem, problem.widths, *question) for question in [(1, 0, 1), (0, 1, 3)]]
    # The 99% quantiles of the number rejected by 300 exact tests.
    assert np.sum(np.array(pvalues) < 0.05) <= 24 and np.sum(np.array(pvalues) < 0.005) <= 5


def test_aggregation_is_the_published_formula():
    pvalues = np.random.default_rng(3).random((40, 6)) ** 3 * [0.001, 0.01, 0.1, 1, 10, 1e6]
    levels = np.linspace(0.05, 1, 3801) - 1e-12
    scaled = np.quantile(pvalues, levels, axis=0, method="inverted_cdf") / levels[:, None]
    assert_allclose(aggregate(pvalues), np.minimum(1, (1 - np.log(0.05)) * scaled.min(axis=0)))


@pytest.mark.parametrize("family", RESPONSES)
def test_a_line_and_a_curve_are_found_and_told_apart(family):
    rng = np.random.default_rng(4)
    X = rng.uniform(-2, 2, size=(500, 15))
    y = RESPONSES[family](X[:, 2] + X[:, 5] ** 2 - 4 / 3, rng)
    passed = plam.fit(y, X, family=family).split_test(splits=3) < 0.05
    assert sorted(passed.index[passed.pvalue]) == [2, 5]
    assert list(passed.index[passed.pvalue_nonlinear]) == [5]


def test_noise_that_looks_significant_given_the_selection_is_not():
    results = plam.fit(
        "y ~ s(.)", simulate.example1(n=60, p=1000, c=0).data, screen="sis", keep=4, criterion="gcv"
    )
    table = results.split_test(splits=10)
    assert results.pvalues.min() < 0.05
    assert set(results.selected) <= set(table.index) and table.min(axis=None) > 0.05


def test_a_column_that_only_echoes_an_ordinary_term_has_no_effect():
    rng = np.random.default_rng(5)
    age, site = rng.normal(size=120), rng.choice(list("abc"), 120)
    data = pd.DataFrame({"age": age, "echo": age + rng.normal(size=120) / 3, "site": site})
    data["y"] = 2 * age + 3 * (site == "a") + rng.normal(size=120)
    table = plam.fit("y ~ age + s(echo, force=True) + s(site)", data).split_test(splits=4)
    assert table.pvalue["echo"] > 0.05 and table.pvalue["site"] < 1e-6
    assert table.pvalue_nonlinear["site"] == 1


def test_a_bend_that_selection_misses_is_tested_all_the_same():
    rng = np.random.default_rng(6)
    x = rng.uniform(-1, 1, size=(200, 1))
    results = plam.fit(3 * x[:, 0] + x[:, 0] ** 2 + rng.normal(size=200) / 4, x, lambdas=(0.001, 100))
    assert results.linear_terms == [0] and results.split_test(splits=3).pvalue_nonlinear[0] < 1e-4


def test_a_column_that_separates_the_classes_is_significant_and_straight():
    X = np.random.default_rng(7).normal(size=(120, 5))
    with pytest.warns(plam.PlamWarning, match="separate"):
        results = plam.fit(X[:, 1] > 0, X, family="binomial")
    table = results.split_test(splits=3)
    assert table.pvalue[1] < 1e-5 and table.pvalue_nonlinear[1] > 0.05


def test_a_model_too_long_for_the_testing_half_keeps_its_strongest_terms():
    rng = np.random.default_rng(8)
    data = pd.DataFrame(rng.normal(size=(60, 26))).add_prefix("x")
    data["y"] = 4 * data.x21 + rng.normal(size=60)
    results = plam.fit("y ~ s(., force=True)", data, screen=None)
    table = results.split_test(splits=3)
    assert len(results.selected) == 26 and table.pvalue["x21"] < 1e-4
    assert list(table.index[table.pvalue < 0.05]) == ["x21"]
