"""Skewed amounts, two classes and several."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.metrics import roc_auc_score

import plam


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 40))).add_prefix("x")
    return data.assign(y=rng.gamma(2, 500 * np.exp(0.5 * data.x0 + 0.8 * np.sin(2 * data.x1))))


@pytest.mark.parametrize("name", ["gamma", "quasipoisson"])
def test_ordinary_terms_are_those_of_statsmodels(data, name):
    weights = np.random.default_rng(1).uniform(1, 3, 300)
    family = sm.families.Gamma(sm.families.links.Log()) if name == "gamma" else sm.families.Poisson()
    ours = plam.fit(
        "y ~ x0 + x1", data, family=family if name == "gamma" else name, weights=weights, offset=data.x2 / 9
    )
    theirs = smf.glm("y ~ x0 + x1", data, family=family, var_weights=weights, offset=data.x2 / 9).fit(
        scale="X2", tol=1e-13
    )
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-6)
    assert ours.scale == pytest.approx(theirs.scale)
    assert name != "gamma" or (ours.llf, ours.aic) == pytest.approx((theirs.llf, theirs.aic))
    assert_allclose(
        ours.get_prediction().summary_frame(),
        theirs.get_prediction(data, offset=data.x2 / 9).summary_frame(),
        rtol=1e-5,
    )


@pytest.mark.parametrize("family", ["gamma", "quasipoisson"])
@pytest.mark.parametrize("criterion", [None, "ebic"])
def test_amounts_have_their_structure_found_in_any_unit(data, family, criterion):
    for unit in (1, 1e-6):
        results = plam.fit("y ~ s(.)", data.assign(y=unit * data.y), family=family, criterion=criterion)
        assert (results.linear_terms, results.nonlinear_terms) == (["x0"], ["x1"])
        assert criterion or results.predict(average=True).mean() == pytest.approx(unit * data.y.mean(), 0.1)


@pytest.mark.parametrize("criterion", [None, "ebic"])
@pytest.mark.parametrize("unit", [1.5, 1e-6])
def test_amounts_that_are_mostly_zero_let_no_noise_in(criterion, unit):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 100))
    for slope, expected in ((0.0, []), (1.2, [0])):
        y = unit * rng.poisson(np.exp(slope * X[:, 0] - 2))
        results = plam.fit(y, X, family="quasipoisson", criterion=criterion)
        assert results.selected == expected
        assert criterion or results.predict(average=True).mean() == pytest.approx(y.mean(), 0.1)
    assert "nan" not in str(results.summary()).split()


def test_a_gaussian_fit_suggests_gamma_for_skewed_noise_only(data):
    assert 'family="gamma"' in str(plam.fit("y ~ s(.)", data).summary())
    skewed_term = data.assign(x0=np.exp(data.x0), y=5 + np.exp(data.x0) + data.x5 / 9).drop(columns="x5")
    assert "gamma" not in str(plam.fit("y ~ s(.)", skewed_term).summary())
    with pytest.raises(plam.PlamError, match="needs positive"):
        plam.fit("y ~ x0", data.assign(y=data.y.round(-3)), family="gamma")


def test_two_classes_get_odds_ratios_and_an_auc(data):
    data["y"] = np.random.default_rng(1).random(300) < expit(1.5 * data.x0)
    results = plam.fit("y ~ s(.)", data, family="binomial", criterion="ebic")
    ratios = results.summary().tables[-1].as_text()
    assert ratios.startswith("Odds ratios") and f"{np.exp(results.conf_int().loc['x0', 1]):#.4g}" in ratios
    validation = results.cross_validate(3, n_jobs=1)
    assert validation.auc == pytest.approx(roc_auc_score(data.y, validation.predictions))


def test_events_after_short_exposures_are_not_overdispersion(data):
    rng = np.random.default_rng(1)
    times = rng.exponential(np.exp(-0.7 * data.x0))
    times[:3] = 1e-4
    offset = np.log(np.minimum(times, 1))
    results = plam.fit("y ~ s(.)", data.assign(y=1 * (times < 1)), family="poisson", offset=offset)
    assert results.selected == ["x0"] and results.scale == 1 and "overdispersed" not in str(results.summary())


@pytest.mark.parametrize("method", ["ncrs", "dcsis", "iterative"])
def test_several_classes_are_screened_for_any_difference(data, method):
    classes = np.arange(300) % 4
    data = data.assign(y=np.array(list("abcd"))[classes], x3=data.x3 * np.where(classes == 3, 0.15, 1.5))
    data[["x0", "x1", "x2", "x4", "x5"]] += np.outer(classes == 0, np.full(5, 4.0))
    data["x6"] += 2 * (classes == 1)
    screened = plam.screen("y ~ s(.)", data, family="multinomial", method=method, keep=5)
    assert {"x3", "x6"} < set(screened.selected) and screened.ranking.utility.is_monotonic_decreasing
    by_number = plam.screen("y ~ s(.)", data.assign(y=classes), family="multinomial", method=method, keep=5)
    assert by_number.selected == screened.selected


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_another_family_names_the_two_for_several_labels(data, family):
    with pytest.raises(plam.PlamError, match=r'family="multinomial", or family="ordinal"'):
        plam.fit("y ~ s(.)", data.assign(y=list("abc") * 100), family=family)


def test_an_amount_is_smoothed_alike_in_any_unit(data):
    small, large = (
        plam.fit("y ~ s(x0) + s(x1)", data.assign(y=unit * data.y), family="quasipoisson", criterion="ebic")
        for unit in (1e-9, 1e6)
    )
    assert_allclose(small.terms.edf, large.terms.edf, rtol=1e-2)
