"""What a model keeps of its posterior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from plam._typing import FloatArray
from plam.design import Design, Encoded
from plam.posterior.averaging import Average, learn_average
from plam.posterior.chain import Chain, Effects
from plam.posterior.sampler import Sampler
from plam.posterior.scaling import Standardised
from plam.posterior.signals import Inclusion, Signal, inclusion, signals
from plam.regression import fixed_transform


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
    unlisted_share
        For the warnings of a new fit, and not stored: the share of the plausible candidates' probability for
        which the shortlist had no room.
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
    unlisted_share: float = 0.0

    @classmethod
    def of(
        cls,
        design: Design,
        plain: Standardised,
        sampler: Sampler,
        chain: Chain,
        n_jobs: int | None,
        progress: bool | None,
    ) -> Posterior:
        """The sampler's rows, and those of `plain`, may be compressed."""
        model, shortlist = sampler.model, sampler.shortlist
        transform = fixed_transform(design.fixed)
        acting = np.flatnonzero(chain.states.any(axis=0))
        average, total = learn_average(
            model, shortlist, acting, chain.effects, plain, transform, n_jobs, progress
        )
        values = design.candidates.take(average.positions)
        if design.groups is not None or plain.scaling is not None:  # `total` is on other rows
            encoded = Encoded(design.fixed, values, design.offset, design.index, np.ones(len(values), bool))
            fitted, variance = average.moments(encoded, design.candidates.plain, n_jobs=n_jobs)
        else:
            fitted, variance = average.summarise(total + average.beyond_range(values), design.offset)
        return cls(
            inclusion=inclusion(shortlist, chain.readings),
            signals=signals(shortlist, chain.readings, chain.sets),
            average=average,
            fitted=fitted,
            fitted_variance=variance,
            background_probability=float(chain.has_background.mean()),
            diffuse_share=_diffuse_share(sampler, chain.effects),
            sweeps=len(chain.states),
            error=chain.error,
        )


def _diffuse_share(sampler: Sampler, effects: Effects) -> float:
    fixed, sparse = sampler.model.response.fixed, effects.terms[0] @ sampler.shortlist.columns
    fits = sparse.T, sampler.model.background.on_rows(effects.background[0].T)
    by_terms, diffuse = (float(np.sum((fit - fixed @ (fixed.T @ fit)) ** 2)) for fit in fits)
    return diffuse / max(diffuse + by_terms, 1e-300)
