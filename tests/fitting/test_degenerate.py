"""Awkward columns, responses and sizes give a sound fit or a clear refusal, and no other warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import plam
from plam.families import FAMILIES
from plam.regression.irls import Fit, reweight
from plam.regression.problem import Problem, Rows
from plam.terms import Terms

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::plam.PlamWarning")
ALL = "y ~ s(.)"


def sound_fit(formula, frame, **options):
    results = plam.fit(formula, frame, **options)
    assert results.converged and results.df_resid > 0
    assert np.isfinite(results.bse).all() and np.isfinite(results.loocv(reselect=False).mse)
    assert_allclose(results.predict(frame), results.fittedvalues, rtol=1e-6, atol=1e-6)
    assert "nan" not in str(results.summary()).split()
    return results


def test_constants_and_copies_change_nothing(frame):
    clean = plam.fit(ALL, frame)
    messy = sound_fit(ALL, frame.assign(flat=0.1, zero=0.0, twin=frame.x0, celsius=3 - 2 * frame.x1))
    assert messy.selected == clean.selected
    assert_allclose(messy.fittedvalues, clean.fittedvalues, atol=1e-8)
    assert "twin" in str(messy.summary())


def test_when_every_column_is_constant_the_fit_is_the_mean(frame, tuning):
    results = sound_fit(ALL, frame[["y"]].assign(a=1.0, b=0.1), **tuning)
    assert_allclose(results.fittedvalues, frame.y.mean())


@pytest.mark.parametrize("candidate", ["s(x0)", "s(x0, force=True)"])
def test_a_candidate_that_copies_an_ordinary_term_leaves_it_the_whole_slope(frame, candidate):
    frame = frame.assign(dose=frame.x0, y=frame.y - frame.x1**2)
    results = sound_fit(f"y ~ dose + {candidate}", frame)
    reference = smf.ols("y ~ dose", frame).fit()
    assert_allclose([results.params, results.bse], [reference.params, reference.bse])


def test_sparse_genotype_binary_and_timestamp_columns_are_found(frame, tuning):
    rng = np.random.default_rng(1)
    frame = frame.assign(
        x0=(2 + frame.x0) * (np.arange(100) % 10 == 0),
        x1=rng.binomial(2, 0.4, 100),
        x2=1.0 * (frame.x2 > 0),
        x3=1.7e9 + np.round(100 * frame.x3),
    )
    frame["y"] = frame.x0 + 2 * (frame.x1 == 1) + 2 * frame.x2 + (frame.x3 - 1.7e9) / 100
    results = sound_fit(ALL, frame.assign(y=frame.y + rng.normal(0, 0.2, 100)), **tuning)
    assert {"x0", "x3"} <= set(results.selected)
    assert "x1" in results.nonlinear_terms and "x2" in results.linear_terms


def test_a_mistyped_million_in_an_active_column_spoils_only_its_row(frame, tuning):
    frame.loc[0, "x0"] = 1e6
    assert sound_fit(ALL, frame, **tuning).resid[1:].std() < 0.4


def test_a_million_with_a_real_effect_is_no_copy_of_the_response(frame):
    frame.loc[0, ["x0", "y"]] += 1e6
    results = sound_fit(ALL, frame)
    assert (results.linear_terms, results.nonlinear_terms) == (["x0"], ["x1"])


@pytest.mark.parametrize("entry", [plam.screen, plam.fit])
@pytest.mark.parametrize("scale", [1, -1e-12])
def test_a_copy_of_the_response_draws_a_warning(frame, entry, scale):
    with pytest.warns(plam.PlamWarning, match="'leak' copies the response"):
        entry(ALL, frame.assign(leak=scale * (frame.y + 32)))


@pytest.mark.parametrize("family", ["gaussian", "huber"])
def test_a_response_without_noise_is_fitted_exactly(frame, family):
    results = sound_fit(ALL, frame.assign(y=frame.x0 + frame.x1**2), family=family)
    assert (results.linear_terms, results.nonlinear_terms) == (["x0"], ["x1"])
    assert_allclose(results.resid, 0, atol=1e-6)


def test_an_idle_factor_of_many_levels_does_not_crowd_out_the_rest(frame, tuning):
    frame["g"] = pd.Categorical(np.minimum(np.arange(100), 60))
    assert {"x0", "x1"} <= set(sound_fit(ALL, frame, **tuning).selected)


@pytest.mark.parametrize(("n", "k"), [(3, 6), (4, 6), (8, 6), (12, 30)])
def test_few_rows_keep_residual_degrees_of_freedom(frame, tuning, n, k):
    warnings.filterwarnings("ignore", "The sampling has not settled")  # so few rows have many explanations
    sound_fit(ALL, frame[:n], k=k, **tuning)


def forcing(count):
    return "y ~ " + " + ".join(f"s(x{j}, force=True)" for j in range(count))


@pytest.mark.parametrize(("n", "detect_linear"), [(12, True), (60, False)])
def test_forced_terms_may_fill_most_of_the_rows(frame, tuning, n, detect_linear):
    results = sound_fit(forcing(9) + " + s(.)", frame[:n], detect_linear=detect_linear, **tuning)
    assert {f"x{j}" for j in range(9)} <= set(results.selected)


@pytest.mark.parametrize(("n", "detect_linear"), [(10, True), (40, False)])
def test_more_forced_coefficients_than_rows_are_refused(frame, n, detect_linear):
    with pytest.raises(plam.PlamError, match=r"Too few rows.*force=True"):
        plam.fit(forcing(9), frame[:n], detect_linear=detect_linear)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_forced_terms_alone_are_told_apart_in_any_units(frame, scale):
    results = plam.fit(forcing(2), frame.assign(y=scale * frame.y), refit=False)
    assert (results.linear_terms, results.nonlinear_terms) == (["x0"], ["x1"])


def test_lambdas_that_interpolate_are_refused(frame):
    with pytest.raises(plam.PlamError, match=r"no residual degrees of freedom.*larger lambdas"):
        plam.fit(ALL, frame[:20], screen=None, lambdas=(0, 0), refit=False)


def test_a_curve_that_its_near_copy_makes_needless_does_not_shrink_without_end():
    generator = np.random.default_rng(0)
    a = generator.random(100)
    data = pd.DataFrame({"a": a, "b": a + generator.normal(0, 1e-3, 100)})
    data["y"] = np.sin(6 * a) + generator.normal(0, 0.2, 100)
    results = sound_fit("y ~ s(a, force=True) + s(b, force=True)", data, detect_linear=False)
    assert results.terms.edf.min() > 1e-3
    assert results.df_model == pytest.approx(plam.fit("y ~ s(a)", data).df_model, abs=0.5)


@pytest.mark.parametrize("wild", [1e40, 1e200, np.nan])
def test_a_step_that_diverges_leaves_the_last_fit(wild):
    rows = Rows(np.array([0.0, 1.0, 3.0]), np.ones(3), np.zeros(3), np.ones((3, 1)))
    problem = Problem.of(rows, Terms((), ()), FAMILIES["poisson"])
    start = Fit(np.zeros(1), np.zeros(3), False)
    fit = reweight(problem, lambda *_: np.array([wild]), lambda _: 0.0, start, 1e-6)
    assert not fit.converged and fit.coef.tolist() == [0.0]
