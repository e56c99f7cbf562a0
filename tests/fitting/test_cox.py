"""Cox's model against statsmodels and against literal loops, and through every route."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import plam
from plam.families import FAMILIES
from plam.families.outcomes import outcomes
from plam.families.risk_sets import RiskSets, harrell_concordance
from plam.sklearn import PLAMSurvival, Screener

ALL = "Surv(time, event) ~ s(.) - centre"


def trial(n=300, p=8, seed=0, effect=lambda d: 0.8 * d.x0 + 0.7 * d.x1**2):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x").assign(centre=rng.choice(list("abc"), n))
    times, ends = rng.exponential(10 * np.exp(-effect(data))), rng.exponential(15, n)
    return data.assign(time=np.minimum(times, ends), event=1 * (times < ends))


@pytest.mark.parametrize("strata", [False, True])
@pytest.mark.parametrize("tied", [False, True])
def test_ordinary_terms_are_those_of_phreg(strata, tied):
    data = trial()
    data["time"] = np.floor(data.time) if tied else data.time  # with times of zero
    ours = plam.fit(
        f"Surv(time, event) ~ x0 + x1 + {'strata(centre)' if strata else 'centre'}", data, offset="x2"
    )
    options = {"status": data.event.values, "ties": "efron", "offset": data.x2.values}
    right = "x0 + x1" if strata else "centre + x0 + x1"
    theirs = smf.phreg(
        f"time ~ {right}", data, strata=data.centre.values if strata else None, **options
    ).fit()
    assert list(ours.params.index) == theirs.model.exog_names
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-7)
    assert ours.llf == pytest.approx(theirs.llf) and ours.aic == pytest.approx(
        2 * len(ours.params) - 2 * theirs.llf
    )
    assert_allclose(ours.predict(data, "terms").sum(axis=1) + data.x2, ours.predict(data, "linear"))


def test_the_score_and_the_information_are_the_likelihoods_derivatives():
    rng = np.random.default_rng(1)
    y = outcomes(rng.integers(0, 6, 40), rng.random(40) < 0.7, rng.integers(0, 2, 40))
    X, eta, weights, step = rng.normal(size=(40, 2)), rng.normal(size=40), rng.uniform(0.5, 2, 40), 1e-5
    X -= X.mean(axis=0)

    def score(eta, weights=weights):
        return X.T @ (weights * y["event"] - RiskSets(y, eta, weights).expected)

    def slope(function):
        return np.array([(function(eta + step * x) - function(eta - step * x)) / (2 * step) for x in X.T])

    local = FAMILIES["cox"].quadratic(y, eta, weights)
    root, residual = local.whiten, local.whitened_residual()
    assert_allclose(score(eta), slope(lambda eta: RiskSets(y, eta, weights).loglike), rtol=1e-6)
    assert_allclose(root(X).T @ root(X), -slope(score), rtol=1e-6)
    assert_allclose(root(X).T @ residual, score(eta))
    assert_allclose(RiskSets(y, eta, weights).score_residuals(X).sum(axis=0), score(eta))


def test_concordance_is_that_of_a_loop_over_pairs():
    rng = np.random.default_rng(2)
    times, events, strata, risk = (
        rng.integers(0, 8, 60),
        rng.random(60) < 0.6,
        rng.integers(0, 2, 60),
        rng.integers(0, 9, 60),
    )
    weights, total = rng.uniform(1, 2, 60), np.zeros(2)
    for i, j in itertools.permutations(range(60), 2):
        if (
            strata[i] == strata[j]
            and events[i]
            and (times[i] < times[j] or (times[i] == times[j] and not events[j]))
        ):
            total += weights[i] * weights[j] * np.array([(1 + np.sign(risk[i] - risk[j])) / 2, 1])
    ours = harrell_concordance(outcomes(times, events, strata), risk, weights)
    assert ours == pytest.approx(total[0] / total[1])


@pytest.mark.parametrize("is_paired", [False, True])
def test_survival_curves_are_breslows_in_each_stratum(is_paired):
    data = trial(80)
    if is_paired:  # the first pair has no event
        data = data.assign(centre=[f"pair {i // 2}" for i in range(80)], event=data.event * (data.index > 1))
    results = plam.fit("Surv(time, event) ~ x0 + strata(centre)", data)
    risk, times = results.predict(), [0, 2.5, 7, 1e9]
    with pytest.warns(plam.ExtrapolationWarning, match="Nobody was followed beyond"):
        curves = results.predict_survival(data[:6], times)
    for row, time in itertools.product(range(6), times):
        own = data[data.centre == data.centre[row]]
        hazard = sum(
            1 / risk[own.index[own.time >= t]].sum() for t in own.time[(own.event == 1) & (own.time <= time)]
        )
        assert curves.loc[row, time] == pytest.approx(np.exp(-hazard * risk[row]))
    assert results.predict_survival().shape == (80, data.event.sum())
    assert results.predict_survival({"x0": [0.0], "centre": [None]}, 1).isna().all(axis=None)
    with pytest.raises(plam.PlamError, match="has not seen"):
        results.predict_survival({"x0": [0.0], "centre": ["z"]})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"criterion": "ebic"},
        {"criterion": "cv"},
        {"screen": "ncrs", "refit": False},
        {"interactions": True},
        {"groups": np.arange(300) // 3},
    ],
    ids=str,
)
def test_every_route_finds_the_line_and_the_curve(options, tmp_path):
    data = trial()
    results = plam.fit(ALL + " + strata(centre)", data, **options)
    assert set(results.selected[:2]) == {"x0", "x1"} and "x1" in results.nonlinear_terms
    validation = results.cross_validate(3, n_jobs=1)
    assert validation.concordance > 0.7 and np.isnan(validation.mse)
    results.save(tmp_path / "model")
    loaded, average = plam.load(tmp_path / "model"), not {"criterion", "refit"} & set(options)
    assert str(loaded.summary()) == str(results.summary())
    assert_frame_equal(
        *(fit.predict_survival(data[:4], [1, 5], average=average) for fit in (loaded, results))
    )
    assert (
        loaded.plot_components().get_supylabel() == "Effect on log hazard" and loaded.plot_diagnostics().axes
    )


@pytest.mark.parametrize("method", ["ncrs", "sis", "nis", "sirs", "crsis", "dcsis", "iterative"])
def test_every_screen_finds_the_line(method):
    assert "x0" in plam.screen(ALL, trial(p=100), method=method, keep=2).selected


def test_grouped_rows_get_the_sandwich_and_let_no_noise_in():
    data = trial(60, 100, effect=lambda d: 0 * d.x0).assign(subject=range(60))
    visits = pd.concat([data] * 5, ignore_index=True)
    visits["time"] *= np.random.default_rng(0).uniform(0.8, 1.2, 300)
    assert plam.fit(ALL, visits, groups="subject").selected == []
    ours = plam.fit("Surv(time, event) ~ x0 + x1", visits, groups="subject")
    theirs = smf.phreg("time ~ x0 + x1", visits, status=visits.event.values).fit()
    assert_allclose(ours.params, theirs.params, rtol=1e-6)

    def weighted(step):
        """The infinitesimal jackknife is the slope of the estimate in each subject's weight."""
        fits = (
            plam.fit("Surv(time, event) ~ x0 + x1", visits, weights=1 + step * (visits.subject == j))
            for j in range(60)
        )
        return np.array([fit.params - ours.params for fit in fits]) / step

    # Each subject's part is corrected for its leverage, which is 2 / 60 on average and more at the extremes.
    ratios = ours.bse / np.linalg.norm(weighted(1e-5), axis=0)
    assert ratios.min() > (1 - 1 / 60) ** -0.5 and ratios.max() < (1 - 5 / 60) ** -0.5


