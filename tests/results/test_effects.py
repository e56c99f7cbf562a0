import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

import plam

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def data():
    """Every column has a small effect, and a few of several kinds a large one."""
    rng, n = np.random.default_rng(0), 250
    X = pd.DataFrame(rng.normal(5, 3, (n, 150))).add_prefix("x")
    X = X.assign(rare=rng.binomial(1, 0.2, n), common=7 + 3 * rng.binomial(1, 0.8, n))
    diffuse = ((X - X.mean()) / X.std()) @ rng.normal(0, 0.08, X.shape[1])
    X = X.assign(count=rng.poisson(0.4, n), dose=rng.lognormal(size=n), g=rng.choice(list("abc"), n))
    X["idle"] = rng.choice(list("stuvwxyz"), n)
    y = X.x0 + (X.x1 - 4) ** 2 / 6 + 3 * X.rare - X.common + 2 * X["count"] + 2 * np.log(X.dose)
    return X.assign(y=y + 3 * (X.g == "b") + diffuse + rng.normal(0, 0.4, n))


@pytest.fixture(scope="module")
def fit(data):
    return plam.fit("y ~ s(np.log(dose)) + s(.)", data, n_jobs=1)


def changes(fit, data, label, values):
    """The averaged predictor in copies of one row that differ in this column alone, less the first."""
    rows = data.iloc[[0] * len(values)].reset_index(drop=True).assign(**{label: np.asarray(values)})
    eta = fit.predict(rows, "linear", average=True).to_numpy()
    return eta - eta[0]


def without_new_fields(fit):
    """As a file of format 2 gives it."""
    old, record = plam.PLAMResults.__new__(plam.PLAMResults), fit._record
    old._record = dataclasses.replace(
        record, spreads=None, study=dataclasses.replace(record.study, levels=None)
    )
    return old


@pytest.mark.parametrize("label", ["x0", "x1", "x77", "rare", "common", "count", "g", "idle"])
def test_an_effect_is_the_columns_part_in_the_averaged_predictor(fit, data, label):
    effect = fit.effect(label)(data[label])
    assert_allclose(effect - effect.iloc[0], changes(fit, data, label, data[label]), atol=1e-9)
    assert abs(effect.mean()) < 1e-9


@pytest.mark.parametrize("label", ["x0", "x1", "x77", "x149", "rare", "common"])
def test_a_slope_is_the_least_squares_line_of_the_predictor_for_one_sd(fit, data, label):
    x = data[label].to_numpy()
    line = np.polyfit(x / x.std(), changes(fit, data, label, x), 1)[0]
    assert line and fit.effects.slope[label] == pytest.approx(line, rel=1e-6)


def test_the_table_has_the_numeric_candidates_and_finds_what_was_planted(fit, data):
    table = fit.effects
    assert table.index.tolist() == [*data.columns[:153], "np.log(dose)"]
    truth = pd.Series(
        {"x0": data.x0.std(), "count": 2 * data["count"].std(), "np.log(dose)": 2 * np.log(data.dose).std()}
    )
    assert ((table.slope[truth.index] - truth).abs() < 3.5 * table.se[truth.index]).all()
    assert (table.se > 0).all() and table.se.max() < 0.2
    assert_allclose(table.probability, fit.probabilities.included.reindex(table.index, fill_value=0))
    table["slope"] = 0.0
    assert fit.effects.slope.all()


def test_the_se_of_a_sure_line_among_few_columns_is_that_of_least_squares(frame):
    columns = frame[["line", "age"]]
    y = 0.02 * frame.line + 0.05 * frame.age + frame.noise0
    reference = sm.OLS(y, sm.add_constant(columns / columns.std())).fit()
    table = plam.fit(y, columns, n_jobs=1).effects
    assert_allclose(table.slope, reference.params[1:], rtol=0.03)
    assert_allclose(table.se, reference.bse[1:], rtol=0.25)  # 100 draws give it to 7%


