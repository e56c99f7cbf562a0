"""A structure that was chosen on mapped rows, estimated on the data's own by the model of its groups."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.design import Design
from plam.design.row_maps import GroupMeans, RandomIntercept
from plam.families import Family
from plam.inference import mixed_model
from plam.inference.estimate import Estimate, conditional_inference
from plam.inference.mixed_model import Decorrelated
from plam.inference.own_slopes import varying_slopes
from plam.inference.quadrature import Integral
from plam.inference.sandwich import members_of_groups, with_sandwich
from plam.inference.smoothing import refit
from plam.regression import Fit, Problem, fit_irls, fixed_transform
from plam.runtime.linalg import inverse
from plam.terms import Terms

# The intercepts' distribution is kept in so many bins, which puts a mean over it within 1% up to an sd of 4.
_BINS = 128
# These invert the link to about twelve digits.
_BISECTIONS = 46


@dataclass(frozen=True)
class Intercepts:
    """The groups' own intercepts, on the scale of η.

    Attributes
    ----------
    modes, errors
        Each one's likeliest value and its standard error, given the terms.
    values, shares
        Their distribution over all groups, uncertainty included.
    """

    modes: FloatArray
    errors: FloatArray
    values: FloatArray
    shares: FloatArray

    def population(self, family: Family, eta: FloatArray) -> FloatArray:
        """The η whose mean is that over all groups, given a typical group's."""
        means = sum(
            share * family.mean(eta + value) for value, share in zip(self.values, self.shares, strict=True)
        )
        eta, width = eta + (self.values.min() + self.values.max()) / 2, np.ptp(self.values)
        for step in width / 2.0 ** np.arange(2, _BISECTIONS):
            eta = eta + step * np.sign(means - family.mean(eta))
        return eta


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
        NaN where the fit maximises no likelihood.
    intercepts
        None where the model has none.
    own_slopes
        For the warnings of a new fit, and not stored: the coefficients whose slope differs from group to
        group. The intercept's place stands for the order of the rows.
    """

    count: int
    variance: float
    loglike: float
    intercepts: Intercepts | None = None
    own_slopes: tuple[int, ...] = ()


@dataclass(frozen=True)
class Chosen:
    """What a route made of a design's mapped rows.

    Attributes
    ----------
    terms, estimate
        The terms that are not zero, and the estimate among them alone.
    is_refit
        Whether the coefficients maximise a likelihood. Those of a projection or a penalty must be kept.
    """

    design: Design
    family: Family
    mapped: Decorrelated
    terms: Terms
    estimate: Estimate
    is_refit: bool

    def problem(self, rows: Decorrelated | None = None) -> Problem:
        """That of these terms on other mapped rows, or else on the data's."""
        return Problem.of(
            rows.design if rows else self.design, self.terms, rows.family if rows else self.family
        )

    def matrix(self) -> FloatArray:
        """The columns in use, on the data's rows."""
        problem = self.problem()
        return problem.matrix[:, problem.columns(self.estimate.sizes)]

    @property
    def hessian(self) -> FloatArray:
        assert self.estimate.hessian is not None
        return self.estimate.hessian

    def described(self, problem: Problem, coef: FloatArray, converged: bool = True) -> Estimate:
        """Other coefficients of the same columns, on the rows of `problem`."""
        first, whole = self.estimate, np.zeros(problem.matrix.shape[1])
        whole[problem.columns(first.sizes)] = coef
        fit = Fit(whole, first.eta, converged and first.converged)
        return conditional_inference(
            problem, first.sizes, fit, self.hessian, first.lambdas, first.path, first.separated
        )


def on_data_rows(chosen: Chosen) -> tuple[Estimate, Grouping]:
    """The estimate with a value for each of the data's rows. Its held-out ones leave out a whole group."""
    if chosen.mapped.design.row_map.merges_rows:
        return _of_means(chosen)
    if mixed_model.ties_rows(chosen.design, chosen.family):
        return _marginal(chosen)
    return _linear(chosen) if chosen.problem().has_additive_noise else _generalised(chosen)


def has_sampling_weights(problem: Problem, estimate: Estimate) -> bool:
    """See `LatentResponse.are_sampling_weights`."""
    return problem.family.are_sampling_weights(problem.response, estimate.eta, problem.weights)