def test_resampling_keeps_the_events_spread():
    results = plam.fit(ALL, trial())
    assert (
        results.split_test(3, n_jobs=1).pvalue["x0"] < 1e-4
        and results.stability(2, n_jobs=1).selected["x0"] == 1
    )
    design = results._training_data.unchanged(results._record, "")
    assert np.ptp(np.bincount(design.folds(5, np.random.default_rng(0)), design.response["event"])) <= 2


def test_the_summary_gives_events_ratios_and_crossing_hazards():
    data = trial(400, effect=lambda d: 0.5 * d.x0)
    results = plam.fit("Surv(time, event) ~ x0", data)
    text = str(results.summary())
    assert f"{np.exp(results.params['x0']):#.4g}" in text and f" {data.event.sum()} " in text
    assert "Concordance" in text and "not proportional" not in text and "Intercept" not in text
    crossing = data.assign(arm=data.x1 > 0, time=np.where(data.x1 > 0, (data.time / 4) ** 3, data.time / 4))
    assert "not proportional for 'arm'" in str(plam.fit("Surv(time, event) ~ x2 + arm", crossing).summary())


@pytest.mark.parametrize("event", ["event == 1", "event + 1", "event=event"])
def test_events_may_be_booleans_or_rs(event):
    data = trial(50)
    assert_allclose(*(plam.fit(f"Surv(time, {each}) ~ x0", data).params for each in (event, "event")))


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("Surv(time, event + (x0 > 1)) ~ x1", {}, "not clear which"),
        ("Surv(time, centre) ~ x1", {}, "centre == 'c'"),
        ("Surv(event, time) ~ x1", {}, "after the time"),
        ("Surv(time, 0 * event) ~ x1", {}, "no events"),
        ("Surv(time - 1, event) ~ x1", {}, "negative"),
        ("Surv(time, event) ~ centre + strata(centre)", {}, "does not vary within the strata"),
        ("Surv(time, event) ~ x1", {"family": "poisson"}, "takes Cox's model"),
        ("time ~ x1", {"family": "cox"}, "needs a time and an event"),
    ],
)
def test_what_is_ambiguous_is_refused(formula, options, words):
    with pytest.raises(plam.PlamError, match=words):
        plam.fit(formula, trial(50), **options)


