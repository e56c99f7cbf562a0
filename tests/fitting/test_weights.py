"""Sampling weights against statsmodels' sandwich, and latent responses against their likelihoods."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import plam
from plam.design import build_design
from plam.families import FAMILIES
from plam.regression import Problem, fit_irls
from plam.terms import Terms

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::plam.PlamWarning")

GLMS = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def survey(family, slope, columns=30, n=400, seed=0):
    """The weights say nothing of the noise."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, columns))).add_prefix("x")
    eta = slope * data.x0
    y = {
        "gaussian": eta + rng.normal(size=n),
        "huber": eta + rng.standard_t(3, n),
        "binomial": 1 * (rng.random(n) < expit(2 * eta)),
        "poisson": rng.poisson(np.exp(eta)),
        "gamma": rng.gamma(2, np.exp(eta)),
    }[family]
    return data.assign(y=y, w=500 * rng.lognormal(0, 0.8, n))


@pytest.mark.parametrize("family", GLMS)
def test_sampling_weights_get_the_sandwich_with_or_without_candidates(family):
    data = survey(family, 0.5)
    X = sm.add_constant(data.x0)
    glm = sm.GLM(data.y, X, GLMS[family], var_weights=data.w).fit(tol=1e-13)
    # statsmodels corrects for leverage only in least squares, which the working response makes of any fit.
    working = glm.predict(which="linear") + glm.resid_working
    theirs = sm.WLS(working, X, data.w * glm.family.weights(glm.mu)).fit(cov_type="HC2")
    for right, options in (("x0", {}), ("x0 + s(.)", {}), ("x0 + s(.)", {"refit": False})):
        ours = plam.fit(f"y ~ {right}", data, family=family, weights="w", **options)
        if options:  # the penalised estimate may hold some noise
            assert ours.bse["x0"] == pytest.approx(theirs.bse["x0"], rel=0.2)
        else:
            assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-4)
        assert "sampling weights" in " ".join(str(ours.summary()).split())


def test_the_sandwich_of_hubers_loss_has_the_spread_of_its_estimates():
    fits = [
        plam.fit("y ~ x0", survey("huber", 0, 1, seed=seed), family="huber", weights="w", criterion="ebic")
        for seed in range(60)
    ]
    assert 0.75 < np.std([fit.tvalues["x0"] for fit in fits]) < 1.3


def test_precisions_keep_the_errors_of_weighted_least_squares():
    data = survey("gaussian", 0.0)
    data["y"] = data.x0 + 20 * data.y / np.sqrt(data.w)
    ours = plam.fit("y ~ x0 + s(.)", data, weights="w")
    assert_allclose(ours.bse, sm.WLS(data.y, sm.add_constant(data.x0), data.w).fit().bse)
    assert "sampling weights" not in " ".join(str(ours.summary()).split())


def test_a_level_with_one_row_or_without_events_is_not_made_certain_by_the_sandwich():
    data = survey("binomial", 0.5).assign(site=["one", *["none"] * 9, *["most"] * 390])
    data.loc[data.site == "none", "y"] = 0
    with pytest.warns(plam.SeparationWarning):
        results = plam.fit("y ~ x0 + site", data, family="binomial", weights="w")
    assert results.pvalues["x0"] < 0.01 and results.pvalues.filter(like="site").min() > 0.5


def case_cohort(seed, slope, n=6000):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 20))).add_prefix("x")
    times, ends = rng.exponential(np.exp(-slope * data.x0)), rng.exponential(0.025, n)
    data = data.assign(time=np.minimum(times, ends), event=times <= ends)
    return data.assign(w=np.where(data.event, 1.0, 25.0))[data.event | (rng.random(n) < 0.04)]


