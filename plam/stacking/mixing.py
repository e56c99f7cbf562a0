"""The members' weights, and their mixture as one predictor."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from plam._typing import FloatArray
from plam.posterior.averaging import Average, tail_slopes
from plam.regression import Problem
from plam.stacking.members import Member

# Weights are averaged over a grid of at most this many, which has the corners.
_MOST_POINTS, _FINEST = 60, 10
# The held-out likelihood counts at this power. Real errors have heavier tails than the family's, and among
# few rows even a held-out error flatters a member that has chosen terms, so equal weights are hard to beat.
_TEMPERING = 0.25


def stacking_weights(null: Problem, members: Sequence[Member]) -> FloatArray:
    """The mean of all weights that add up to 1, each counted by its prior and its held-out likelihood."""
    grid, etas = _simplex(len(members)), np.array([member.held_out for member in members])
    logliks = np.array([held_out_loglik(null, point @ etas) for point in grid])
    priors = (grid > 0) @ np.log([member.prior_odds for member in members])
    return softmax(priors + _TEMPERING * logliks) @ grid


def held_out_loglik(null: Problem, eta: FloatArray) -> float:
    """That of held-out predictions, up to a constant."""
    error = null.family.deviance(null.response, eta, null.weights) / null.n + null.floor
    return -float(null.family.held_out_neg2_loglik(np.array([error]), null.n)[0]) / 2


def _simplex(count: int) -> FloatArray:
    for steps in range(_FINEST, 0, -1):
        deals = list(itertools.combinations_with_replacement(range(count), steps))
        if len(deals) <= _MOST_POINTS:
            break
    return np.array([np.bincount(deal, minlength=count) for deal in deals]) / steps


def mixed(first: Average, others: Sequence[Member], weights: FloatArray) -> Average:
    """The posterior's predictor and the other members, weighted. The draws stay the posterior's."""
    width = first.fixed.shape[-1]

    def as_mean(values: FloatArray) -> FloatArray:
        return values.reshape(-1, *first.fixed.shape[1:-1], 1) * (np.arange(width) == 0)

    kept = np.append(weights[0], np.ones(width - 1))
    fixed, slopes = first.fixed * kept, first.slopes.mean * weights[0]
    terms, coef, tails = list(first.terms), [first.coef * kept], [first.tails * kept]
    for member, weight in zip(others, weights[1:], strict=True):
        fixed[..., 0] += weight * member.fixed
        slopes[member.places] += weight * member.slopes.reshape(-1, *slopes.shape[1:])
        terms += member.terms
        coef += [as_mean(weight * own) for own in member.coef]
        tails.append(tail_slopes(member.terms, as_mean(weight * np.array(member.lines))))
    return replace(
        first,
        fixed=fixed,
        terms=tuple(terms),
        coef=np.concatenate(coef),
        tails=np.concatenate(tails),
        slopes=replace(first.slopes, mean=slopes),
    )


def rescaled(average: Average, fixed: FloatArray, factor: float, spread: float) -> Average:
    """`fixed` on the ordinary terms plus `factor` times the predictor, with draws `spread` times as far."""
    scales = np.append(factor, np.full(average.fixed.shape[-1] - 1, spread))
    moved, slopes = average.fixed * scales, average.slopes
    moved[..., 0] += fixed
    return replace(
        average,
        fixed=moved,
        coef=average.coef * scales,
        tails=average.tails * scales,
        slopes=replace(slopes, mean=slopes.mean * factor, unit=slopes.unit * spread),
        unseen=average.unseen * spread**2,
    )
