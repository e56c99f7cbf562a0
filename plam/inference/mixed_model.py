"""A random intercept for each group of rows, as a design whose mapped rows are independent.

Every column loses a share θ of its group's mean. Under additive noise so does the response, and that is
exact. Any other response stays as it is, and its share joins the offset. The family's likelihood on those
rows then has the score of the mixed model's at its fit, and the same information between groups.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.design import Design
from plam.design.row_maps import AboutCentre, ColumnsOnly, GroupMeans, RandomIntercept
from plam.exceptions import PlamError
from plam.families import FAMILIES, Family
from plam.inference.quadrature import GroupedResponse, Integral, Maximum, MixedLikelihood
from plam.regression import Problem, fit_irls
from plam.regression.irls import separation_ridge
from plam.regression.restricted import RestrictedFit, restricted_fit
from plam.runtime.linalg import inverse
from plam.runtime.tall import side_by_side
from plam.terms import Terms

# The range of the variance between groups over that of a group's mean, as a logarithm.
_LOG_RATIOS = (-12.0, 25.0)
# The working response is renewed until η moves by less than this many of its standard errors.
_MOST_RENEWALS, _SETTLED = 30, 1e-4
# A baseline hazard is renewed until the hazards move by less than this share, far within their error.
_SETTLED_HAZARD = 0.01
# A row that is never at risk when another fails still needs a finite offset.
_LEAST_EXPECTED = 1e-10
# A group's offset is sought this far on either side of its intercept, to a billionth of that.
_REACH, _BISECTIONS = 16.0, 30


@dataclass(frozen=True)
class Decorrelated:
    """A design with its `row_map`, the family by which to fit it, and the variance between its groups."""

    design: Design
    family: Family
    between: float = 0.0


def ties_rows(design: Design, family: Family) -> bool:
    """Whether the likelihood already ties the rows together, as risk sets do."""
    return family.quadratic(design.response, design.offset, design.weights).mixing is not None


def decorrelate(
    design: Design, family: Family, columns: FloatArray | None = None, least: float = 0.0
) -> Decorrelated:
    """Estimate the dependence within groups, beside the ordinary terms and any further `columns`.

    The variance between groups is by restricted maximum likelihood, but no less than `least`.
    """
    if not design.has_dependent_rows:
        return Decorrelated(design, family)
    null, means = Problem.of(design, Terms((), ()), family), GroupMeans(group_codes(design), design.weights)
    matrix, ridge = null.matrix[:], separation_ridge(null)
    if np.array_equal(means.response(design.response)[means.codes], design.response):
        _check_means(design, means.apply(matrix))
        return Decorrelated(replace(design, row_map=means), family, np.nan)
    if columns is not None:
        unit = (
            family.support.separation_ridge() * family.spread(null.response, null.weights, null.offset) ** 2
        )
        matrix, ridge = side_by_side([matrix, columns]), np.append(ridge, unit * np.mean(columns**2, axis=0))
    if null.has_additive_noise:
        return linear_mixed_model(design, family, matrix, np.zeros(len(ridge)), least)
    if ties_rows(design, family):
        return _frailty_model(design, family, matrix, ridge, least)
    coef = np.pad(fit_irls(null, null.smallest).coef, (0, len(ridge) - null.fixed_count))
    likelihood = mixed_likelihood(design, family, matrix, ridge)
    best = maximum_likelihood(likelihood, coef, 1.0)
    if is_dispersed := is_overdispersed(likelihood, best):
        best = likelihood.maximise(best.coef, best.integral.sd, is_dispersion_free=True)
        eta = best.integral.eta + _matching(best.integral)[0][means.codes]
        weights = family.dispersed_weights(design.response, eta, design.weights)
        likelihood = replace(likelihood, rows=replace(likelihood.rows, weights=weights))
        best = likelihood.maximise(best.coef, best.integral.sd, is_dispersion_free=True)
    return mapped_at(design, restricted(likelihood, best, is_dispersed, np.sqrt(least)).integral)


def _frailty_model(
    design: Design, family: Family, matrix: FloatArray, ridge: FloatArray, least: float
) -> Decorrelated:
    """Given the baseline hazard the events are Poisson counts, so the two are fitted in turn."""
    null, codes = Problem.of(design, Terms((), ()), family), group_codes(design)
    eta, sd = fit_irls(null, null.smallest).eta, 1.0
    coef: FloatArray = np.zeros(len(ridge))
    for _ in range(_MOST_RENEWALS):
        events, expected = family.residuals(design.response, eta, design.weights, 1.0)[:2]
        baseline = np.log(np.maximum(expected, _LEAST_EXPECTED)) - eta
        counts = replace(design, response=events, offset=design.offset + baseline)
        likelihood = mixed_likelihood(counts, FAMILIES["poisson"], matrix, ridge)
        best = likelihood.maximise(coef, sd)
        coef, sd, integral = best.coef, best.integral.sd, best.integral
        frailties = np.sum(integral.shares * np.exp(sd * integral.nodes), axis=1)
        eta, before = integral.eta - baseline + np.log(frailties)[codes], eta
        if np.std(eta - before) < _SETTLED_HAZARD:
            break
    integral = restricted(likelihood, best, least_sd=np.sqrt(least)).integral
    shifts, kept, weights = _matching(integral)
    rows = AboutCentre(codes, weights, 1.0)
    # The family supplies the baseline and any constant. The one that is chosen puts the map's centre at zero.
    means = rows.averaging @ (integral.eta - baseline)
    moved = (means + shifts - np.average(means + shifts, weights=rows.shares / kept)) / kept - means
    return Decorrelated(
        replace(design, offset=design.offset + moved[codes], row_map=rows), family, integral.sd**2
    )


def group_codes(design: Design) -> IntArray:
    """The number of each row's group."""
    assert design.groups is not None
    return design.groups.codes.astype(np.intp)


