"""The stepwise route against its formula, exhaustive enumeration and a direct optimisation of REML."""

import itertools
from math import comb, log

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import plam
from plam.regression.search import Search
from plam.selection.criteria import refit_complexity


def written_out(problem, sizes, p):
    """The eBIC of a refit, as docs/method.md gives it."""
    n, r = problem.n, problem.n - problem.fixed_count - 1
    columns = problem.matrix[:, problem.columns(np.array(sizes))]
    rss = sm.WLS(problem.response - problem.offset, columns, problem.weights).fit().ssr
    terms = [(size, is_factor) for size, is_factor in zip(sizes, problem.is_factor, strict=True) if size]
    s, m = len(terms), sum(sizes)
    c = sum(size > 1 and not is_factor for size, is_factor in terms)
    cost = s * (log(n) + 2 * log(p)) + 3 * (m - s) + c * (log(n) + 1) + 2 * log(comb(s, c))
    return n * log(rss / n) + (cost * -n / m * log(1 - m / r) if m else 0.0)


@pytest.mark.parametrize(
    "sizes", [[0] * 6, [1, 1, 0, 0, 0, 0], [3, 1, 5, 0, 0, 3], [2, 2, 2, 1, 1, 0]], ids=str
)
def test_the_criterion_is_its_formula(make_case, sizes):
    problem = make_case(weighted=True, factor=True).problem()
    search = Search(problem, refit_complexity(problem, "ebic", True, 1000))
    assert search.evaluate(np.array(sizes)).score == pytest.approx(written_out(problem, sizes, 1000))


@pytest.mark.parametrize("n", [40, 60, 120])
def test_the_search_finds_the_best_of_all_structures(make_case, n):
    case = make_case(n=n)
    problem = case.problem()
    best = min(itertools.product(*[range(6)] * 4, [0]), key=lambda sizes: written_out(problem, sizes, 4))
    results = plam.fit("y ~ age + s(.) - e", case.frame, criterion="ebic", screen=None)
    kinds = [("zero", "linear", "nonlinear")[min(size, 2)] for size in best[:4]]
    assert results.terms.kind[list("abcd")].tolist() == kinds
    assert any(best)


@pytest.mark.parametrize("noise", [0.1, 0.3, 0.6])
def test_a_curve_is_as_smooth_as_restricted_maximum_likelihood_makes_it(make_case, noise):
    case = make_case(n=400)
    y = np.sin(6 * case.frame.a.to_numpy()) + noise * np.random.default_rng(1).normal(size=400)
    Z, D = np.column_stack((np.ones(400), case.blocks[0])), np.pad(case.D[0], (1, 0))

    def solved(log_weight):
        system = Z.T @ Z + np.exp(log_weight) * D
        return system, np.linalg.solve(system, Z.T @ y)

    def reml(log_weight):
        """With σ² profiled out: the constant and the line are unpenalised, and D has rank 4."""
        system, b = solved(log_weight)
        return (400 - 2) * np.log(y @ (y - Z @ b)) + np.linalg.slogdet(system)[1] - 4 * log_weight

    system, b = solved(minimize_scalar(reml, bounds=(-20, 5), method="bounded").x)
    results = plam.fit("y ~ s(a)", pd.DataFrame({"y": y, "a": case.frame.a}), criterion="ebic")
    # The second prior, on the curve's size, weighs about as much as one row in 400.
    assert results.df_model + 1 == pytest.approx(np.trace(np.linalg.solve(system, Z.T @ Z)), abs=0.03)
    assert_allclose(results.fittedvalues, Z @ b, atol=0.02 * noise)
