"""Rows that come in groups, against statsmodels' mixed model and plain fits to the groups' means."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit
from sklearn.model_selection import GroupKFold

import plam

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::plam.PlamWarning")


@pytest.fixture
def visits():
    """`between` is a subject's own, `within` changes with each visit, and so do half of the idle columns."""
    rng = np.random.default_rng(0)
    codes = np.repeat(np.arange(50), rng.integers(3, 9, 50))
    n = len(codes)
    frame = pd.DataFrame(rng.normal(size=(50, 80))[codes]).add_prefix("x")
    frame.iloc[:, ::2] += rng.normal(size=(n, 40))
    frame = frame.assign(
        between=rng.normal(size=50)[codes], within=rng.uniform(-2, 2, n), own=rng.normal(size=50)[codes]
    )
    frame["y"] = 1.5 * frame.between + np.sin(2 * frame.within) + frame.own + 0.5 * rng.normal(size=n)
    return frame.assign(subject=[f"s{code}" for code in codes]).sample(frac=1, random_state=1)


def test_ordinary_terms_are_those_of_statsmodels_mixed_model(visits):
    ours = plam.fit("y ~ between + within", visits, groups="subject")
    theirs = smf.mixedlm("y ~ between + within", visits, groups="subject").fit(gtol=1e-9)
    assert_allclose(ours.params, theirs.fe_params, rtol=1e-4)
    # Theirs come from the joint Hessian with the variances, and ours hold those fixed.
    assert_allclose(ours.bse, theirs.bse_fe, rtol=0.01)
    assert ours.scale == pytest.approx(theirs.scale, rel=1e-4)
    assert ours.llf == pytest.approx(
        smf.mixedlm("y ~ between + within", visits, groups="subject").fit(reml=False).llf, abs=0.1
    )
    assert f"{theirs.cov_re.iloc[0, 0]:.3f}"[:4] in str(ours.summary()) and "No. Groups" in str(
        ours.summary()
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"criterion": "ebic"}, {"family": "huber"}, {"screen": "ncrs", "criterion": "ebic"}],
    ids=str,
)
def test_effects_between_and_within_subjects_are_found_and_nothing_else(visits, options):
    results = plam.fit("y ~ s(.) - own", visits, groups="subject", **options)
    assert (results.linear_terms, results.nonlinear_terms) == (["between"], ["within"])
    assert_allclose(results.predict(visits), results.fittedvalues, atol=1e-10)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_classes_and_counts_get_a_random_intercept_too(visits, family):
    rng, eta = np.random.default_rng(1), visits.within + visits.own
    visits["y"] = (
        rng.random(len(eta)) < expit(1.5 * eta) if family == "binomial" else rng.poisson(np.exp(eta / 2 + 1))
    )
    results = plam.fit("y ~ s(.) - own", visits, groups="subject", family=family)
    assert results.selected == ["within"]
    assert abs(results.params["within"] - (1.5 if family == "binomial" else 0.5)) < 3 * results.bse["within"]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_response_that_is_one_value_a_group_is_fitted_to_the_means(visits, family):
    visits["y"] = visits.between + visits.own if family == "gaussian" else visits.between + visits.own > 0
    ours = plam.fit("y ~ between + within", visits, groups="subject", family=family)
    means = plam.fit("y ~ between + within", visits.groupby("subject").mean(), family=family)
    assert_allclose(
        [ours.params, ours.bse, ours.pvalues], [means.params, means.bse, means.pvalues], rtol=1e-6
    )
    assert (ours.nobs, ours.df_resid) == (len(visits), pytest.approx(47))


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_an_outcome_of_the_subjects_alone_selects_nothing(visits, noise):
    visits["y"] = visits.pop("own") + noise * np.random.default_rng(2).normal(size=len(visits))
    results = plam.fit("y ~ s(.)", visits, groups="subject")
    assert not results.selected and (results.split_test(6, n_jobs=1).pvalue > 0.05).all()
    assert_allclose(results.predict(visits, average=True), results.predict(average=True), atol=1e-9)
    assert results.cross_validate(3, average=True, n_jobs=1).relative_error > 0.85
    assert plam.fit("y ~ s(.)", visits, groups="subject", criterion="cv").df_model < 15
    assert len(plam.fit("y ~ s(.) - subject", visits, criterion="ebic").selected) > 3


def test_the_screen_sees_a_weak_effect_within_groups_that_differ_widely(visits):
    visits["y"] = (
        0.3 * visits.within + 10 * visits.pop("own") + 0.3 * np.random.default_rng(3).normal(size=len(visits))
    )
    assert plam.screen("y ~ s(.)", visits, groups="subject").selected[0] == "within"
    assert "within" not in plam.screen("y ~ s(.) - subject", visits, keep=10).selected


def test_group_means_are_taken_of_a_dask_array_too(visits):
    X, y = (
        visits.drop(columns=["y", "subject", "own"]).to_numpy(),
        (2 * visits.between + visits.own).to_numpy(),
    )
    results = plam.fit(y, da.from_array(X, (100, 30)), groups=visits.subject.to_numpy())
    assert results.selected == [80]


def test_resampling_holds_out_whole_groups(visits, tmp_path):
    results = plam.fit("y ~ between + within", visits, groups="subject", n_jobs=1)
    full, rest = results.loocv(), visits.subject != "s7"
    expected = plam.fit("y ~ between + within", visits[rest], groups="subject").predict(visits[~rest])
    assert_allclose(full.predictions[~rest], expected)
    # With the terms fixed, so is the variance between groups.
    assert_allclose(results.loocv(reselect=False).predictions, full.predictions, atol=0.01)
    assert results.cross_validate(GroupKFold(3)).relative_error < 1
    with pytest.raises(plam.PlamError, match="trains on group"):
        results.cross_validate(np.arange(len(visits)) % 3)
    results.save(tmp_path / "model")
    loaded = plam.load(tmp_path / "model")
    assert str(loaded.summary()) == str(results.summary())
    assert_frame_equal(*(fit.get_prediction(visits).summary_frame() for fit in (loaded, results)))


def test_wrong_groups_are_refused_with_the_way_out(visits):
    with pytest.raises(plam.PlamError, match='groups="subject"'):
        plam.fit("y ~ s(.) + (1|subject)", visits)
    with pytest.raises(plam.PlamError, match=r"2 groups.*C\(arm\)"):
        plam.fit("y ~ s(.)", visits.assign(arm=visits.own > 0), groups="arm")
