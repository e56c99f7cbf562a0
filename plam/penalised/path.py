"""The initial group lasso, and the walk over the grid of (λ1, λ2)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.penalised.objective import PenalisedObjective, structure
from plam.penalised.penalties import Penalty, plain_weights, term_norms
from plam.regression import Fit
from plam.runtime.progress import track

# The KKT gap along a path, and for the estimate that is returned, as shares of the response's spread.
ROUGH, EXACT = 1e-4, 1e-10

# Values of λ1 and λ2. A step in λ1 seldom admits more than a few terms, and λ2 decides less.
_FIRST_COUNT, _SECOND_COUNT = 20, 8
# λ0 falls by this factor, down to 10⁻⁵ of its largest value, until GCV has not improved for this many steps
# or the fit spends this share of the degrees of freedom, beyond which GCV favours interpolation.
_INITIAL_STEP, _INITIAL_STEPS, _INITIAL_PATIENCE, _INITIAL_DF_SHARE = 0.7, 32, 3, 0.8
# A path is left once its criterion is this far above its best: the models beyond only grow.
_HOPELESS = 100.0


@dataclass(frozen=True)
class Path:
    """The grid that was searched. Along a row λ1 falls; from row to row curves get cheaper.

    Attributes
    ----------
    criterion
        "ebic", "bic", "gcv" or "cv"; or "projection", whose score is the share of the average that is missed.
    lambda1, lambda2, scores
        Shape (rows, columns). A score is NaN where the search stopped short; lower is better.
    sizes
        Shape (rows, columns, terms): the penalised estimate's structure at each point that has a score.
    best
        The row and column that were chosen.
    """

    criterion: str
    lambda1: FloatArray
    lambda2: FloatArray
    scores: FloatArray
    sizes: IntArray
    best: tuple[int, int]

    def lambdas(self, point: tuple[int, int]) -> tuple[float, float]:
        """(λ1, λ2) at a point."""
        return float(self.lambda1[point]), float(self.lambda2[point])


def initial_estimate(penalised: PenalisedObjective) -> tuple[Fit, float]:
    """The group lasso with λ0 chosen by GCV, and the share of the null model's dispersion that it leaves.

    The eBIC would drop true terms here, and nothing later could bring them back.
    """
    problem = penalised.problem
    penalty = Penalty(plain_weights(problem))
    null_df_resid = problem.n - problem.fixed_count
    curvature = problem.per_term(problem.mean_squares) / np.maximum(problem.widths, 1)
    fit, largest = penalised.origin(penalty, detect_linear=False)
    best, best_score, best_lambda, best_df, worse = fit, np.inf, 0.0, 0.0, 0
    for lam in largest * _INITIAL_STEP ** np.arange(_INITIAL_STEPS):
        fit = penalised.solve(penalty, (lam, 0.0), fit, ROUGH)
        size = term_norms(problem, fit.coef)[0]
        used = size > 0
        information = np.mean(problem.quadratic(fit.eta).information) * len(fit.eta) / problem.n
        pull = (size * curvature * information)[used]
        # Yuan and Lin's degrees of freedom: a term's direction counts as far as it is unshrunk.
        df = float(np.sum(1 + (problem.widths[used] - 1) * pull / (pull + lam * penalty.weights[0, used])))
        score = problem.neg2_profile_loglik(fit.eta) - 2 * problem.n * np.log1p(
            -min(df / null_df_resid, 0.999)
        )
        worse += 1
        if score < best_score:
            best, best_score, best_lambda, best_df, worse = fit, score, lam, df, 0
        if worse > _INITIAL_PATIENCE or df > _INITIAL_DF_SHARE * null_df_resid:
            break
    best = penalised.solve(penalty, (best_lambda, 0.0), best, EXACT)
    null = problem.pearson(penalised.null.eta, problem.fixed_count)
    return best, problem.pearson(best.eta, problem.fixed_count + best_df) / (null + problem.floor)


def lambda_grid(largest: float, depth: float, detect_linear: bool) -> tuple[FloatArray, FloatArray]:
    """Values of λ1 and λ2 from `largest` down to that times `depth`. The weights put them on one scale."""
    first = largest * np.geomspace(1, depth, _FIRST_COUNT)
    return first, largest * np.geomspace(1, depth, _SECOND_COUNT) if detect_linear else np.zeros(1)


def walk(
    penalised: PenalisedObjective,
    penalty: Penalty,
    origin: Fit,
    grid: tuple[FloatArray, FloatArray],
    criterion: Callable[[Fit, IntArray], float],
    name: str,
    progress: bool | None,
) -> Path:
    """Score the penalised fits over the grid, each started from its neighbour."""
    problem = penalised.problem
    first, second = grid
    scores = np.full((len(second), len(first)), np.nan)
    sizes = np.zeros((*scores.shape, len(problem.widths)), dtype=np.int16)
    for row, lam2 in enumerate(track(second, total=len(second), description="Tuning", show=progress)):
        fit, best = origin, np.inf
        for column, lam1 in enumerate(first):
            # The first point is the origin itself, so that one point always has a score.
            if row or column:
                fit = penalised.solve(penalty, (lam1, lam2), fit, ROUGH)
            pattern = structure(problem, fit.coef)
            score = criterion(fit, pattern)
            if not np.isfinite(score):
                break
            scores[row, column], sizes[row, column] = score, pattern
            best = min(best, score)
            if score > best + _HOPELESS:
                break
    lambda1, lambda2 = np.meshgrid(first, second)
    # Of points that are equal but for rounding, the first is the most penalised.
    row, column = np.argwhere(scores <= np.nanmin(scores) + 1e-6)[0].tolist()
    return Path(name, lambda1, lambda2, scores, sizes, (row, column))


def approach(penalised: PenalisedObjective, penalty: Penalty, lambdas: tuple[float, float]) -> Fit:
    """A start for `lambdas`, reached by way of larger ones: far quicker than starting there from zero."""
    fit, largest = penalised.origin(penalty, detect_linear=lambdas[1] > 0)
    convex = replace(penalty, slope=None)
    for factor in 3.0 ** np.arange(12, 0, -1):
        if 0 < factor * lambdas[0] < largest:
            fit = penalised.solve(convex, (factor * lambdas[0], factor * lambdas[1]), fit, ROUGH)
    return fit
