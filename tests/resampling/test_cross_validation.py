from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.metrics import brier_score_loss, log_loss
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    PredefinedSplit,
    ShuffleSplit,
    StratifiedKFold,
    cross_val_predict,
    cross_val_score,
)
from statsmodels.genmod.families import Poisson

import plam
from plam import simulate


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(40, 2)), columns=["a", "b"], index=rng.permutation(40) + 100)
    return data.assign(y=data.a - data.b + rng.normal(size=40), site=np.tile(list("pqrs"), 10))


def test_leave_one_out_of_least_squares_is_the_press_statistic(frame):
    press = smf.ols("y ~ a + b", frame).fit().get_influence().resid_press
    ours = plam.fit("y ~ a + b", frame).loocv()
    assert_allclose(ours.predictions, frame.y - press)
    assert ours.predictions.index.equals(frame.index)
    assert ours.mse == pytest.approx(np.mean(press**2))
    assert ours.relative_error == pytest.approx(np.mean(press**2) / frame.y.var(ddof=0))
    assert "\n" not in repr(ours) and len(repr(ours)) < 80


def test_each_fold_is_a_fresh_fit_without_its_rows():
    data = simulate.example4(n=90, p=40).data
    data.iloc[::7, 1] = np.nan
    data["z"], labels = np.random.default_rng(1).normal(size=90), np.arange(90) % 3
    formula = "y ~ center(z) + s(.)"
    ours = plam.fit(formula, data, missing="impute").cross_validate(labels)
    for label in range(3):
        by_hand = plam.fit(formula, data[labels != label], missing="impute").predict(data[labels == label])
        assert_allclose(ours.predictions[labels == label], by_hand, atol=1e-8)


def test_nothing_leaks_on_pure_noise():
    results = plam.fit(
        "y ~ s(.)", simulate.example1(n=40, p=500, c=0).data, screen="sis", keep=4, criterion="gcv"
    )
    assert results.loocv(reselect=False).relative_error < 0.8
    assert results.loocv(n_jobs=1).relative_error > 1


def test_weights_and_offsets_reach_the_folds_and_the_error(frame):
    rng = np.random.default_rng(2)
    frame = frame.assign(w=rng.uniform(1, 3, 40), o=rng.normal(size=40) / 3)
    frame["y"] = rng.poisson(np.exp(1 + frame.o + frame.a / 2))
    ours = plam.fit("y ~ a", frame, family="poisson", weights="w", offset="o").cross_validate(frame.site)
    expected = pd.Series(np.nan, frame.index)
    for site, held in frame.groupby("site"):
        rest = frame[frame.site != site]
        reference = smf.glm("y ~ a", rest, family=Poisson(), var_weights=rest.w, offset=rest.o).fit()
        expected[held.index] = reference.predict(held, offset=held.o)
    assert_allclose(ours.predictions, expected, rtol=1e-6)
    assert ours.mse == pytest.approx(np.average((frame.y - expected) ** 2, weights=frame.w))
    assert ours.deviance == pytest.approx(Poisson().deviance(frame.y, expected, frame.w) / frame.w.sum())


def test_two_classes_give_the_brier_score_and_twice_the_log_loss(frame):
    frame["y"] = frame.y > 0
    ours = plam.fit("y ~ a", frame, family="binomial").cross_validate(StratifiedKFold(4))
    assert ours.mse == pytest.approx(brier_score_loss(frame.y, ours.predictions))
    assert ours.deviance == pytest.approx(2 * log_loss(frame.y, ours.predictions))


def test_numbered_folds_share_out_rare_events(frame):
    frame["y"] = np.arange(40) < 4
    results = plam.fit("y ~ 1", frame, family="binomial")
    for seed in range(5):
        assert_allclose(results.cross_validate(4, random_state=seed).predictions, 0.1)


def test_numbered_folds_follow_the_seed(frame):
    results = plam.fit("y ~ a", frame)
    first, again, other = (results.cross_validate(4, random_state=seed).mse for seed in (1, 1, 2))
    assert first == again != other


def test_a_splitter_gives_what_scikit_learn_gets(frame):
    splitter = KFold(4, shuffle=True, random_state=0)
    expected = cross_val_predict(LinearRegression(), frame[["a", "b"]], frame.y, cv=splitter)
    assert_allclose(plam.fit("y ~ a + b", frame).cross_validate(splitter).predictions, expected)