def test_a_time_fitted_on_its_own_event_is_pointed_to_surv():
    data = trial().eval("time = time + 30 * (1 - event)")
    with pytest.warns(plam.DataWarning, match=r"Surv\(time, event\)"):
        plam.fit("time ~ s(.)", data)


def test_arrays_and_the_estimator_take_scikit_survivals_y():
    data = trial()
    X, y = data.filter(like="x"), np.rec.fromarrays([data.event == 1, data.time], names="status,days")
    expected, model = plam.fit(ALL, data), PLAMSurvival().fit(X, y)
    assert_allclose(model.predict(X), expected.predict(data, "linear", average=True))
    curves = expected.predict_survival(data[:3], [1, 2], average=True)
    assert_allclose(model.predict_survival(X[:3], [1, 2]), curves)
    assert_allclose(plam.fit(data[["time", "event"]], X, family="cox").fittedvalues, expected.fittedvalues)
    assert f"{model.set_params(average=False).score(X, y):.3f}" in str(expected.summary())
    assert set(Screener(keep=2).fit(X, y).get_feature_names_out()) == {"x0", "x1"}


@pytest.mark.filterwarnings("ignore::plam.PlamWarning")
@pytest.mark.parametrize(("name", "curve"), [("gbsg2", "nodes"), ("pbc", "bili")])
def test_the_known_curves_of_real_trials_are_found(real_data, name, curve):
    assert curve in plam.fit("Surv(time, event) ~ s(.)", real_data(name)).nonlinear_terms


@pytest.mark.parametrize("right", ["x0 + spared", "s(x0) + s(spared)"])
def test_a_level_without_events_is_named_and_the_rest_stands(right):
    data = trial(effect=lambda d: 0.7 * d.x0).assign(spared=1 * (np.arange(300) < 40))
    data["event"] *= 1 - data.spared
    with pytest.warns(plam.SeparationWarning, match="Level 1.* of 'spared' has no events in its 40 rows"):
        results = plam.fit(f"Surv(time, event) ~ {right}", data)
    rest = plam.fit("Surv(time, event) ~ x0", data[40:])
    assert_allclose([results.params["x0"], results.bse["x0"]], [*rest.params, *rest.bse], rtol=2e-3)
    assert "not proportional" not in str(results.summary()) and "perfectly" not in str(results.summary())
    with pytest.warns(plam.SeparationWarning, match="perfectly"):
        plam.fit("Surv(time, event) ~ spared + np.log(time)", data)


def test_only_times_beyond_a_rows_own_stratum_draw_a_warning(recwarn):
    data = trial().query("centre != 'a' or time < 5")
    results = plam.fit("Surv(time, event) ~ x0 + strata(centre)", data)
    results.predict_survival({"x0": [0.0], "centre": ["b"]}, [1, data.time[data.centre == "b"].max()])
    assert not recwarn
    with pytest.warns(plam.ExtrapolationWarning, match="in the stratum of some of these rows"):
        results.predict_survival({"x0": [0.0], "centre": ["a"]}, 6)


def test_the_estimator_gives_step_functions_and_weighs_its_score():
    data = trial(100)
    X, y = data[["x0", "x1"]], np.rec.fromarrays([data.event == 1, data.time], names="status,days")
    model, times = PLAMSurvival(criterion="ebic").fit(X, y), [0, data.time[0], 3.3, data.time.max()]
    functions = model.predict_survival_function(X[:3])
    assert_allclose([function(times) for function in functions], model.predict_survival(X[:3], times))
    assert_allclose([each.y for each in functions], model.predict_survival_function(X[:3], return_array=True))
    assert_allclose(functions[0].x, np.sort(data.time))
    with pytest.raises(plam.PlamError, match="end of follow-up"):
        functions[0](1e3)
    copies = np.repeat(np.arange(100), counts := np.arange(100) % 3)
    assert model.score(X, y, sample_weight=counts) == pytest.approx(model.score(X.iloc[copies], y[copies]))
