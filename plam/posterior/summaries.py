"""What a model keeps of its posterior."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from plam._typing import FloatArray
from plam.design import Design, Encoded
from plam.families import Family
from plam.posterior.averaging import Average, learn_average
from plam.posterior.background import Standardised
from plam.posterior.chain import Chain, Effects
from plam.posterior.latent import Response
from plam.posterior.sampler import Sampler
from plam.posterior.signals import Inclusion, Signal, inclusion, signals
from plam.regression import Problem, fit_irls, fixed_transform
from plam.regression.problem import Rows
from plam.terms import Terms

# In sd of the response: a larger residual is a gross error, and does not move the intercept.
_LARGEST_RESIDUAL = 5.0
# A background with less than this share of the fit is not worth another pass.
_WORTH_SHARPENING = 0.05


@dataclass(frozen=True)
class Posterior:
    """The posterior, as plain data.

    Attributes
    ----------
    fitted, fitted_variance
        `Average.moments` of the training rows.
    background_probability
        That there is a background at all.
    diffuse_share
        The background's share in the variance of the averaged fit, beyond the ordinary terms.
    sweeps, error
        The length of the chain, and the largest Monte Carlo standard error of a probability.
    """

    inclusion: Inclusion
    signals: tuple[Signal, ...]
    average: Average
    fitted: FloatArray
    fitted_variance: FloatArray
    background_probability: float
    diffuse_share: float
    sweeps: int
    error: float

    @classmethod
    def of(
        cls,
        design: Design,
        family: Family,
        response: Response,
        plain: Standardised,
        sampler: Sampler,
        chain: Chain,
        effects: Effects,
        n_jobs: int | None,
        progress: bool | None,
    ) -> Posterior:
        """`response` is on the data's rows, which the sampler's and `plain` may have compressed."""
        model, shortlist = sampler.model, sampler.shortlist
        transform = fixed_transform(design.fixed)
        sharpen = model.background.is_complete and _diffuse_share(sampler, effects) > _WORTH_SHARPENING
        acting = np.flatnonzero(chain.states.any(axis=0))
        average, total = learn_average(
            model, shortlist, acting, effects, plain, transform, sharpen, n_jobs, progress
        )
        values = design.candidates.take(average.positions)
        if design.groups is not None or plain.facts is not None:  # `total` is on other rows
            encoded = Encoded(design.fixed, values, design.offset, design.index, np.ones(len(values), bool))
            fitted, variance = average.moments(encoded, design.candidates.plain, n_jobs=n_jobs)
        else:
            fitted, variance = average.summarise(total + average.beyond_range(values), design.offset)
        if design.groups is None:
            shift = 0.0 if average.is_probit else _intercept_shift(design, family, response, fitted)
            fixed = average.fixed.copy()
            fixed[0, 0] += shift
            average, fitted = replace(average, fixed=fixed), fitted + shift
        return cls(
            inclusion=inclusion(shortlist, chain.states),
            signals=signals(shortlist, chain.states),
            average=average,
            fitted=fitted,
            fitted_variance=variance,
            background_probability=chain.background_probability,
            diffuse_share=_diffuse_share(sampler, chain.effects),
            sweeps=len(chain.states),
            error=chain.error,
        )


def _intercept_shift(design: Design, family: Family, response: Response, fitted: FloatArray) -> float:
    """The latent model describes a typical row, and skewed noise puts the family's own mean elsewhere."""
    if not family.has_intercept:
        return -float(np.mean(fitted - design.offset))
    y = design.response
    y = (
        family.winsorised(y, fitted, _LARGEST_RESIDUAL * response.spread / response.root)
        if response.outlier_rate
        else y
    )
    rows = Rows(y, design.weights, fitted, design.fixed[:, :1])
    problem = Problem.of(rows, Terms((), ()), family)
    return float(fit_irls(problem, problem.smallest, tolerance=1e-8).coef[0])


def _diffuse_share(sampler: Sampler, effects: Effects) -> float:
    fixed, sparse = sampler.model.response.fixed, effects.terms[0] @ sampler.shortlist.columns
    sparse -= fixed @ (sparse @ fixed)
    diffuse = float(np.sum(effects.background[0, fixed.shape[1] :] ** 2))
    return diffuse / max(diffuse + float(sparse @ sparse), 1e-300)
