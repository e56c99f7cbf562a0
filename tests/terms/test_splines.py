"""A term's coordinates, against numerical integration and differentiation."""

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson

from plam.terms.factor import factor_basis
from plam.terms.spline_learning import spline_basis

RNG = np.random.default_rng(0)
PLAIN = {"uniform": RNG.uniform(3, 8, 150), "normal": RNG.normal(size=150)}
COLUMNS = PLAIN | {
    "lognormal": np.exp(2 * RNG.normal(size=150)),
    "mostly zero": np.r_[np.zeros(135), RNG.normal(size=15)],
    "genotype": RNG.binomial(2, 0.3, 150).astype(float),
    "binary": RNG.binomial(1, 0.3, 150).astype(float),
}


def unexplained(columns, target):
    return target - columns @ np.linalg.lstsq(columns, target, rcond=None)[0]


@pytest.mark.parametrize("k", [4, 6, 10])
@pytest.mark.parametrize("name", PLAIN)
def test_a_is_the_identity_and_d_is_diagonal(name, k):
    x = PLAIN[name]
    basis, _ = spline_basis(x, k)
    unit = np.linspace(0, 1, 20001)
    values = basis.matrix(x.min() + unit * np.ptp(x))
    bends = np.gradient(np.gradient(values, unit, axis=0, edge_order=2), unit, axis=0, edge_order=2)
    A, D = (simpson(f[:, :, None] * f[:, None], x=unit, axis=0) for f in (values, bends))
    assert_allclose(A, np.eye(k - 1), atol=1e-9)
    # Second differences are inexact at the knots and the ends.
    scale = np.sqrt(basis.roughness + 1)
    assert_allclose((D - np.diag(basis.roughness)) / np.outer(scale, scale), 0, atol=1e-4)
    assert basis.roughness[0] == 0 and (np.diff(basis.roughness) > 0).all()


@pytest.mark.parametrize("k", [4, 6, 10])
def test_the_coordinates_span_cubic_splines_with_knots_at_quantiles(k):
    x = PLAIN["normal"]
    reference = patsy.bs(x, df=k, include_intercept=True)
    ours = spline_basis(x, k)[1]
    assert ours.shape == (150, k - 1)
    assert_allclose(unexplained(ours, reference - reference.mean(axis=0)), 0, atol=1e-10)


@pytest.mark.parametrize("name", COLUMNS)
def test_coordinates_are_centred_and_the_first_is_the_line(name):
    x = COLUMNS[name]
    basis, matrix = spline_basis(x, 6)
    assert_allclose(basis.matrix(x), matrix, atol=1e-12)
    assert_allclose(matrix.mean(axis=0), 0, atol=1e-12)
    assert_allclose(matrix[:, 0] / matrix[:, 0].std(), (x - x.mean()) / x.std(), atol=1e-10)


@pytest.mark.parametrize("name", COLUMNS)
def test_the_derivative_is_the_difference_quotient(name):
    x = COLUMNS[name]
    basis, _ = spline_basis(x, 6)
    at, step = np.linspace(x.min() - 1, x.max() + 1, 41), 1e-6
    quotient = (basis.matrix(at + step) - basis.matrix(at - step)) / (2 * step)
    assert_allclose(basis.derivative(at), quotient, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", COLUMNS)
def test_beyond_the_range_each_coordinate_follows_its_tangent(name):
    x = COLUMNS[name]
    basis, _ = spline_basis(x, 6)
    for end, outward in ((x.min(), -1), (x.max(), 1)):
        inner, edge, far = basis.matrix(end + outward * np.array([-1e-7, 0, 50]))
        assert_allclose(far, edge + 50 * (edge - inner) / 1e-7, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("distinct", [2, 3, 4, 5, 6])
def test_few_distinct_values_give_as_many_coordinates_as_they_can_bear(distinct):
    x = np.arange(60.0) % distinct
    matrix = spline_basis(x, 10)[1]
    assert matrix.shape[1] == np.linalg.matrix_rank(matrix) == distinct - 1


def test_one_far_value_leaves_the_basis_able_to_follow_the_rest():
    x = np.r_[1e6, np.linspace(0.5, 1.5, 99)]
    matrix = np.c_[np.ones(100), spline_basis(x, 6)[1]]
    assert unexplained(matrix, np.r_[0, (x[1:] - 1) ** 2]).std() < 0.05 * np.std((x[1:] - 1) ** 2)


def test_a_factors_norm_is_the_spread_of_its_level_effects():
    codes = np.repeat([0.0, 1, 2, 3], [1, 5, 20, 40])
    basis, matrix = factor_basis(codes)
    b = np.array([0.3, -1.0, 2.0])
    assert_allclose(matrix.mean(axis=0), 0, atol=1e-14)
    assert_allclose(np.std(basis.matrix(np.arange(4.0)) @ b), np.linalg.norm(b))
    assert not basis.matrix(np.array([-1.0])).any()
