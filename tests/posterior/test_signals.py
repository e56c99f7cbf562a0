"""Probabilities, signals and the averaged predictor, as a user meets them."""

import re
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse
from scipy.special import expit

import plam
from plam.posterior import chain
from plam.sklearn import PLAMClassifier, PLAMRegressor

ALL = "y ~ s(.)"


def columns(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x"), rng


@pytest.fixture(scope="module")
def twins():
    """A curve with a near-copy, a line with an exact one, and a factor."""
    data, rng = columns(200, 150)
    data["near"], data["copy"] = data.x0 + 0.005 * rng.normal(size=200), 5 - 2 * data.x1
    data["g"] = rng.choice(list("abc"), 200)
    return data.assign(y=2 * np.sin(1.5 * data.x0) + data.x1 + 1.5 * (data.g == "b") + rng.normal(size=200))


def diffuse(seed):
    """Every column has a tiny effect, through three common factors. Training rows, then fresh ones."""
    data, rng = columns(1080, 400, seed)
    factors = rng.normal(size=(1080, 3))
    data += 0.5 * factors @ rng.normal(size=(3, 400))
    data["y"] = factors.sum(axis=1) + 0.5 * rng.normal(size=1080)
    return data[:80], data[80:]


@pytest.fixture(scope="module")
def dense():
    return diffuse(1)


def test_near_and_exact_copies_form_one_signal_each(twins):
    results = plam.fit(ALL, twins)
    sure, probabilities = results.signals.query("probability >= 0.9"), results.probabilities
    assert sorted(map(sorted, sure.members)) == [["copy", "x1"], ["g"], ["near", "x0"]]
    assert list(sure.index) == [members[0] for members in sure.members]
    assert set(results.selected) == set(sure.index)
    assert [sure.nonlinear[label] > 0.5 for label in results.selected] == [
        label in ("x0", "near") for label in results.selected
    ]
    assert_allclose(probabilities.included[["x1", "copy"]], 0.5, atol=0.02)
    assert probabilities.included[["x0", "near"]].between(0.2, 0.8).all()
    assert_allclose(probabilities.included, probabilities.linear + probabilities.nonlinear)
    assert (probabilities.included.diff().dropna() <= 1e-12).all()


def test_sets_reach_past_the_screen_and_a_chosen_cut_binds_only_the_short_model(twins):
    results = plam.fit(ALL, twins, screen="sis", keep=1)
    assert {"x0", "near", "x1", "copy", "g"} <= set(results.signals.members.sum())
    assert results.selected == results.screening.selected
    assert "the screen did not keep them" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize("family", ["huber", "binomial", "poisson"])
def test_every_family_finds_its_signals_beside_ordinary_terms_weights_and_an_offset(family):
    data, rng = columns(400, 100, 2)
    data["age"], data["w"], data["o"] = rng.normal(size=400), rng.integers(1, 4, 400), rng.normal(0, 0.5, 400)
    data["x2"] += 2 * data.age  # it acts only through age
    eta = 0.8 * data.x0 + 1.2 * np.cos(1.5 * data.x1) + 0.5 * data.age + data.o
    data["y"] = {
        "huber": eta + 0.5 * rng.standard_t(2, 400) / np.sqrt(data.w),
        "binomial": rng.binomial(data.w, expit(eta)) / data.w,
        "poisson": rng.poisson(np.exp(eta)),
    }[family]
    weights = None if family == "poisson" else "w"
    results = plam.fit("y ~ age + s(.)", data, family=family, weights=weights, offset="o")
    assert results.signals.query("probability > 0.5").nonlinear.round().to_dict() == {"x0": 0, "x1": 1}
    averaged = results.predict(data, "linear", average=True)
    assert_allclose(averaged, results.predict(which="linear", average=True), atol=2e-3)
    assert np.mean((averaged - eta) ** 2) < 0.05 * eta.var()


def test_forced_terms_and_the_kinds_on_offer_are_honoured(twins):
    forced = plam.fit("y ~ s(x9, force=True) + . - near", twins)
    assert forced.probabilities.included["x9"] == 1 and "x9" in forced.selected
    assert not forced.probabilities.nonlinear.drop("x9").any()
    assert plam.fit(ALL, twins, detect_linear=False).probabilities.linear.drop("g").max() == 0


def test_the_result_depends_on_the_seed_alone_and_not_on_threads_or_the_container():
    X, rng = columns(60, 20_000, 3)
    X = X.to_numpy()
    y = X[:, 0] + X[:, 19_000] ** 2 + 0.5 * rng.normal(size=60)
    one, two, lazy = (
        plam.fit(y, X, n_jobs=1),
        plam.fit(y, X, n_jobs=2),
        plam.fit(y, da.from_array(X, (30, 7000))),
    )
    assert_frame_equal(one.probabilities, two.probabilities, check_exact=True)
    assert one.predict(X, average=True).equals(two.predict(X, average=True))
    assert set(lazy.selected) == set(one.selected) == {0, 19_000}
    for other in (da.from_array(X, (30, 7000)), sparse.csr_matrix(X), pd.DataFrame(X).iloc[:, ::-1]):
        assert_allclose(one.predict(other, average=True), one.predict(X, average=True), atol=1e-9)


def test_diffuse_signal_is_named_and_the_average_predicts_it_with_honest_intervals(dense):
    training, fresh = dense
    results = plam.fit(ALL, training)
    assert "diffuse" in str(results.summary()) and "average=True" in str(results.summary())
    frame = results.get_prediction(fresh, average=True).summary_frame()
    error, short = (
        np.mean((predicted - fresh.y) ** 2) for predicted in (frame["mean"], results.predict(fresh))
    )
    assert error < short < 0.45  # the noise alone gives 0.25
    assert 0.9 < fresh.y.between(frame.obs_ci_lower, frame.obs_ci_upper).mean() < 0.995


@pytest.mark.filterwarnings("ignore::plam.DataWarning")
def test_a_curve_with_a_far_value_is_found_beside_a_background(dense):
    data = dense[0].assign(bent=np.r_[500, np.linspace(-2, 2, 79)])
    results = plam.fit(ALL, data.assign(y=data.y + 3 * np.minimum(data.bent**2, 4)))
    assert results.signals.nonlinear["bent"] > 0.9
    with warnings.catch_warnings():
        warnings.simplefilter("error", plam.ExtrapolationWarning)  # a training row is never beyond the range
        for extrapolate in ("linear", "raise"):
            again = results.predict(data, average=True, extrapolate=extrapolate)
            assert_allclose(again, results.predict(average=True), atol=1e-6)
    with pytest.raises(plam.PlamError, match="bent"):
        results.predict(data.assign(bent=501.0), average=True, extrapolate="raise")


def test_an_outlier_at_an_isolated_value_does_not_carry_the_average():
    data, rng = columns(500, 5)
    data["y"] = data.x0**2 + rng.normal(size=500)
    data.loc[0, ["x0", "y"]] = 6.0, -60.0
    assert plam.fit(ALL, data).predict(data[:1], average=True).item() > 0


def test_a_sparse_truth_is_not_called_diffuse(twins):
    assert "diffuse" not in str(plam.fit(ALL, twins).summary())


def test_averaged_class_probabilities_are_calibrated():
    """With 80 rows, one fit's excess has an sd of 0.02, so the mean of several is judged."""
    excesses = []
    for seed in range(1, 5):
        training, fresh = (part.assign(y=part.y > 0) for part in diffuse(seed))
        model, new = (
            PLAMClassifier(average=True).fit(training.drop(columns="y"), training.y),
            fresh.drop(columns="y"),
        )
        probability = model.predict_proba(new)[:, 1]
        assert_allclose(expit(model.decision_function(new)), probability)
        right = np.mean((probability > 0.5) == fresh.y)
        assert right > 0.8
        excesses.append(np.maximum(probability, 1 - probability).mean() - right)
    assert abs(np.mean(excesses)) < 0.045


def test_cross_validation_of_the_average_is_that_of_a_loop(dense):
    data, folds = dense[0].iloc[:40, -60:].copy(), np.arange(40) % 2
    data.iloc[[0, 5], 3] = np.nan
    expected = [
        plam.fit(ALL, data[folds != f], missing="impute").predict(data[folds == f], average=True)
        for f in (0, 1)
    ]
    validation = plam.fit(ALL, data, missing="impute").cross_validate(folds, average=True)
    assert_allclose(validation.predictions, pd.concat(expected).sort_index(), atol=1e-9)


def test_one_leave_one_out_run_serves_both_predictors_and_is_saved(twins, tmp_path):
    results = plam.fit("y ~ s(x0) + s(x1) + s(g)", twins[:25], n_jobs=1)
    averaged = results.loocv(average=True)
    results.save(tmp_path / "model")
    loaded = plam.load(tmp_path / "model")
    assert loaded.loocv(average=True).mse == averaged.mse != loaded.loocv().mse
    assert re.search(rf"average=True\) +{averaged.mse:#.4g}", str(loaded.summary()))
    assert_frame_equal(loaded.signals, results.signals)
    assert_frame_equal(
        *(fit.get_prediction(twins, average=True).summary_frame() for fit in (loaded, results))
    )


def test_the_average_reads_every_column_with_care(dense):
    training, fresh = dense[0], dense[1][:5].copy()
    results = plam.fit(ALL, training)
    with pytest.raises(plam.PlamError, match=r"average=True.*x399|x399.*average=True"):
        results.predict(fresh.drop(columns="x399"), average=True)
    with pytest.raises(plam.PlamError, match="x398"):
        results.predict(fresh.assign(x398=list("abcde")), average=True)
    with pytest.raises(plam.PlamError, match="'x397' holds"):
        results.predict(training.assign(x397=99.0), average=True, extrapolate="raise")
    far, end = (
        results.predict(training.assign(x397=x), average=True, extrapolate="constant")
        for x in (99.0, training.x397.max())
    )
    assert_allclose(far, end)
    fresh.iloc[2, 7] = np.nan
    assert results.predict(fresh, average=True).isna().tolist() == [False, False, True, False, False]


def test_what_needs_the_posterior_says_so(twins):
    searched = plam.fit(ALL, twins, criterion="ebic")
    for ask in (
        lambda: searched.signals,
        lambda: searched.predict(average=True),
        lambda: searched.cross_validate(average=True),
        searched.plot_signals,
        lambda: PLAMRegressor(criterion="ebic", average=True).fit(twins.drop(columns="y"), twins.y),
    ):
        with pytest.raises(plam.PlamError, match="needs the posterior"):
            ask()
    with pytest.raises(plam.PlamError, match="refit=False"):
        plam.fit(ALL, twins, criterion="posterior", refit=False)


def test_sampling_that_has_not_settled_draws_a_warning(twins, monkeypatch):
    monkeypatch.setattr(chain, "sampling_errors", lambda estimates: (0.02, 0.2))
    monkeypatch.setattr(chain, "MOST_SWEEPS", 64)
    with pytest.warns(plam.ConvergenceWarning, match="not settled"):
        assert "not settled" in str(plam.fit(ALL, twins).summary())


def test_the_sampling_error_of_a_sticky_chain_is_large():
    flips = np.random.default_rng(0).integers(0, 2, (4, 400, 1))
    assert chain.sampling_errors(flips)[0] == pytest.approx(0.5 / 40, rel=0.4)
    assert chain.sampling_errors(np.sort(flips, axis=1))[0] > chain.SETTLED_ERROR


def test_the_plot_shows_each_signal_and_its_members(twins):
    labels = [label.get_text() for label in plam.fit(ALL, twins).plot_signals().axes[0].get_yticklabels()]
    assert {"x1 or 1 more", "x1", "copy", "g", "near", "x0"} <= set(labels)
