"""The stack's parts, against literal loops."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

import plam
from plam.families import FAMILIES
from plam.posterior import leave_one_out
from plam.regression import Problem
from plam.regression.problem import Rows
from plam.selection import sampling
from plam.stacking import ridge
from plam.stacking.members import Member, calibrate
from plam.stacking.mixing import stacking_weights
from plam.terms import Terms


def null_problem(y, family="gaussian"):
    ones = np.ones(len(y))
    return Problem.of(Rows(y, ones, 0 * ones, ones[:, None]), Terms((), ()), FAMILIES[family])


@pytest.fixture(scope="module")
def sampled():
    """The model, the shortlist and the draws of a fit with a term and a background."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 90))
    with mock.patch.object(sampling, "held_out", wraps=leave_one_out.held_out) as spy:
        plam.fit(2 * X[:, 0] + X @ rng.normal(0, 0.1, 90) + rng.normal(size=40) / 2, X)
    return spy.call_args.args


def test_a_draws_held_out_moments_are_those_of_its_normal_model_given_the_other_rows(sampled):
    model, shortlist, draws = sampled
    draw = next(draw for draw in draws if draw.terms and draw.ratio_index)
    columns = shortlist.columns[shortlist.coordinates(draw.sizes)]
    # A flat prior on the intercept is the limit of a wide one.
    precision = model.background.apply_precision(draw.ratio_index, np.eye(40)) + 1e-9 / 40
    covariance = (
        np.linalg.inv(precision) + columns.T / model.precisions(draw.variance)[draw.sd_indices] @ columns
    )
    (means,), (variances,) = leave_one_out._given_the_others(model, shortlist, draw)
    for i in range(40):
        rest = np.arange(40) != i
        slopes = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[rest, i])
        assert means[i] == pytest.approx(slopes @ draw.z[rest], abs=1e-3)
        assert variances[i] == pytest.approx(
            draw.variance * (covariance[i, i] - slopes @ covariance[rest, i]), rel=1e-3
        )


@pytest.mark.parametrize("p", [30, 400])
def test_the_ridge_path_solves_its_normal_equations(p):
    rng, n = np.random.default_rng(1), 100
    X, y, fixed, sds = rng.normal(size=(n, p)), rng.normal(size=n), rng.normal(size=(n, 2)), rng.random(p)
    rest = X - fixed @ np.linalg.lstsq(fixed, X, rcond=None)[0]
    slopes, on_fixed = ridge._ridge_path(X, fixed, y[:, None], sds)
    for step in (5, 20):
        penalty = ridge._PENALTIES[step] * np.sum((rest * sds) ** 2) / n
        assert_allclose(
            slopes[:, step], np.linalg.solve(rest.T @ rest + np.diag(penalty / sds**2), y @ rest), atol=1e-9
        )
    assert_allclose(X @ slopes + fixed @ on_fixed, rest @ slopes, atol=1e-9)


@pytest.mark.parametrize("ratio_index", [0, 30])
def test_a_folds_pilots_are_those_of_the_other_rows_alone(ratio_index, sampled):
    background, z = sampled[0].background, np.random.default_rng(0).normal(size=40)
    covariance = np.linalg.inv(background.apply_precision(ratio_index, np.eye(40)) + 1e-9 / 40)
    folds = np.arange(40)[:, None] % 5 == np.arange(5)
    for is_held, pull in zip(folds.T, background.pulls(ratio_index, z, folds).T[1:], strict=True):
        assert_allclose(
            pull[~is_held], np.linalg.solve(covariance[np.ix_(~is_held, ~is_held)], z[~is_held]), atol=1e-4
        )
        assert not pull[is_held].any()


def test_a_score_is_calibrated_by_least_squares_unless_it_points_the_wrong_way():
    rng = np.random.default_rng(2)
    score = rng.normal(size=50)
    y = 1 + 3 * score + rng.normal(size=50)
    coef, factor, _ = calibrate(null_problem(y), score)
    assert_allclose([factor, *coef], np.polyfit(score, y, 1))
    coef, factor, held = calibrate(null_problem(y), -score)
    assert factor == 0
    assert_allclose(held, (y.sum() - y) / 49)


def test_members_that_do_equally_well_share_the_weight_and_a_far_better_one_takes_it():
    rng = np.random.default_rng(3)
    y, (first, second) = rng.normal(size=2000), rng.normal(size=(2, 2000))

    def weights(*errors):
        return stacking_weights(null_problem(y), [Member(y, y + error, np.zeros(1)) for error in errors])

    assert_allclose(weights(first, second), 0.5, atol=0.03)
    assert_allclose(weights(first / 100, second), [1, 0], atol=1e-6)
