"""strata() under family="binomial", against R's clogit and enumeration, and through every route."""

import itertools
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import plam
from plam.design.resampling_units import resampling_units
from plam.families import FAMILIES
from plam.families.outcomes import outcomes
from plam.runtime import limits
from plam.stacking import ridge


def study(sets=120, cases=1, size=2, p=6, seed=0, effect=lambda d: d.x0):
    """The rows of a set share half of each column's variance."""
    rng = np.random.default_rng(seed)
    which = np.repeat(np.arange(sets), size)
    columns = 0.7 * (rng.normal(size=(sets, p))[which] + rng.normal(size=(len(which), p)))
    data = pd.DataFrame(columns).add_prefix("x").assign(pair=which)
    ranks = (effect(data) + rng.gumbel(size=len(data))).groupby(which).rank(ascending=False)
    return data.assign(case=1 * (ranks <= cases)).sample(frac=1, random_state=0)


def fit(right, data, **options):
    return plam.fit(f"case ~ {right} + strata(pair)", data, family="binomial", n_jobs=1, **options)


@pytest.mark.parametrize("seed", range(6))
def test_the_likelihood_and_its_derivatives_are_those_of_enumeration(seed):
    rng, family = np.random.default_rng(seed), FAMILIES["conditional binomial"]
    sets, is_case = rng.integers(0, 8, 40), rng.random(40) < 0.4
    y, weights = outcomes(np.zeros(40, int), is_case, 3 * sets), rng.uniform(0.5, 2, 8)[sets]
    X, eta = rng.normal(size=(40, 2)), rng.normal(0, 1 + seed, 40) + 500 * sets
    X -= X.mean(axis=0)
    loglike = score = information = 0.0
    for rows in (np.flatnonzero(sets == each) for each in set(sets)):
        own = tuple(rows[is_case[rows]])
        choices = list(itertools.combinations(rows, len(own)))
        chances = softmax([eta[list(each)].sum() for each in choices])
        sums = np.array([X[list(each)].sum(axis=0) for each in choices])
        sums -= chances @ sums
        loglike += weights[rows[0]] * np.log(chances[choices.index(own)])
        score += weights[rows[0]] * sums[choices.index(own)]
        information += weights[rows[0]] * (sums.T * chances) @ sums
    local = family.quadratic(y, eta, weights)
    assert family.loglike(y, eta, weights) == pytest.approx(loglike)
    scores = local.score @ X, local.whitened_residual() @ local.whiten(X), local.row_scores(X).sum(axis=0)
    assert_allclose(scores, [score] * 3)
    assert_allclose(local.information_about(X), information, rtol=1e-5)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((120, 1, 2), [0.747982754, 0.280401362, 0.217189265, 0.197343627, -75.183136]),
        ((60, 1, 5), [1.04376636, -0.0791769844, 0.241789885, 0.225646442, -85.6804103]),
        ((40, 3, 7), [0.918587414, -0.309838552, 0.205358875, 0.186733529, -128.856595]),
        ((3, 40, 150), [1.52489125, -0.0814529602, 0.197240091, 0.178175368, -214.399095]),
    ],
)
def test_ordinary_terms_are_those_of_clogit(shape, expected):
    """clogit(case ~ x0 + x1 + strata(pair), data): the coefficients, their errors and the log-likelihood."""
    results = fit("x0 + x1", study(*shape))
    assert_allclose([*results.params, *results.bse, results.llf], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"criterion": "ebic"}, {"criterion": "cv"}, {"screen": "ncrs", "refit": False}], ids=str
)
def test_every_route_finds_the_line_and_the_curve(options, tmp_path):
    data = study(250, size=3, effect=lambda d: 1.2 * d.x0 + 0.9 * d.x1**2).eval("age = pair % 17")
    results = fit("s(.)", data, **options)
    assert set(results.selected[:2]) == {"x0", "x1"} and "x1" in results.nonlinear_terms
    assert "age" not in results.selected  # on which the sets were matched
    results.save(tmp_path / "model")
    loaded = plam.load(tmp_path / "model")
    assert str(loaded.summary()) == str(results.summary()) and "Odds ratios" in str(loaded.summary())
    assert_allclose(np.log(loaded.predict(data.drop(columns="pair"))), results.predict(which="linear"))
    if not options:
        assert loaded.plot_diagnostics().axes and loaded.plot_components().axes
        screening = plam.screen("case ~ s(.) + strata(pair)", data, family="binomial", keep=2)
        assert set(screening.selected) == {"x0", "x1"}