def _of_means(chosen: Chosen) -> tuple[Estimate, Grouping]:
    design, estimate, problem = chosen.design, chosen.estimate, chosen.problem(chosen.mapped)
    codes = mixed_model.group_codes(design)
    if has_sampling_weights(problem, estimate):
        estimate = with_sandwich(problem, estimate, fixed_transform(design.fixed), None)
    loglike = problem.family.loglike(problem.response, estimate.eta, problem.weights, estimate.scale)
    return replace(
        estimate,
        eta=design.offset + chosen.matrix() @ estimate.coef,
        leverage=(estimate.leverage / np.bincount(codes))[codes],
        held_out_eta=estimate.held_out_eta[codes],
    ), Grouping(design.units, np.nan, loglike)


def _marginal(chosen: Chosen) -> tuple[Estimate, Grouping]:
    """Rows that share risk sets are fitted as they are, with the sandwich over groups (Lin and Wei 1989)."""
    design, first, problem = chosen.design, chosen.estimate, chosen.problem()
    if chosen.is_refit:
        fit, ridge, separated = refit(problem, first.sizes)
        hessian = np.diag(ridge[problem.columns(first.sizes)])
        estimate = conditional_inference(
            problem, first.sizes, fit, hessian, first.lambdas, first.path, separated
        )
    else:
        estimate = chosen.described(problem, np.append(0.0, first.coef[1:]))
    estimate = with_sandwich(
        problem, estimate, fixed_transform(design.fixed), mixed_model.group_codes(design)
    )
    loglike = chosen.family.loglike(design.response, estimate.eta, design.weights)
    return estimate, Grouping(design.units, chosen.mapped.between, loglike)


def _linear(chosen: Chosen) -> tuple[Estimate, Grouping]:
    design, mapped, estimate, matrix = chosen.design, chosen.mapped, chosen.estimate, chosen.matrix()
    if chosen.is_refit:
        mapped = mixed_model.linear_mixed_model(design, chosen.family, matrix, chosen.hessian.diagonal())
    problem, rows = chosen.problem(mapped), mapped.design.row_map
    assert isinstance(rows, RandomIntercept)
    if chosen.is_refit:
        columns, ridge = problem.columns(estimate.sizes), np.zeros(problem.matrix.shape[1])
        ridge[columns] = chosen.hessian.diagonal()
        estimate = chosen.described(problem, fit_irls(problem, estimate.sizes, ridge).coef[columns])
    eta, variance = design.offset + matrix @ estimate.coef, rows.ratio * estimate.scale
    kept, residual = 1 / (1 + rows.ratio * rows.totals), mapped.design.response - eta
    modes = (1 - kept) * (rows.averaging @ residual)
    intercepts = Intercepts(modes, np.sqrt(variance * kept), np.zeros(1), np.ones(1))
    loglike = np.nan
    if chosen.problem().is_least_squares:
        loglike = problem.family.loglike(problem.response, estimate.eta, problem.weights)
        loglike += float(np.log(kept).sum()) / 2
    slopes = varying_slopes(design, estimate.sizes, matrix, rows.row_weights, residual)
    transform, scale = fixed_transform(design.fixed), max(estimate.scale, 1e-300)
    if slopes or has_sampling_weights(problem, estimate):
        estimate = with_sandwich(problem, estimate, transform, rows.codes)
    else:
        between = rows.totals * kept / scale, rows.averaging @ matrix
        left = problem.n - estimate.edf.sum()
        estimate = replace(estimate, df=_satterthwaite(estimate.covariance, transform, *between, left))
    estimate = replace(
        estimate, eta=eta, held_out_eta=eta - _own_parts(problem, estimate, matrix, rows.codes)
    )
    return estimate, Grouping(design.units, variance, loglike, intercepts, slopes)


