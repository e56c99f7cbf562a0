"""Bases that grow, cycles, trends and shrunken factors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import plam
from plam.terms.spline_learning import spline_basis


def uniform(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.random((n, p))).add_prefix("x"), rng


def error(f, truth):
    grid = np.linspace(0.02, 0.98, 400)
    return np.var(f(grid) - truth(grid))


@pytest.mark.parametrize("criterion", [None, "ebic", "cv"])
def test_a_fast_wave_is_found_and_followed(criterion):
    X, rng = uniform(600, 100)
    y = np.sin(10 * np.pi * X.x0) + 2 * X.x1 + rng.normal(0, 0.4, 600)
    results = plam.fit(y, X, criterion=criterion)
    assert error(results.components["x0"], lambda x: np.sin(10 * np.pi * x)) < 0.04
    assert "Try k" not in str(results.summary())


def test_a_line_stays_a_line_and_a_gentle_curve_gentle_beside_a_step():
    X, rng = uniform(1000, 20)
    results = plam.fit(2.0 * (X.x0 > 0.5) + 2 * X.x1 + 6 * (X.x2 - 0.5) ** 2 + rng.normal(0, 0.3, 1000), X)
    edf = results.terms.edf
    assert edf["x0"] > 15 and edf["x1"] == 1 and edf["x2"] < 5


@pytest.mark.parametrize("options", [{"k": 6}, {"screen": "ncrs", "refit": False}])
def test_a_number_is_a_cap_and_the_published_estimator_keeps_six(options):
    X, rng = uniform(500, 3)
    results = plam.fit(2.0 * (X.x0 > 0.5) + rng.normal(0, 0.1, 500), X, **options)
    assert results.terms.edf["x0"] <= 5 and "Try k=12" in str(results.summary())


def test_a_band_widens_across_a_gap_and_covers_the_truth_there():
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(0, 0.3, 300), rng.uniform(0.7, 1, 300))
    y = np.sin(3 * np.pi * x) + rng.normal(0, 0.1, 600)
    results = plam.fit("y ~ s(x)", {"x": x, "y": y})
    band = results.get_prediction({"x": [0.15, 0.5]}).summary_frame()
    assert band.mean_se[1] > 10 * band.mean_se[0]
    assert band.mean_ci_lower[1] < -1 < band.mean_ci_upper[1]


def test_the_variance_in_a_gap_is_that_of_an_integrated_wiener_process():
    seen = np.array([0.0, 0.1, 0.2, 0.8, 0.9, 1.0])
    times = np.linspace(0, 0.6, 2001)[1:] - 0.00015
    # Its value at 0.5, and its value and slope at 0.8, as sums of the white noise since 0.2.
    loads = np.array([np.maximum(0.3 - times, 0), 0.6 - times, np.ones(2000)])
    covariance = loads @ loads.T * 0.0003
    expected = 1 / np.linalg.inv(covariance)[0, 0]
    assert spline_basis(seen, 4)[0].unseen_variance(np.array([0.5]), seen) == pytest.approx(expected, 1e-3)


@pytest.mark.parametrize("options", [{}, {"criterion": "cv"}, {"screen": "ncrs", "refit": False}])
def test_a_cycle_repeats_and_is_found_over_many_periods(options, tmp_path):
    data, rng = uniform(400, 30)
    data["t"] = rng.uniform(0, 24 * 50, 400)
    truth = np.cos(2 * np.pi * data.t / 24 - 1) + 0.5 * np.sin(4 * np.pi * data.t / 24)
    results = plam.fit(
        "y ~ s(t, period=24) + s(.)", data.assign(y=truth + rng.normal(0, 0.3, 400)), **options
    )
    f = results.components["t"]
    assert f.kind == "nonlinear" and np.var(f(data.t) - truth) < 0.02
    assert_allclose(f(np.array([-24, 24, 4800])), f(0.0), atol=1e-9)
    assert f.derivative(0.0) == pytest.approx((f(1e-5) - f(24 - 1e-5)) / 2e-5, 1e-4)
    assert f.frame().grid.iloc[[0, -1]].tolist() == [0, 24]
    results.save(tmp_path / "model")
    assert_allclose(plam.load(tmp_path / "model").predict(data.assign(t=data.t + 48)), results.fittedvalues)


def test_a_factor_is_shrunk_as_a_random_effect_is():
    rng = np.random.default_rng(0)
    g = rng.integers(0, 25, 250)
    data = pd.DataFrame({"g": pd.Categorical(g), "y": rng.normal(0, 0.7, 25)[g] + rng.normal(size=250)})
    mixed = smf.mixedlm("y ~ 1", data, groups="g").fit()
    assert_allclose(plam.fit("y ~ s(g)", data).fittedvalues, mixed.fittedvalues, atol=2e-3)


@pytest.mark.parametrize("criterion", [None, "ebic"])
@pytest.mark.parametrize(("family", "wild"), [("gaussian", 12), ("poisson", 40)])
def test_rare_levels_cannot_win_a_factor_its_place(criterion, family, wild):
    data, rng = uniform(400, 5)
    data["g"], data["y"] = rng.choice(["a", "b"], 400), rng.poisson(np.exp(1.5 * data.x0))
    data.loc[:3, ["g", "y"]] = [["one", wild], ["two", wild], ["two", wild], ["three", wild]]
    assert plam.fit("y ~ s(.)", data, family=family, criterion=criterion).selected == ["x0"]


def test_an_ordered_factor_is_a_trend_unless_its_levels_depart_from_one(tmp_path):
    rng = np.random.default_rng(0)
    codes, noise, names = rng.integers(0, 6, 300), rng.normal(size=300), list("fedcba")
    data = pd.DataFrame(
        {"stage": pd.Categorical.from_codes(codes, names, ordered=True), "y": 0.4 * codes + noise}
    )
    trend = plam.fit("y ~ s(.)", data)
    assert trend.terms.edf["stage"] == 1 and "stage (trend)" in str(trend.summary())
    assert_allclose(trend.fittedvalues, np.polyval(np.polyfit(codes, data.y, 1), codes))
    assert trend.params["stage[T.a]"] == pytest.approx(5 * trend.params["stage[T.e]"])
    bent = plam.fit("y ~ s(.)", data.assign(y=2.0 * (codes == 2) + noise))
    assert bent.terms.edf["stage"] > 3 and bent.components["stage"]("d") > 1
    assert plam.fit("y ~ s(C(stage))", data).terms.edf["C(stage)"] > 3
    trend.save(tmp_path / "model")
    assert str(plam.load(tmp_path / "model").summary()) == str(trend.summary())


def test_an_extreme_level_and_wild_residuals_leave_the_curves_their_scale():
    data, rng = uniform(600, 1)
    data["g"] = np.append(["odd"] * 2, rng.choice(["a", "b"], 598))
    data["y"] = np.sin(6 * data.x0) + 80 * (data.g == "odd") + rng.normal(0, 0.2, 600)
    assert np.ptp(plam.fit("y ~ g + s(x0)", data).plot_components().axes[0].get_ylim()) < 6
    counts = rng.poisson(np.exp(2 * np.sin(6 * data.x0) - 1) * rng.gamma(0.3, 1 / 0.3, 600))
    assert np.ptp(plam.fit(counts, data[["x0"]], family="poisson").plot_components().axes[0].get_ylim()) < 12