def test_overlapping_test_sets_all_count_and_rows_never_held_out_are_nan(frame):
    splitter = ShuffleSplit(4, test_size=10, train_size=20, random_state=0)
    ours = plam.fit("y ~ a", frame).cross_validate(splitter)
    scores = cross_val_score(
        LinearRegression(), frame[["a"]], frame.y, cv=splitter, scoring="neg_mean_squared_error"
    )
    assert ours.mse == pytest.approx(-scores.mean())
    held_out = np.concatenate([test for _, test in splitter.split(frame)])
    assert_array_equal(ours.predictions.notna(), np.isin(np.arange(40), held_out))


@pytest.mark.parametrize(
    "labels",
    [
        lambda frame: frame.site,
        lambda frame: frame.site.sort_index(),
        lambda frame: frame.site.tolist(),
        lambda frame: frame.site.astype("category").array,
        lambda frame: frame.site.where(frame.a.notna()),
        lambda frame: frame.dropna().site.to_numpy(),
    ],
)
@pytest.mark.filterwarnings("ignore:.*rows dropped")
def test_fold_labels_follow_their_rows_when_some_are_dropped(frame, labels):
    frame.iloc[[2, 39], 0] = np.nan
    clean = frame.dropna()
    expected = cross_val_predict(
        LinearRegression(), clean[["a"]], clean.y, groups=clean.site, cv=GroupKFold(4)
    )
    assert_allclose(plam.fit("y ~ a", frame).cross_validate(labels(frame)).predictions, expected)


@pytest.mark.filterwarnings("ignore:.*rows dropped")
def test_a_column_of_labels_works_under_a_repeated_index(frame):
    frame.iloc[2, 0] = np.nan
    repeated = frame.set_axis([7] * 40)
    expected = plam.fit("y ~ a", frame).cross_validate(frame.site).mse
    assert plam.fit("y ~ a", repeated).cross_validate(repeated.site).mse == expected


def test_a_level_met_only_in_held_out_rows_gets_the_training_average(frame):
    ours = plam.fit("y ~ site", frame).cross_validate(frame.site)
    assert_allclose(ours.predictions, [frame.y[frame.site != site].mean() for site in frame.site])


class Leaky:
    def split(self, X, y):
        yield np.arange(30), np.arange(20, 40)


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (1, "2 or more"),
        (2.5, "whole number"),
        (41, "more than the 40 rows"),
        ("site", r"folds=data\[name\]"),
        (None, "not a number of folds"),
        ([0, 1] * 21, "42 labels"),
        ([0] * 40, "same label"),
        ([0, 1, None, 1] * 10, "no label for row"),
        ([0] * 38 + [1] * 2, "on 2 of the 40 rows"),
        (pd.Series([0, 1] * 20), "lacks rows"),
        (GroupKFold(2), "group labels"),
        (PredefinedSplit([0, 1] * 25), "40 rows in use"),
        (Leaky(), "also holds out"),
    ],
)
def test_unusable_folds_are_refused(frame, folds, message):
    with pytest.raises(plam.PlamError, match=message):
        plam.fit("y ~ a", frame).cross_validate(folds)


def test_a_training_part_with_one_class_is_refused(frame):
    frame["y"] = frame.site == "q"
    with pytest.raises(plam.PlamError, match="'y' has one value or class only"):
        plam.fit("y ~ a", frame, family="binomial").cross_validate(frame.site)


def test_folds_that_fail_to_converge_are_named_with_one_warning(frame, monkeypatch):
    results, select_model = plam.fit("y ~ s(a)", frame), plam.fitting.preparation.select_model

    def fail_on_few_rows(*args):
        found = select_model(*args)
        return replace(found, estimate=replace(found.estimate, converged=found.problem.n > 30))

    monkeypatch.setattr(plam.fitting.preparation, "select_model", fail_on_few_rows)
    with pytest.warns(plam.PlamWarning, match="2 of 3 folds") as caught:
        validation = results.cross_validate(["big"] * 18 + ["small"] * 4 + ["large"] * 18, n_jobs=1)
    assert len(caught) == 1 and validation.unconverged == ("big", "large")
    with pytest.warns(plam.PlamWarning, match="3 of 3 subsamples"):
        assert results.stability(subsamples=3, n_jobs=1).attrs["unconverged"] == 3
    with pytest.warns(plam.PlamWarning, match="2 of 2 splits"):
        assert results.split_test(splits=2, n_jobs=1).attrs["unconverged"] == 2
