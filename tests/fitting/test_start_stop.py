"""Surv(start, stop, event) against R's coxph and literal loops, and through every route."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import plam
from plam.design.row_maps import AboutCentre
from plam.families import FAMILIES
from plam.families.outcomes import outcomes
from plam.families.risk_sets import RiskSets, harrell_concordance

LEFT = "Surv(start, stop, event) ~ "


def visits(subjects=150, p=6, seed=0, effect=lambda d: 0.8 * d.x0, repeats=False):
    """Subjects enter late, and every column is measured again at each of up to six visits."""
    rng = np.random.default_rng(seed)
    who, visit = np.divmod(np.arange(6 * subjects), 6)
    columns = 0.7 * (rng.normal(size=(subjects, p))[who] + rng.normal(size=(len(who), p)))
    data = pd.DataFrame(columns).add_prefix("x").assign(subject=who, centre=who % 3)
    start, wait = rng.integers(0, 30, subjects)[who] + 10 * visit, rng.exponential(50 * np.exp(-effect(data)))
    data = data.assign(start=start, stop=start + np.minimum(np.ceil(wait), 10), event=1 * (wait < 10))
    return data if repeats else data[data.groupby("subject").event.cumsum() == data.event]


def random_outcomes(seed, n=50):
    rng = np.random.default_rng(seed)
    stop = rng.integers(0, span := rng.choice([3, 12, 200]), n)
    start = np.maximum(stop - 1 - rng.integers(0, span, n), -1)
    y = outcomes(stop, rng.random(n) < 0.6, rng.integers(0, 2, n), start)
    return y, rng.normal(size=(n, 2)), rng.normal(size=n), rng.uniform(0.5, 2, n)


@pytest.mark.parametrize("seed", range(12))
def test_the_sums_over_risk_sets_are_those_of_a_literal_loop(seed):
    y, X, eta, weights = random_outcomes(seed)
    X -= X.mean(axis=0)
    loglike, scores, information = (weights * eta) @ y["event"], np.zeros(X.shape), 0.0
    for stratum, time in set(y[y["event"]][["stratum", "stop"]].tolist()):
        at_risk = (y["stratum"] == stratum) & (y["start"] < time) & (time <= y["stop"])
        fails = at_risk & y["event"] & (y["stop"] == time)
        for j in range(fails.sum()):
            risks, count = weights * np.exp(eta) * (at_risk - fails * j / fails.sum()), weights[fails].mean()
            loglike -= count * np.log(risks.sum())
            centred = X - (shares := risks / risks.sum()) @ X
            scores += (weights * fails / fails.sum() - count * shares)[:, None] * centred
            information += count * (centred.T * shares) @ centred
    local = FAMILIES["cox"].quadratic(y, eta, weights)
    assert RiskSets(y, eta, weights).loglike == pytest.approx(loglike)
    assert_allclose(local.row_scores(X), scores, atol=1e-12)
    assert_allclose([local.score @ X, local.whitened_residual() @ local.whiten(X)], [scores.sum(axis=0)] * 2)
    assert_allclose(local.information_about(X), information)


@pytest.mark.parametrize("seed", range(4))
def test_concordance_compares_an_event_with_the_rows_then_at_risk(seed):
    y, _, eta, weights = random_outcomes(seed)
    risk, total = eta.round(), np.zeros(2)
    for (i, a), (j, b) in itertools.permutations(enumerate(y), 2):
        if a["event"] and a["stratum"] == b["stratum"] and b["start"] < a["stop"] <= b["stop"] - b["event"]:
            total += weights[i] * weights[j] * np.array([(1 + np.sign(risk[i] - risk[j])) / 2, 1])
    assert harrell_concordance(y, risk, weights) == pytest.approx(total[0] / total[1])


def test_a_huge_hazard_that_has_left_costs_the_others_no_digits():
    y = outcomes(np.array([1, 1, 3]), np.array([True, False, True]), start=np.array([0, 0, 2]))
    assert_allclose(RiskSets(y, np.array([0.0, 0.0, 100.0]), np.ones(3)).expected, [0.5, 0.5, 1])


def test_ordinary_terms_are_those_of_coxph():
    """fit <- coxph(Surv(start, stop, event) ~ x0 + x1 + strata(centre), data), and survfit(fit, new)."""
    results = plam.fit(LEFT + "x0 + x1 + strata(centre)", visits())
    assert_allclose(
        [*results.params, *results.bse, results.llf],
        [0.696994835, 0.109139544, 0.103117285, 0.108330986, -317.532119],
        rtol=1e-7,
    )
    curve = results.predict_survival({"x0": [0.5], "x1": [-1], "centre": [1]}, [10, 30, 60])
    assert_allclose(curve.iloc[0], [0.618496868, 0.328743539, 0.173838967], rtol=1e-6)
    assert "0.700" in str(results.summary()) and "name the subject with groups=" in " ".join(
        str(results.summary()).split()
    )


def test_repeated_events_get_the_sandwich_of_coxph():
    """coxph(Surv(start, stop, event) ~ x0 + x1, data, cluster = subject)"""
    results = plam.fit(LEFT + "x0 + x1", visits(repeats=True), groups="subject")
    assert_allclose(results.params, [0.800975379, 0.0783013421], rtol=1e-7)
    assert_allclose(
        results.bse, [0.0741983059, 0.0816636841], rtol=0.03
    )  # room for a correction for the number of groups


def test_cutting_follow_up_into_pieces_changes_nothing():
    whole = visits().groupby("subject").last().assign(start=0).reset_index()
    cuts = 0.3 * whole.stop
    pieces = pd.concat([whole.assign(stop=cuts, event=0), whole.assign(start=cuts * (0.1 + 0.2) / 0.3)])
    one = plam.fit("Surv(stop, event) ~ s(.) - start", whole, groups="subject", criterion="ebic")
    two = plam.fit(LEFT + "s(.)", pieces, groups="subject", criterion="ebic")
    assert one.selected == two.selected == ["x0"] and "Group Var" not in str(two.summary())
    assert_allclose([*one.params, *one.bse], [*two.params, *two.bse], rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"criterion": "ebic"}, {"criterion": "cv"}, {"screen": "ncrs", "refit": False}], ids=str
)
def test_every_route_finds_the_line_and_the_curve(options, tmp_path):
    data = visits(250, effect=lambda d: 0.8 * d.x0 + 0.6 * d.x1**2 - 0.6)
    results = plam.fit(LEFT + "s(.) + strata(centre)", data, groups="subject", n_jobs=1, **options)
    assert set(results.selected[:2]) == {"x0", "x1"} and "x1" in results.nonlinear_terms
    results.save(tmp_path / "model")
    loaded = plam.load(tmp_path / "model")
    assert str(loaded.summary()) == str(results.summary())
    assert_frame_equal(*(fit.predict_survival(data[:4], [9, 40]) for fit in (loaded, results)))
    if not options:
        assert results.cross_validate(2).concordance > 0.7 and results.split_test(2).pvalue["x0"] < 1e-3
        assert loaded.plot_diagnostics().axes and loaded.plot_components().axes


def test_a_trend_that_all_subjects_share_is_not_an_effect():
    data = visits(300, 30, effect=lambda d: 0.4 * (d.index % 6) - 1)
    data = data.assign(start=10 * (data.index % 6), stop=data.stop - data.start + 10 * (data.index % 6))
    data["x0"] += data.start / 10
    assert plam.fit(LEFT + "s(.)", data, groups="subject", n_jobs=1).selected == []
    with pytest.raises(plam.PlamError, match="function of time alone"):
        plam.fit(LEFT + "x0 + I(start >= 20)", data)


@pytest.mark.parametrize("seed", range(3))
def test_repeated_events_leave_a_line_straight_and_show_an_effect_between_subjects(seed):
    frailty, arm = np.random.default_rng(seed + 1).normal(size=(2, 100)).repeat(6, axis=1)
    data = visits(100, seed=seed, effect=lambda d: d.x0 + 0.7 * arm + 0.7 * frailty, repeats=True)
    data = data.assign(arm=100 + arm, age=data.start)
    results = plam.fit(LEFT + "s(.) + strata(centre)", data, groups="subject")
    assert set(results.selected) == {"x0", "arm"} and "x0" in results.linear_terms


def test_the_map_of_a_frailty_keeps_a_constant_and_has_its_transpose():
    rng = np.random.default_rng(0)
    rows = AboutCentre(np.arange(11) % 4, rng.uniform(0.1, 3, 11), 1.0)
    assert_allclose(rows.apply(np.ones(11)), 1)
    assert_allclose(rows.adjoint(np.eye(11)), matrix := rows.apply(np.eye(11)).T, atol=1e-14)
    assert_allclose(rows.adjoint(np.arange(11.0)), matrix @ np.arange(11))


def test_folds_hold_whole_subjects_and_spread_the_events_whatever_the_working_response():
    results = plam.fit(LEFT + "x0", data := visits(repeats=True), groups="subject")
    design = results._training_data.unchanged(results._record, "")
    working = replace(design, response=np.random.default_rng(0).normal(size=len(data)))
    folds = working.folds(5, np.random.default_rng(0))
    assert (data.assign(fold=folds).groupby("subject").fold.nunique() == 1).all()
    assert np.ptp(np.bincount(folds, data.event)) <= 4


@pytest.mark.parametrize("left", ["time=start, time2=stop, event=event", "start, event=event, stop=stop"])
def test_the_arguments_may_be_named(left):
    assert_allclose(*(plam.fit(f"{each} x0", visits(40)).params for each in (f"Surv({left}) ~", LEFT)))


@pytest.mark.parametrize(
    ("left", "words"), [("stop, start, event", "not before the stop"), ("start - 5, stop, event", "negative")]
)
def test_an_interval_that_is_none_is_refused(left, words):
    with pytest.raises(plam.PlamError, match=words):
        plam.fit(f"Surv({left}) ~ x0", visits(40))