@pytest.mark.parametrize(("left", "family"), [("Surv(time, event)", "cox"), ("event", "binomial")])
def test_all_cases_and_a_sample_of_the_others_show_an_effect_in_any_unit_of_the_weights(left, family):
    data = case_cohort(0, 0.8)
    right = "s(.)" + " - time" * (family == "binomial")
    small, large = (
        plam.fit(f"{left} ~ {right} - w", data, family=family, weights=unit * data.w) for unit in (1e-3, 10.5)
    )
    plain = plam.fit(f"{left} ~ x0", data, family=family, weights=data.w / 2)
    assert small.selected == large.selected == ["x0"]
    assert_allclose([small.bse["x0"], large.bse["x0"]], plain.bse["x0"], rtol=1e-4)


def responses(kind, eta, weights, rng):
    """The family's name, and a response whose rows have these precisions or numbers of trials."""
    mean, n = np.exp(eta), len(eta)
    if kind == "cox":
        times, ends = rng.exponential(1 / mean), rng.exponential(0.1, n)
        return kind, {"time": np.minimum(times, ends), "y": times <= ends}
    name, y = {
        "classes": lambda: ("binomial", rng.random(n) < expit(eta - 1)),
        "trials": lambda: ("binomial", rng.binomial(4 * weights, expit(eta)) / (4 * weights)),
        "counts": lambda: ("poisson", rng.poisson(mean)),
        "gamma": lambda: ("gamma", rng.gamma(0.3 * weights, mean / weights)),
        "amounts": lambda: ("quasipoisson", rng.gamma(mean * weights, 1 / weights)),
        "zeros": lambda: ("quasipoisson", rng.gamma(2 * rng.poisson(mean * weights / 4), 1 / weights)),
    }[kind]()
    return name, {"y": y}


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("kind", ["classes", "trials", "counts", "gamma", "amounts", "zeros", "cox"])
def test_the_latent_response_has_the_scores_of_the_likelihood(kind, is_weighted):
    """Each row's, so an idle column does as well under either; and no trend in the weights or the fit."""
    rng, n = np.random.default_rng(0), 4000
    x, counts = rng.normal(size=n), rng.integers(1, 7, n) if is_weighted else np.ones(n, int)
    name, columns = responses(kind, 0.5 * x, counts, rng)
    weights = 4 * counts if kind == "trials" else counts / counts.mean()
    left, family = "Surv(time, y)" if kind == "cox" else "y", FAMILIES[name]
    options = {"k": None, "offset": None, "missing": "raise", "environment": {}}
    design = build_design(f"{left} ~ x", {"x": x, **columns}, family=family, weights=weights, **options)
    problem = Problem.of(design, Terms((), ()), family)
    eta = fit_irls(problem, problem.smallest, tolerance=1e-8).eta
    problem = replace(problem, weights=family.selection_weights(design.response, eta, design.weights))
    latent = family.latent_normal(design.response, eta, eta, problem.weights)
    root = np.sqrt(latent.precision)
    lower, upper = (latent.lower - eta) * root, (latent.upper - eta) * root
    is_open = lower < upper
    expected = lower.copy()
    expected[is_open] = (
        -np.diff(stats.norm.pdf([lower, upper]), axis=0)[0, is_open]
        / np.diff(stats.norm.cdf([lower, upper]), axis=0)[0, is_open]
    )
    ours, theirs = expected * root, problem.quadratic(eta).score
    assert np.corrcoef(ours, theirs)[0, 1] > 0.95
    # A probit's slopes are the logit's only roughly.
    assert np.std(ours) == pytest.approx(np.std(theirs), rel=0.2)
    trend = (counts - counts.mean()) if is_weighted else x**2 - 1
    assert abs((ours - ours.mean()) @ trend - theirs @ trend) < 1.5 * np.linalg.norm(theirs * trend)


def test_very_skewed_amounts_show_their_effects_and_keep_their_total():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(400, 50))
        weights = np.ceil(np.exp(X[:, 2])) if seed else np.ones(400)
        y = rng.gamma(0.3 * weights, np.exp(2 + 0.6 * (X[:, 0] - X[:, 1])) / (0.3 * weights))
        results = plam.fit(y, X, family="gamma", weights=weights)
        assert sorted(results.selected) == [0, 1]
        assert weights @ results.predict(average=True) == pytest.approx(weights @ y, rel=0.1)
