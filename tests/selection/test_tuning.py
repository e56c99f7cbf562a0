"""The second stage as a whole: its limits, its criterion and its moves."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import plam
from plam.penalised import solver
from plam.regression import fit_irls
from plam.regression.complexity import TermStates
from plam.regression.moves import Neighbourhood
from plam.selection.criteria import penalised_complexity, refit_complexity

FORMULA = "y ~ age + s(.)"


@pytest.mark.parametrize("penalty", ["adaptive_lasso", "scad", "mcp"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "huber"])
def test_without_a_penalty_the_fit_is_that_of_statsmodels(make_case, family, weighted, penalty):
    case = make_case(family, weighted, factor=True, n=300)
    ours = plam.fit(
        FORMULA, case.frame, screen=None, lambdas=(0, 0), refit=False, penalty=penalty, **case.options
    )
    if family == "huber":
        root = np.sqrt(case.weights)
        robust = sm.RLM((case.y - case.offset) * root, case.Z * root[:, None])
        reference = case.offset + case.Z @ robust.fit(conv="coefs", tol=1e-12, maxiter=500).params
    else:
        kind = getattr(sm.families, family.title())()
        model = sm.GLM(case.y, case.Z, kind, offset=case.offset, var_weights=case.weights)
        reference = model.fit(tol=1e-12).fittedvalues
    assert ours.converged
    # Both sides iterate to a tolerance, except in the Gaussian family.
    assert_allclose(ours.fittedvalues, reference, atol=1e-8 if family == "gaussian" else 1e-6)
    assert ours.df_resid == pytest.approx(300 - case.Z.shape[1])


def test_the_published_estimator_minimises_the_papers_ebic(make_case):
    case = make_case()
    results = plam.fit("y ~ s(.)", case.frame, screen="ncrs", keep=4, refit=False)
    n, K, d = case.n, 6, 4
    d1, d2 = len(results.nonlinear_terms), len(results.linear_terms)
    ebic = (
        np.log(np.mean(results.resid**2))
        + d1 * np.log(n / K) / (n / K)
        + d2 * np.log(n) / n
        + (d1 * K + d2) / n * np.log(d)
    )
    path = results._record.model.estimate.path
    assert d1 and d2
    # The path is solved more roughly than the estimate.
    assert path.scores[path.best] / n == pytest.approx(ebic, abs=1e-4)
    assert path.scores[path.best] == pytest.approx(np.nanmin(path.scores))


@pytest.mark.parametrize(
    "options",
    [{}, {"penalty": "scad"}, {"penalty": "mcp"}, {"criterion": "cv"}, {"detect_linear": False}],
    ids=str,
)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_chosen_lambdas_reproduce_the_fit(make_case, family, options):
    case = make_case(family, weighted=True, factor=True)
    tuned = plam.fit(FORMULA, case.frame, refit=False, **case.options, **options)
    fixed = plam.fit(FORMULA, case.frame, refit=False, lambdas=tuned.lambdas, **case.options, **options)
    assert tuned.selected and fixed.selected == tuned.selected
    assert_allclose(fixed.fittedvalues, tuned.fittedvalues, atol=1e-8)


@pytest.mark.parametrize("penalty", ["scad", "mcp"])
def test_concave_penalties_leave_large_effects_unshrunk(penalty):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 8))
    y = 3 * X[:, 0] - 2 * X[:, 1] + 0.5 * rng.normal(size=200)
    results = plam.fit(y, X, screen=None, penalty=penalty, lambdas=(0.25, 0.25), refit=False)
    assert sorted(results.selected) == sorted(results.linear_terms) == [0, 1]
    assert_allclose(results.fittedvalues, sm.OLS(y, sm.add_constant(X[:, :2])).fit().fittedvalues, atol=1e-6)


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("criterion", ["ebic", "cv"])
def test_without_detect_linear_every_selected_term_is_a_curve(make_case, criterion, refit):
    results = plam.fit(FORMULA, make_case().frame, detect_linear=False, criterion=criterion, refit=refit)
    assert {"a", "b"} <= set(results.nonlinear_terms) and not set(results.linear_terms) - {"age"}


def moves(problem, sizes):
    choices = TermStates.of(problem, detect_linear=True)
    for entry in np.flatnonzero(choices.allowed):
        moved = sizes.copy()
        moved[choices.term[entry]] = choices.size[entry]
        yield entry, moved


SIZES = np.array([3, 1, 5, 0, 0, 3])


def test_each_moves_predicted_change_is_that_of_a_refit(make_case):
    problem = make_case(weighted=True, factor=True).problem()

    def misfit(sizes):
        columns = problem.matrix[:, problem.columns(sizes)]
        return -2 * sm.WLS(problem.response - problem.offset, columns, problem.weights).fit().llf

    changes = Neighbourhood(problem, SIZES, fit_irls(problem, SIZES)).changes()
    for entry, moved in moves(problem, SIZES):
        assert changes[entry] == pytest.approx(misfit(moved) - misfit(SIZES), abs=1e-7)


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("criterion", ["ebic", "bic", "gcv"])
def test_each_moves_charge_is_that_of_its_structure(make_case, criterion, refit):
    problem = make_case(factor=True).problem()
    charge = (
        refit_complexity(problem, criterion, True, 1000)
        if refit
        else penalised_complexity(problem, criterion, True)
    )
    after = charge.after_each_move(SIZES)
    for entry, moved in moves(problem, SIZES):
        assert after[entry] == pytest.approx(charge.of(moved))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_running_out_of_sweeps_warns(make_case, monkeypatch, family):
    monkeypatch.setattr(solver, "MAX_SWEEPS", 1)
    with pytest.warns(plam.ConvergenceWarning, match="did not converge"):
        results = plam.fit(
            FORMULA, make_case(family).frame, family=family, penalty="mcp", lambdas=(0.01, 0.001), refit=False
        )
    assert not results.converged