def _generalised(chosen: Chosen) -> tuple[Estimate, Grouping]:
    """The coefficients are by maximum likelihood, and their covariance is at the restricted maximum."""
    design, family, first, matrix = chosen.design, chosen.family, chosen.estimate, chosen.matrix()
    likelihood = mixed_model.mixed_likelihood(design, family, matrix, chosen.hessian.diagonal())
    transform, sd, codes = fixed_transform(design.fixed), chosen.mapped.between**0.5, likelihood.rows.codes
    if chosen.is_refit:
        best = mixed_model.maximum_likelihood(likelihood, first.coef, sd)
    else:
        best = likelihood.at(first.coef, sd, first.scale if likelihood.rows.has_free_scale else 1.0)
    integral, problem = best.integral, chosen.problem(mixed_model.mapped_at(design, best.integral))
    pearson = best.dispersion * integral.pearson(likelihood.df)
    is_dispersed = mixed_model.is_overdispersed(likelihood, best)
    estimate = replace(
        chosen.described(problem, best.coef, best.converged),
        pearson=pearson,
        scale=pearson if is_dispersed else best.dispersion,
        overdispersed=is_dispersed,
    )
    weights = integral.row_information
    slopes = varying_slopes(design, first.sizes, matrix, weights, integral.scores / weights)
    if slopes or is_dispersed or has_sampling_weights(problem, estimate):
        scores = integral.scores[:, None] * matrix * best.dispersion
        bread = inverse(best.information[:-1, :-1] * best.dispersion)
        estimate = with_sandwich(problem, estimate, transform, codes, scores, bread)
    else:
        wider = mixed_model.restricted(likelihood, best) if chosen.is_refit else best
        means = GroupMeans(codes, wider.integral.row_information).apply(matrix)
        between = wider.integral.level_information, means
        left = likelihood.df if likelihood.rows.has_free_scale else None
        df = _satterthwaite(inverse(wider.information[:-1, :-1]), transform, *between, left)
        estimate = replace(estimate, covariance=wider.covariance, df=df)
    held_out = integral.eta - _own_parts(problem, estimate, matrix, codes)
    at = design.response, integral.eta, design.weights
    loglike = (
        family.loglike(*at, best.dispersion)
        + (family.deviance(*at) / best.dispersion - integral.deviance) / 2
    )
    grouping = Grouping(design.units, integral.sd**2, loglike, _intercepts(integral), slopes)
    return replace(estimate, eta=integral.eta, held_out_eta=held_out), grouping


def _intercepts(integral: Integral) -> Intercepts:
    nodes, shares = integral.nodes.ravel(), integral.shares.ravel() / len(integral.modes)
    bins = ((nodes - nodes.min()) / np.ptp(nodes) * _BINS).astype(np.intp)
    totals, sums = np.bincount(bins, shares).astype(float), np.bincount(bins, shares * nodes)
    sd, used = integral.sd, totals > 1e-15
    return Intercepts(
        sd * integral.modes, sd * integral.spreads, sd * sums[used] / totals[used], totals[used]
    )


def _own_parts(problem: Problem, estimate: Estimate, matrix: FloatArray, codes: IntArray) -> FloatArray:
    """How much of each row's η is due to its own group, by one step of Newton's method without that."""
    assert estimate.hessian is not None
    local = problem.quadratic(estimate.eta)
    mapped, residual = (
        local.whiten(problem.matrix[:, problem.columns(estimate.sizes)]),
        local.whitened_residual(),
    )
    unscaled, parts = inverse(mapped.T @ mapped + estimate.hessian), np.empty(len(codes))
    groups = list(members_of_groups(codes))
    # Groups of one size are solved together, in whichever is smaller: their rows or the coefficients.
    for size in np.unique(np.bincount(codes)):
        members = np.array([each for each in groups if len(each) == size])
        own, errors = mapped[members], residual[members][..., None]
        pull = unscaled @ own.transpose(0, 2, 1)
        if size < len(unscaled):
            change = pull @ np.linalg.solve((1 + 1e-9) * np.eye(size) - own @ pull, errors)
        else:
            change = np.linalg.solve((1 + 1e-9) * np.eye(len(unscaled)) - pull @ own, pull @ errors)
        parts[members] = (matrix[members] @ change)[..., 0]
    return local.limited(parts)


def _satterthwaite(
    covariance: FloatArray,
    transform: FloatArray,
    information: FloatArray,
    means: FloatArray,
    df_resid: float | None,
) -> FloatArray:
    """Each coefficient's degrees of freedom: twice its squared variance over the variance of that.

    The groups have this `information` about their levels, and these `means` of the columns. The dispersion
    is known if `df_resid` is None.
    """
    pulls = means * information[:, None]
    spent = covariance @ (pulls.T @ pulls)
    leverages = np.sum(pulls @ covariance * means, axis=1)
    # With P the precision of the residuals and Z the groups' indicators: the traces of ZᵀPZ and its square.
    first = float(information @ (1 - leverages))
    second = max(float(information**2 @ (1 - 2 * leverages) + np.sum(spent * spent.T)), 1e-300)
    contrasts = np.eye(len(covariance))
    contrasts[: len(transform), : len(transform)] = transform
    variances, slopes = (
        np.sum(contrasts @ each * contrasts, axis=1) for each in (covariance, spent @ covariance)
    )
    slopes = slopes / np.maximum(variances, 1e-300)
    spread = slopes**2 / second
    if df_resid is not None:
        spread += (1 - slopes * first / second) ** 2 / max(df_resid - first**2 / second, 1.0)
    return np.clip(1 / np.maximum(spread, 1e-300), 1.0, 1e9 if df_resid is None else max(df_resid, 1.0))
