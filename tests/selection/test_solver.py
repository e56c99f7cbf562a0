"""The exact solver against cvxpy and the paper's iteration, in the plain B-spline basis."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from plam.penalised.objective import PenalisedObjective, structure
from plam.penalised.path import EXACT
from plam.penalised.penalties import PENALTIES, Penalty
from plam.penalised.proximal import shrink

# An interior-point solution is accurate to about the square root of its duality gap.
CVXPY = 2e-4


def solve(case, lambdas, slope=None, ridge=0.0):
    """Our fit under uneven weights, its structure, and the weights."""
    problem = case.problem()
    weights = np.random.default_rng(0).uniform(0.7, 1.4, (2, len(case.parts)))
    solver = PenalisedObjective(problem)
    fit = solver.solve(Penalty(weights, slope, ridge), lambdas, solver.null, EXACT)
    assert fit.converged
    return fit, structure(problem, fit.coef), weights


@pytest.mark.parametrize(
    ("t1", "t2", "t3", "nonzero"),
    [
        (0, 0, 0, 5),
        (0.5, 0, 0, 5),
        (0, 0.02, 0, 5),
        (0.4, 0.03, 2, 5),
        (0.3, 1, 0, 1),
        (1.2, 1, 0, 0),
        (9, 0, 0, 0),
    ],
)
def test_the_proximal_map_agrees_with_cvxpy(t1, t2, t3, nonzero):
    cp = pytest.importorskip("cvxpy")
    v, roughness = np.array([1.0, -2.0, 0.5, 1.5, -0.7]), np.array([0, 500.0, 4e3, 2e4, 1e5])
    b = cp.Variable(5)
    penalty = t1 * cp.norm(b) + t2 * cp.norm(cp.multiply(roughness**0.5, b)) + t3 / 2 * cp.sum_squares(b)
    cp.Problem(cp.Minimize(cp.sum_squares(b - v) / 2 + penalty)).solve(cp.CLARABEL)
    shrink(v, roughness, 0, 5, float(t1), float(t2), float(t3))
    assert_allclose(v, b.value, atol=CVXPY)
    assert np.count_nonzero(v) == nonzero


@pytest.mark.parametrize("lambdas", [(0.002, 1e-5), (0.05, 0.002), (0.1, 0.0), (0.0, 0.003)])
@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"weighted": True, "factor": True},
        {"collinear": True},
        {"family": "binomial"},
        {"family": "poisson", "weighted": True, "factor": True},
    ],
    ids=str,
)
def test_the_solver_agrees_with_cvxpy(make_case, kind, lambdas):
    case = make_case(**kind)
    fit, _, weights = solve(case, lambdas)
    assert_allclose(fit.eta, case.by_cvxpy(weights * np.c_[list(lambdas)]), atol=CVXPY)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_ridge_agrees_with_cvxpy(make_case, family):
    case = make_case(family, factor=True)
    fit, _, weights = solve(case, (0.03, 0.001), ridge=12.0)
    reference = case.by_cvxpy(weights * [[0.03], [0.001]], 12 * 0.03 * weights[0] ** 2)
    assert_allclose(fit.eta, reference, atol=CVXPY)


def test_zeros_and_straight_lines_are_exact(make_case):
    case = make_case()
    fit, sizes, _ = solve(case, (0.08, 0.003))
    size, bend = case.norms(case.coefficients(fit.eta))
    assert list(sizes[[0, 1, 3, 4]]) == [5, 1, 0, 0]
    assert bend[1] < 1e-9 < size[1] and size[3:].max() < 1e-12


@pytest.mark.parametrize("collinear", [False, True])
@pytest.mark.parametrize("lambdas", [(0.002, 1e-5), (0.08, 0.003)])
def test_the_objective_is_no_higher_than_by_the_papers_iteration(make_case, lambdas, collinear):
    case = make_case(collinear=collinear)
    fit, _, weights = solve(case, lambdas)
    thresholds = weights * np.c_[list(lambdas)]
    ours = case.objective(case.coefficients(fit.eta), thresholds)
    theirs = case.objective(case.by_lqa(thresholds, 300), thresholds)
    assert ours - 1e-10 <= theirs < 1.001 * ours


SLOPES = {
    "scad": lambda t, lam: np.where(t <= lam, lam, np.maximum(3.7 * lam - t, 0) / 2.7),
    "mcp": lambda t, lam: lam * np.maximum(1 - t / (3 * lam), 0),
}


@pytest.mark.parametrize("lambdas", [(0.05, 0.002), (0.2, 0.002)])
@pytest.mark.parametrize("name", SLOPES)
def test_a_concave_fit_minimises_its_own_tangent(make_case, name, lambdas):
    case = make_case()
    fit, _, weights = solve(case, lambdas, PENALTIES[name])
    slopes = SLOPES[name](weights * case.norms(case.coefficients(fit.eta)), np.c_[list(lambdas)])
    assert_allclose(fit.eta, case.by_cvxpy(weights * slopes), atol=CVXPY)


def test_a_tall_problem_keeps_its_solution_when_compressed(make_case):
    problem = make_case(weighted=True, factor=True, n=800).problem()
    square = problem.compressed()
    assert len(square.matrix) < 40
    whole, short = (
        solver.solve(Penalty(np.ones((2, 6))), (0.05, 0.002), solver.null, EXACT)
        for solver in (PenalisedObjective(problem), PenalisedObjective(square))
    )
    assert_allclose(short.coef, whole.coef, atol=1e-8)
    assert square.neg2_profile_loglik(short.eta) == pytest.approx(problem.neg2_profile_loglik(whole.eta))