def test_two_classes_get_log_odds():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(3000, 3)), columns=list("abc"))
    y = 1 * (rng.random(3000) < expit(-2.5 + X.a - 0.6 * X.b))  # where the probit is least like the logit
    fit, reference = plam.fit(y, X, family="binomial", n_jobs=1), sm.Logit(y, sm.add_constant(X)).fit(disp=0)
    assert_allclose(fit.effects.slope[:2], (reference.params * X.std())[["a", "b"]], rtol=0.06)
    assert fit.effect("a")(1) - fit.effect("a")(-1) == pytest.approx(2 * reference.params["a"], rel=0.06)


def test_an_effect_has_the_methods_of_a_component(fit, data):
    f, grid = fit.effect("x1"), np.array([0.0, 4.0, 9.0])
    assert (f.label, f.kind, f.probability) == ("x1", "nonlinear", 1.0)
    assert_allclose(f.derivative(grid), (grid - 4) / 3, atol=0.25)
    assert np.isnan(f([np.nan, 1.0])).tolist() == [True, False]
    assert f(99, extrapolate="constant") == f(data.x1.max()) and f.derivative(99, extrapolate="constant") == 0
    table = f.frame(5)
    assert table.columns.equals(fit.components["x1"].frame().columns)
    assert_allclose(table.grid, np.linspace(data.x1.min(), data.x1.max(), 5))
    assert (table.lower < table.effect).all()
    assert_allclose(
        fit.effect("common").derivative([7, 8.5, 10]), np.diff(changes(fit, data, "common", [7, 10]))[0] / 3
    )


def test_a_factor_that_never_acts_has_its_levels_at_zero(fit):
    assert "idle" not in fit.probabilities.index
    table = fit.effect("idle").frame()
    assert table.grid.tolist() == list("stuvwxyz") and not table.effect.any()
    for label in ("idle", "g"):
        with pytest.raises(plam.PlamError, match="has not seen"):
            fit.effect(label)("new")


def test_without_the_stored_spreads_and_levels_little_changes(fit):
    old = without_new_fields(fit)
    assert_frame_equal(old.effects, fit.effects, rtol=1e-6)
    assert old.effect("idle")("s") == 0
    with pytest.raises(plam.PlamError, match=r"'idle'.*values of your own"):
        old.effect("idle").frame()


@pytest.mark.parametrize("name", ["version2", "version2_cox"])
def test_a_version_2_file_has_effects(name):
    loaded, rows = plam.load(HERE / f"{name}.plam"), pd.read_csv(HERE / f"{name}.csv").dropna()
    assert loaded.effects.probability["bend"] > 0.9 and loaded.effects.slope["line"]
    effect = loaded.effect("line")(rows.line).to_numpy()
    assert_allclose(effect - effect[0], changes(loaded, rows, "line", rows.line), atol=1e-9)
    for label in loaded.probabilities.index:
        assert np.isfinite(loaded.effect(label).frame().se).all()
    assert len(loaded.plot_effects().axes) == 2


def test_a_pair_goes_by_its_label_or_its_members_and_a_cycle_has_no_slope():
    loaded = plam.load(HERE / "version2.plam")
    assert loaded.effect(("g", "bend")).label == loaded.effect("bend:g").label == "bend:g"
    assert np.isnan(loaded.effects.slope["hour"]) and "g" not in loaded.effects.index


@pytest.mark.parametrize(
    ("label", "message"),
    [
        ("bent", "Did you mean 'bend'"),
        ("age", "ordinary term"),
        ("C(site)", "ordinary term"),
        (["bend"], "one label"),
    ],
)
def test_what_is_no_candidate_is_explained(results, label, message):
    with pytest.raises(plam.PlamError, match=message):
        results.effect(label)


def test_a_fit_without_a_posterior_says_so(frame):
    fit = plam.fit("y ~ s(bend)", frame, criterion="ebic")
    for ask in (lambda: fit.effects, lambda: fit.effect("bend"), fit.plot_effects):
        with pytest.raises(plam.PlamError, match="needs the posterior"):
            ask()
