"""With ordinary terms only there is no selection, and everything must equal statsmodels'."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from statsmodels.iolib.summary2 import summary_col

import plam

RIGHT = " ~ age + C(site) + bend:line + np.log(line)"


@pytest.fixture
def data(frame):
    rng = np.random.default_rng(2)
    n, eta = len(frame), 0.02 * frame.age - 1
    trials = rng.integers(1, 9, n)
    return frame.assign(
        w=rng.uniform(0.5, 3, n),
        shift=rng.normal(0, 0.2, n),
        event=rng.binomial(1, 1 / (1 + np.exp(-eta))),
        trials=trials,
        share=rng.binomial(trials, 1 / (1 + np.exp(-eta))) / trials,
        count=rng.poisson(np.exp(eta + 1)),
    )


def assert_same_inference(ours, theirs, rtol):
    for name in ("params", "bse", "tvalues", "pvalues", "fittedvalues"):
        assert_series_equal(getattr(ours, name), getattr(theirs, name), rtol=rtol, atol=1e-10)
    assert_frame_equal(ours.conf_int(0.1), theirs.conf_int(0.1), rtol=rtol, check_column_type=False)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=rtol, atol=1e-12)
    for name in ("nobs", "df_model", "df_resid", "scale"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=rtol)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_gaussian_fit_is_least_squares(data, weighted):
    ours = plam.fit("y" + RIGHT, data, weights="w" if weighted else None)
    theirs = smf.wls("y" + RIGHT, data, weights=data.w if weighted else 1.0).fit()
    assert_same_inference(ours, theirs, 1e-7)
    for name in ("llf", "aic", "bic", "rsquared", "rsquared_adj", "resid"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-8)
    assert ours.ebic == ours.bic
    assert_allclose(ours.get_prediction().summary_frame(), theirs.get_prediction().summary_frame())
    expected = theirs.get_prediction(data[:5], weights=1.0).summary_frame(0.2).set_axis(data.index[:5])
    assert_frame_equal(ours.get_prediction(data[:5]).summary_frame(0.2), expected)
    tests = theirs.wald_test_terms(scalar=True).table["pvalue"]
    assert_allclose(ours.terms["pvalue"], tests[ours.terms.index].astype(float), rtol=1e-7)


@pytest.mark.parametrize(
    ("response", "family", "weights"),
    [
        ("event", sm.families.Binomial(), None),
        ("share", sm.families.Binomial(), "trials"),
        ("count", sm.families.Poisson(), None),
    ],
)
def test_binomial_and_poisson_fits_are_glms(data, response, family, weights):
    ours = plam.fit(response + RIGHT, data, family=family, weights=weights, offset="shift")
    shared = {"family": family, "offset": data["shift"], "var_weights": data.get(weights)}
    theirs = smf.glm(response + RIGHT, data, **shared).fit(tol=1e-13)
    # Both stop iterating at a tolerance.
    assert_same_inference(ours, theirs, 1e-5)
    counted = theirs
    if weights == "trials":
        # statsmodels has the binomial coefficients in its likelihood only when it is given the counts.
        counts = np.c_[data.share, 1 - data.share] * data[["trials"]].to_numpy()
        counted = sm.GLM(counts, theirs.model.exog, sm.families.Binomial(), data["shift"]).fit()
    assert_allclose([ours.llf, ours.aic, ours.bic], [counted.llf, counted.aic, counted.bic_llf])
    assert_allclose(ours.resid, theirs.resid_response, atol=1e-7)
    null = smf.glm(response + " ~ 1", data, **shared).fit()
    assert ours.rsquared == pytest.approx(1 - theirs.deviance / null.deviance)
    expected = theirs.get_prediction(data[:5], offset=data["shift"][:5].to_numpy()).summary_frame()
    assert_frame_equal(ours.get_prediction(data[:5]).summary_frame(), expected.set_axis(data.index[:5]))


def test_a_huber_fit_is_a_robust_linear_model(data):
    data["y"] += np.random.default_rng(3).standard_t(2, len(data))
    theirs = smf.rlm("y" + RIGHT, data).fit(conv="coefs", tol=1e-12, maxiter=500)
    assert_same_inference(plam.fit("y" + RIGHT, data, family="huber"), theirs, 1e-5)


def test_loocv_with_fixed_terms_is_the_press_statistic(data):
    press = smf.ols("y" + RIGHT, data).fit().get_influence().resid_press
    assert plam.fit("y" + RIGHT, data).loocv(reselect=False).mse == pytest.approx(np.mean(press**2))


def test_selected_lines_and_levels_have_the_slopes_and_errors_of_least_squares(frame):
    frame = frame[frame.g != "c"]  # more than two levels would be shrunk
    ours = plam.fit("y ~ age + bs(bend, 6) + s(line) + s(g)", frame)
    theirs = smf.ols("y ~ age + bs(bend, 6) + line + g", frame).fit()
    names = ["age", "line", "g[T.b]"]
    assert_allclose(ours.params[names], theirs.params[names])
    assert_allclose(ours.cov_params().loc[names, names], theirs.cov_params().loc[names, names])
    assert_allclose(ours.terms.pvalue["g"], theirs.wald_test_terms(scalar=True).table.pvalue["g"], rtol=1e-6)


def test_summary_col_sets_our_results_beside_statsmodels(results, frame):
    table = summary_col([results, smf.ols("y ~ line", frame).fit()], stars=True).tables[0]
    assert table.loc["line"].iloc[0] == f"{results.params['line']:.4f}***"
    assert table.loc["R-squared"].iloc[0] == f"{results.rsquared:.4f}"