def _check_means(design: Design, means: FloatArray) -> None:
    if np.linalg.matrix_rank(means, 1e-7) < means.shape[1] or design.units <= means.shape[1] + 1:
        raise PlamError(
            f"The response {design.response_name!r} is the same throughout each group, and the "
            f"{design.units:,} groups' means cannot tell the ordinary terms apart. Leave out those that "
            "vary only within groups, or use fewer."
        )


def linear_mixed_model(
    design: Design, family: Family, matrix: FloatArray, ridge: FloatArray, least: float = 0.0
) -> Decorrelated:
    """For additive noise. A robust loss gets its working response, renewed until it settles."""
    null, y = Problem.of(design, Terms((), ()), family), design.response
    eta, codes, weights = fit_irls(null, null.smallest).eta, group_codes(design), design.weights
    for _ in range(_MOST_RENEWALS):
        # Huber's (1981) pseudo-values, whose variance gives his standard errors.
        lowered, residual = family.pseudo_residuals(y, eta, weights)
        shares = lowered / weights
        working = y if null.is_least_squares else eta + residual * shares / np.mean(shares == 1)
        ratio, within, fitted = _reml(matrix, ridge, working - design.offset, codes, weights, null.floor)
        step = null.quadratic(eta).limited(design.offset + fitted - eta)
        eta = eta + step
        if null.is_least_squares or weights @ step**2 < _SETTLED**2 * within * len(y):
            break
    rows = RandomIntercept(codes, weights, float(max(ratio, least / within)))
    mapped = replace(design, response=working, row_map=rows)
    return Decorrelated(mapped, FAMILIES["gaussian"], rows.ratio * within)


def _reml(
    matrix: FloatArray, ridge: FloatArray, y: FloatArray, codes: IntArray, weights: FloatArray, floor: float
) -> tuple[float, float, FloatArray]:
    """The ratio of the variances, that within groups, and the fit with the groups' predicted intercepts."""
    from scipy.optimize import minimize_scalar

    groups, centre = GroupMeans(codes, weights), np.average(y, weights=weights)
    joined = np.column_stack((matrix, y - centre))
    means, totals = groups.apply(joined), groups.totals
    centred = (joined - means[codes]) * np.sqrt(weights)[:, None]
    inside, df = centred.T @ centred, max(len(y) - int(np.count_nonzero(ridge == 0)), 1)
    rounding = 1e-10 * np.einsum("i,ij,ij->j", weights, matrix, matrix) / np.maximum(totals.mean(), 1)

    def solve(log_ratio: float) -> tuple[float, float, RestrictedFit]:
        ratio = float(np.exp(log_ratio) / totals.mean())
        products = inside + (means.T * (totals / (1 + ratio * totals))) @ means
        fit = restricted_fit(products, ridge + rounding / (1 + ratio * totals.mean()), df, floor)
        return float(np.log1p(ratio * totals).sum() - 2 * fit.loglik), ratio, fit

    best = minimize_scalar(
        lambda at: solve(at)[0], bounds=_LOG_RATIOS, method="bounded", options={"xatol": 1e-6}
    )
    ratio, fit = solve(best.x)[1:]
    intercepts = (means[:, -1] - means[:, :-1] @ fit.coef) * ratio * totals / (1 + ratio * totals)
    return ratio, fit.noise, centre + matrix @ fit.coef + intercepts[codes]


