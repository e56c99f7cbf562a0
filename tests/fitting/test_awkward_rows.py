"""Repeated rows, far values, unequal noise, weights, separated levels and gaps."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import plam

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::plam.PlamWarning")
ALL = "y ~ s(.)"
BOTH = pytest.mark.parametrize("criterion", ["posterior", "ebic"])


def columns(n, p, seed=0, draw="normal"):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(getattr(rng, draw)(size=(n, p))).add_prefix("x"), rng


def text(results):
    return " ".join(str(results.summary()).split())


def test_duplicated_rows_draw_a_warning_unless_few_values_explain_them(frame):
    with pytest.warns(plam.DataWarning, match="20 of 120 rows duplicate"):
        plam.screen(ALL, pd.concat([frame, frame[:20]]))
    coarse = (frame.iloc[:, -4:] > 0).astype(int)
    assert coarse.duplicated().mean() > 0.5 and plam.screen(ALL, coarse).selected


def test_serial_residuals_draw_a_warning_but_rows_sorted_by_the_response_do_not(frame):
    with pytest.warns(plam.DataWarning, match="correlated in row order.*groups="):
        plam.fit(ALL, frame.assign(y=frame.y + np.sin(np.arange(100) / 5)))
    plam.fit("y ~ s(x5)", frame.sort_values("y"))


@BOTH
def test_a_skewed_null_with_rare_indicators_is_empty(criterion):
    empty = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", plam.PlamWarning)
            empty += not plam.fit(
                rng.lognormal(0, 1.2, 250), rng.random((250, 600)) < 0.02, criterion=criterion
            ).selected
    assert empty >= 9


@BOTH
@pytest.mark.parametrize("effect", [lambda x: np.sin(6 * x), lambda x: 2 * x], ids=["curve", "line"])
def test_a_code_for_a_gap_is_named_and_spoils_no_other_row(criterion, effect, tmp_path):
    data, rng = columns(200, 10, draw="uniform")
    truth = effect(data.x0)
    data["y"] = truth + 0.3 * rng.normal(size=200)
    clean = plam.fit("y ~ s(.)", data, criterion=criterion, detect_linear=False)
    data.loc[[0, 1], "x0"] = -999
    with pytest.warns(plam.DataWarning, match="'x0' holds -999.0 in 2 rows.*missing value"):
        results = plam.fit(ALL, data, criterion=criterion)
    errors = [np.sqrt(np.mean((fit.fittedvalues - truth)[2:] ** 2)) for fit in (results, clean)]
    assert errors[0] < 1.5 * errors[1]
    results.save(tmp_path / "model")
    assert_allclose(plam.load(tmp_path / "model").predict(data), results.fittedvalues, atol=1e-9)


def test_a_curve_is_level_beyond_an_end_that_one_row_holds(frame):
    frame.loc[0, ["x1", "y"]] = -7.0, 50.0
    curve = plam.fit(ALL, frame).components["x1"]
    assert curve(-20) == pytest.approx(curve(-7)) and curve.derivative(-20) == 0
    top = frame.x1.max()
    assert curve(top + 1) - curve(top) == pytest.approx(curve.derivative(top)) != 0


def test_prediction_warns_only_far_beyond_the_range(frame):
    results = plam.fit(ALL, frame)
    results.predict(frame.assign(x0=frame.x0.max() + 1, x5=1e6))
    far = frame[:3].assign(x0=[0, 50, 0])
    results.predict(far, extrapolate="constant")
    for average in (False, True):
        with pytest.warns(plam.ExtrapolationWarning, match=r"1 row \(1\) far beyond .* 'x0'"):
            results.predict(far, average=average)


def test_the_summary_says_when_the_model_predicts_no_better_than_the_mean(frame):
    assert "no better than the mean" in text(plam.fit("y ~ x5 + x6 + x7 + x8 + x9", frame))
    assert "no better" not in text(plam.fit(ALL, frame))


@BOTH
def test_a_fan_stays_a_line_with_the_standard_error_of_the_sandwich(criterion):
    data, rng = columns(1000, 10, draw="uniform")
    data["y"] = 3 * data.x0 + (0.1 + 2 * data.x0**2) * rng.normal(size=1000)
    results = plam.fit(ALL, data, criterion=criterion)
    reference = smf.ols("y ~ x0", data).fit(cov_type="HC3")
    assert results.linear_terms == results.selected == ["x0"]
    assert results.params["x0"] == pytest.approx(reference.params["x0"])
    end = pd.DataFrame({"x0": [0.95]})
    assert_allclose(results.get_prediction(end).se_mean, reference.get_prediction(end).se_mean, rtol=0.1)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_scale_of_weights_changes_nothing(family, tuning):
    data, rng = columns(300, 20)
    data["y"] = (
        rng.random(300) < expit(1.5 * data.x0) if family == "binomial" else rng.poisson(np.exp(data.x0 / 2))
    )
    weights = rng.uniform(0.5, 2, 300)
    small, large = (
        plam.fit(ALL, data, family=family, weights=scale * weights, **tuning) for scale in (1e-3, 1e3)
    )
    assert "x0" in small.selected and small.selected == large.selected
    assert_allclose(small.bse, large.bse, rtol=1e-4)


@BOTH
def test_overdispersed_proportions_get_quasi_binomial_errors_and_no_noise(criterion):
    data, rng = columns(200, 200)
    mean = expit(0.7 * data.x0)
    data["y"] = rng.binomial(60, rng.beta(10 * mean, 10 * (1 - mean))) / 60
    results = plam.fit(ALL, data, family="binomial", weights=np.full(200, 60), criterion=criterion)
    plain = plam.fit("y ~ x0", data, family="binomial", weights=np.full(200, 60))
    pearson = np.sum(60 * plain.resid**2 / (plain.fittedvalues * (1 - plain.fittedvalues))) / 198
    assert results.selected == ["x0"] and "overdispersed" in text(results)
    assert results.bse["x0"] == pytest.approx(plain.bse["x0"] * np.sqrt(pearson), rel=1e-6)


def test_counted_rows_give_the_fit_of_the_rows_written_out():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 2, (3000, 4))).add_prefix("x")
    data["y"] = rng.random(3000) < expit(0.6 * data.x0)
    counted = plam.fit(ALL, data.value_counts().reset_index(), family="binomial", weights="count")
    written = plam.fit(ALL, data, family="binomial")
    assert counted.selected == written.selected == ["x0"] and "as many trials" in text(counted)
    assert counted.bse["x0"] == pytest.approx(written.bse["x0"])


def test_very_strong_effects_on_counts_survive_the_screen():
    for seed in range(4):
        data, rng = columns(100, 1000, seed + 20)
        data["y"] = rng.poisson(np.exp(2 * data.x0 - 2 * data.x1 + 1.5 * data.x2))
        assert sorted(plam.fit(ALL, data, family="poisson").selected) == ["x0", "x1", "x2"]


@pytest.mark.parametrize("formula", ["y ~ site + s(.)", ALL])
@pytest.mark.parametrize("pure", ["a", "z"])
def test_a_level_without_events_is_named_and_leaves_the_rest_alone(formula, pure):
    data, rng = columns(400, 20)
    data["site"] = rng.choice(["m", "n", "o", pure], 400, p=[0.32, 0.32, 0.32, 0.04])
    data["y"] = (rng.random(400) < expit(1.2 * data.x0 + 2.5 * (data.site == "n") - 1)) & (data.site != pure)
    with pytest.warns(plam.SeparationWarning, match=f"Level '{pure}' of 'site' has no events"):
        results = plam.fit(formula, data, family="binomial")
    rest = plam.fit(formula, data[data.site != pure], family="binomial")
    assert set(results.selected) == set(rest.selected) == {"site", "x0"}
    tolerance = 0.02 if formula == ALL else 1e-3  # without that level, a candidate factor is shrunk
    assert_allclose(
        [results.params["x0"], results.bse["x0"]], [rest.params["x0"], rest.bse["x0"]], rtol=tolerance
    )


def test_low_fills_from_the_minimum_and_the_share_is_shown(frame, tmp_path):
    limit = frame.x0.quantile(0.25)
    gappy = frame.assign(x0=frame.x0.where(frame.x0 > limit))
    results, filled = plam.fit(ALL, gappy, missing="low"), gappy.fillna(gappy.x0.min())
    assert_allclose(results.fittedvalues, plam.fit(ALL, filled).fittedvalues)
    for average in (False, True):
        new = gappy.assign(x1=np.nan)
        assert_allclose(
            results.predict(new, average=average),
            results.predict(filled.assign(x1=frame.x1.min()), average=average),
        )
    results.save(tmp_path / "model")
    for fit in (results, plam.load(tmp_path / "model")):
        assert fit.terms.imputed[["x0", "x1"]].tolist() == [0.25, 0] and "x0 25%" in text(fit)


def test_rows_dropped_for_idle_columns_are_pointed_out(frame):
    for column, is_needless in (("x7", True), ("x0", False)):
        with pytest.warns(plam.DroppedRowsWarning):
            results = plam.fit(ALL, frame.assign(**{column: frame[column].where(frame.index >= 30)}))
        assert ("At least 30 of the dropped rows" in text(results)) == is_needless


def test_a_far_value_is_named_to_four_digits(frame):
    frame["x0"] = np.r_[100 * np.pi, frame.x0[1:]]
    assert "'x0' holds 314.2 in 1 row" in " ".join(str(plam.fit("y ~ x0", frame).summary()).split())


def test_modelling_the_negatives_draws_a_warning(frame):
    frame["y"] = np.where(frame.x0 + frame.x5 > 0, "BCR/ABL", "NEG")
    with pytest.warns(plam.DataWarning, match=r"I\(y != 'NEG'\)"):
        plam.fit("y ~ x0", frame, family="binomial")


def test_modelling_the_controls_draws_a_warning_with_a_way_that_works(frame):
    frame["y"] = np.where(frame.x0 + frame.x5 > 0, "case", "control")
    with pytest.warns(plam.DataWarning, match=r"I\(y != 'control'\)"):
        assert plam.fit("y ~ x0", frame, family="binomial").params["x0"] < 0
    assert plam.fit("I(y != 'control') ~ x0", frame, family="binomial").params["x0"] > 0


def test_a_refit_with_more_terms_than_rows_allow_is_refused():
    data, rng = columns(60, 100, draw="uniform")
    data["y"] = data.x0 + rng.normal(size=60)
    with pytest.raises(plam.PlamError, match="refit=False"):
        plam.fit(ALL, data, criterion="cv", lambdas=(0.003, 0.001))