@pytest.mark.parametrize(("left", "family"), [("case", "binomial"), ("Surv(0 * case, case)", "cox")])
def test_resampling_keeps_pairs_whole(left, family):
    data = study(40, effect=lambda d: 1.5 * d.x0)
    results = plam.fit(f"{left} ~ x0 + strata(pair)", data, family=family, n_jobs=1)
    agreeing = (data.x0 * (2 * data.case - 1)).groupby(data.pair).sum() > 0
    assert (
        results.cross_validate(4).concordance == results.loocv().concordance == pytest.approx(agreeing.mean())
    )
    with pytest.warns(plam.DataWarning, match="splits most of the small strata"):
        results.cross_validate(np.arange(80) % 4)
    with pytest.raises(plam.PlamError, match="40 small strata"):
        results.cross_validate(41)


def test_the_ridge_of_the_average_holds_out_whole_pairs():
    data = study(60, p=30, effect=lambda d: d.filter(like="x").sum(axis=1) / 4)
    with mock.patch.object(ridge, "_cross_validated", wraps=ridge._cross_validated) as spy:
        fit("s(.)", data)
    folds = pd.Series(spy.call_args.args[-1].argmax(axis=1))
    assert folds.nunique() == 5 and folds.groupby(data.pair.to_numpy()).nunique().max() == 1


def test_a_unit_is_a_small_stratum_with_the_groups_that_it_touches():
    strata = np.array([0, 0, 1, 1, 2, 2, *[3] * 10])
    assert resampling_units(None, strata).tolist() == [10, 10, 11, 11, 12, 12, *range(10)]
    groups = np.array([0, 1, 1, 2, 3, 3, *np.arange(10) // 2 + 4])
    assert resampling_units(groups, strata).tolist() == [5, 5, 5, 5, 6, 6, *np.arange(10) // 2]
    assert resampling_units(None, np.arange(16) % 2) is None


def test_sets_of_one_class_are_noted_and_change_nothing():
    data = study(1200).assign(case=lambda d: d.case.where(d.pair >= 7, d.pair % 2))
    whole, mixed = fit("x0", data), fit("x0", data[data.pair >= 7])
    assert_allclose([*whole.params, *whole.bse], [*mixed.params, *mixed.bse])
    assert "7 of 1,200, with 14 rows" in " ".join(str(whole.summary()).split())


def test_a_level_with_only_cases_is_named():
    data = study().assign(carrier=lambda d: (d.case == 1) & (d.pair < 8))
    with pytest.warns(plam.SeparationWarning, match="True of 'carrier' has only cases"):
        results = fit("x0 + carrier", data)
    assert results.params["x0"] == pytest.approx(fit("x0", data[data.pair >= 8]).params["x0"], rel=1e-3)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ("case = case + (x0 > 1)", {}, "one case or one control"),
        ("pair = 2 * pair + case", {}, "holds both a case and a control"),
        ("w = 1 + case", {"weights": "w"}, "differ within a set"),
        ("x1 = pair", {}, "has no odds ratio"),
        ("pair = pair % 2", {}, "too many for the conditional likelihood"),
    ],
)
def test_what_cannot_be_fitted_is_refused(change, options, words, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SET_TERMS", 1000)
    with pytest.raises(plam.PlamError, match=words):
        fit("x1", study().eval(change), **options)