def mixed_likelihood(
    design: Design, family: Family, matrix: FloatArray, ridge: FloatArray
) -> MixedLikelihood:
    """That of the design's response, for these columns."""
    rows = GroupedResponse(family, design.response, design.weights, group_codes(design))
    return MixedLikelihood(rows, design.offset, matrix, ridge)


def maximum_likelihood(likelihood: MixedLikelihood, coef: FloatArray, sd: float) -> Maximum:
    """From these values, at the family's own dispersion."""
    rows, eta = likelihood.rows, likelihood.offset + likelihood.matrix @ coef
    if not rows.has_free_scale:
        return likelihood.maximise(coef, sd)
    return likelihood.maximise(coef, sd, rows.family.pearson(rows.y, eta, rows.weights, len(eta), 0), True)


def is_overdispersed(likelihood: MixedLikelihood, best: Maximum) -> bool:
    """Whether the rows vary about their groups' means by clearly more than the family allows."""
    rows, df = likelihood.rows, likelihood.df - best.integral.spent_df
    return rows.family.dispersion(rows.y, rows.weights, best.integral.pearson(likelihood.df), df).is_exceeded


def restricted(
    likelihood: MixedLikelihood, best: Maximum, is_dispersed: bool = False, least_sd: float = 0.0
) -> Maximum:
    """The maximum once σ allows for the degrees of freedom that the terms take from the groups.

    Restricted likelihood adds −½ log |information|. Its slope in σ² is that of ½ Σ ℓ log(1 + σ²w), where a
    group has the leverage ℓ and the weight w, and that is used in its place.
    """
    groups = GroupMeans(likelihood.rows.codes, best.integral.row_information)
    means = groups.apply(likelihood.matrix)
    reach = np.sum(means @ inverse(best.information[:-1, :-1]) * means, axis=1)
    restriction = np.clip(best.integral.level_information * reach, 0.0, 1.0), groups.totals
    is_free = is_dispersed or likelihood.rows.has_free_scale
    return likelihood.maximise(best.coef, best.integral.sd, best.dispersion, is_free, least_sd, restriction)


def mapped_at(design: Design, integral: Integral) -> Decorrelated:
    """The design whose independent rows stand for the mixed model near that fit."""
    codes, (shifts, kept, weights) = integral.rows.codes, _matching(integral)
    rows = ColumnsOnly(codes, weights, 1.0)
    moved = ((1 - kept) * (rows.averaging @ integral.eta) + shifts) / kept
    mapped = replace(design, offset=design.offset + moved[codes], row_map=rows)
    return Decorrelated(mapped, integral.rows.family, integral.sd**2)


def _matching(integral: Integral) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each group's shift in η and its 1 − θ, which give it its own score and information.

    And the rows' weights, under which a `RandomIntercept` of ratio 1 has that θ.
    """
    rows, information = integral.rows, integral.level_information
    scores, shifts = np.bincount(rows.codes, integral.scores), integral.sd * integral.modes
    for step in _REACH / 2.0 ** np.arange(1, _BISECTIONS + 1):
        local = rows.family.quadratic(rows.y, integral.eta + shifts[rows.codes], rows.weights)
        kept = np.sqrt(np.minimum(information / np.bincount(rows.codes, local.information), 1.0))
        shifts = shifts + step * np.sign(kept * np.bincount(rows.codes, local.score) - scores)
    odds = np.maximum(kept**-2 - 1, 1e-12)
    return shifts, kept, local.information * (odds / np.bincount(rows.codes, local.information))[rows.codes]
