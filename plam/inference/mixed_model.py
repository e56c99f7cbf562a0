"""A random intercept for each group of rows, as a design whose mapped rows are independent.

The variance between groups is estimated by restricted maximum likelihood. Outside the Gaussian family the
response is first replaced by its working values: penalised quasi-likelihood (Breslow and Clayton 1993).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.design import Design
from plam.design.row_maps import GroupMeans, RandomIntercept
from plam.exceptions import PlamError
from plam.families import FAMILIES, Family
from plam.inference.estimate import Estimate
from plam.regression import Problem, fit_irls, fixed_transform
from plam.runtime.linalg import inverse
from plam.runtime.tall import side_by_side
from plam.terms import Terms

# The range of the variance between groups over that of a group's mean, as a logarithm.
_LOG_RATIOS = (-12.0, 25.0)
# The working response is renewed until η moves by less than this many of its standard errors.
_MOST_RENEWALS, _SETTLED = 30, 1e-4


@dataclass(frozen=True)
class Grouping:
    """What a model says of its groups.

    Attributes
    ----------
    count
        The number of groups.
    variance
        Between the groups' intercepts; NaN where each group was one observation.
    loglike
        NaN under penalised quasi-likelihood, which has none.
    """

    count: int
    variance: float
    loglike: float


@dataclass(frozen=True)
class Decorrelated:
    """A design with its `row_map`, the family by which to fit it, and the variance within its groups.

    `keeps_response` says that the response is still the data's, and not its working values.
    """

    design: Design
    family: Family
    within: float = 1.0
    keeps_response: bool = True

    @property
    def between(self) -> float:
        rows = self.design.row_map
        return self.within * rows.ratio if isinstance(rows, RandomIntercept) else np.nan

    def with_between(self, variance: float) -> Decorrelated:
        """The same, with at least that variance between groups."""
        rows = self.design.row_map
        assert isinstance(rows, RandomIntercept)
        rows = replace(rows, ratio=max(variance / self.within, rows.ratio))
        return replace(self, design=replace(self.design, row_map=rows))


def decorrelate(design: Design, family: Family, columns: FloatArray | None = None) -> Decorrelated:
    """Estimate the dependence within groups, beside the ordinary terms and any further `columns`."""
    if design.groups is None or not design.has_dependent_rows:
        return Decorrelated(design, family)
    codes, y = design.groups.codes.astype(np.intp), design.response
    means = GroupMeans(codes, design.weights)
    fixed = design.fixed @ fixed_transform(design.fixed)
    if np.array_equal(means.response(y)[codes], y):
        if (
            np.linalg.matrix_rank(means.apply(fixed), 1e-7) < fixed.shape[1]
            or design.units <= fixed.shape[1] + 1
        ):
            raise PlamError(
                f"The response {design.response_name!r} is the same throughout each group, and the "
                f"{design.units:,} groups' means cannot tell the ordinary terms apart. Leave out those that "
                "vary only within groups, or use fewer."
            )
        return Decorrelated(replace(design, row_map=means), family)
    null = Problem.of(design, Terms((), ()), family)
    eta, matrix = (
        fit_irls(null, null.smallest).eta,
        fixed if columns is None else side_by_side([fixed, columns]),
    )
    for _ in range(_MOST_RENEWALS):
        weights, residual = family.pseudo_residuals(y, eta, design.weights)
        working = eta + residual
        rows, within, fitted = _reml(matrix, working - design.offset, codes, weights, null.floor)
        step = null.quadratic(eta).limited(design.offset + fitted - eta)
        eta = eta + step
        if null.is_least_squares or weights @ step**2 < _SETTLED**2 * within * len(y):
            break
    return Decorrelated(
        replace(design, response=y if null.is_least_squares else working, weights=weights, row_map=rows),
        FAMILIES["gaussian"],
        within,
        null.is_least_squares,
    )


def _reml(
    matrix: FloatArray, y: FloatArray, codes: IntArray, weights: FloatArray, floor: float
) -> tuple[RandomIntercept, float, FloatArray]:
    """The best map, the variance within groups, and the fit with the groups' predicted intercepts."""
    from scipy.optimize import minimize_scalar

    groups, centre = GroupMeans(codes, weights), np.average(y, weights=weights)
    joined = np.column_stack((matrix, y - centre))
    means, totals = groups.apply(joined), groups.totals
    centred = (joined - means[codes]) * np.sqrt(weights)[:, None]
    inside, df = centred.T @ centred, max(len(y) - matrix.shape[1], 1)
    ridge = np.diag(1e-10 * np.einsum("i,ij,ij->j", weights, matrix, matrix) / np.maximum(totals.mean(), 1))

    def solve(log_ratio: float) -> tuple[float, float, float, FloatArray]:
        ratio = np.exp(log_ratio) / totals.mean()
        products = inside + (means.T * (totals / (1 + ratio * totals))) @ means
        system = products[:-1, :-1] + ridge / (1 + ratio * totals.mean())
        coef = inverse(system) @ products[:-1, -1]
        squares = max(float(products[-1, -1] - coef @ products[:-1, -1]), df * floor)
        criterion = df * np.log(squares) + np.log1p(ratio * totals).sum() + np.linalg.slogdet(system)[1]
        return float(criterion), float(ratio), squares / df, coef

    best = minimize_scalar(
        lambda at: solve(at)[0], bounds=_LOG_RATIOS, method="bounded", options={"xatol": 1e-6}
    )
    _, ratio, within, coef = solve(best.x)
    intercepts = (means[:, -1] - means[:, :-1] @ coef) * ratio * totals / (1 + ratio * totals)
    return RandomIntercept(codes, weights, ratio), within, centre + matrix @ coef + intercepts[codes]


def on_data_rows(
    design: Design, problem: Problem, estimate: Estimate, eta: FloatArray, matrix: FloatArray, is_exact: bool
) -> tuple[Estimate, Grouping]:
    """An estimate on mapped rows, described on the data's: `matrix` has its columns there, and `eta` its fit.

    Its held-out values leave out a whole group. `is_exact` says that the response was not replaced.
    """
    assert design.groups is not None
    rows, codes, mapped = (
        design.row_map,
        design.groups.codes,
        problem.matrix[:, problem.columns(estimate.sizes)],
    )
    loglike = problem.family.loglike(problem.response, estimate.eta, problem.weights, estimate.scale)
    if not isinstance(rows, RandomIntercept):
        leverage = (estimate.leverage / np.bincount(codes))[codes]
        described = replace(estimate, eta=eta, leverage=leverage, held_out_eta=estimate.held_out_eta[codes])
        return described, Grouping(design.units, np.nan, loglike)
    unscaled, held_out = estimate.covariance / max(estimate.scale, 1e-300), eta.copy()
    root = np.sqrt(problem.weights)
    mapped, residual = mapped * root[:, None], (problem.response - estimate.eta) * root
    for members in np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1]):
        own = mapped[members]
        kept = np.eye(len(unscaled)) - unscaled @ (own.T @ own)
        held_out[members] -= (
            matrix[members] @ np.linalg.lstsq(kept, unscaled @ (residual[members] @ own), rcond=1e-9)[0]
        )
    loglike = loglike - float(np.log1p(rows.ratio * rows.totals).sum()) / 2 if is_exact else np.nan
    return replace(estimate, eta=eta, held_out_eta=held_out), Grouping(
        design.units, rows.ratio * estimate.scale, loglike
    )
