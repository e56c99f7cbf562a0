"""How much of the averaged prediction goes to the structure without terms.

On real responses the posterior is too sure of a few terms, since its model is never quite true. A bagged
posterior (Huggins and Miller 2023) allows for that: it gives each model the share of resampled data sets
that would favour it. That share is approximated here, for terms against none.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr, xlogy

from plam._typing import FloatArray
from plam.posterior.chain import Chain, Effects, run_chain, spaced
from plam.posterior.discriminant import discriminant_effects
from plam.posterior.priors import TermPriors
from plam.posterior.sampler import Draw, LatentModel, Sampler
from plam.regression import Problem
from plam.runtime.linalg import inverse
from plam.terms import State

# A smaller share changes no prediction that anyone would notice.
_LEAST_SHARE = 0.01
# Without terms only ρ, σ² and the response are sampled. They need this burn-in, and then this many sweeps.
_BURN_IN, _SWEEPS = 16, 192
# The evidence for terms is averaged over this many draws.
_DRAWS = 6


def bagged_effects(sampler: Sampler, chain: Chain, problem: Problem) -> Effects:
    """The chain's coefficients, mixed with those of a second chain that has only the forced terms."""
    if len(sampler.model.background.strengths) == 1:
        return chain.effects
    sampler.drop_free_terms()
    sampler.run(_BURN_IN)
    share = _share_without_terms(sampler.model, sampler.shortlist, chain, _typical_draw(sampler))
    if share < _LEAST_SHARE:
        return chain.effects
    bare = run_chain(sampler, len(chain.effects.terms) - 1, False, _SWEEPS).effects
    if sampler.model.response.is_probit and not sampler.shortlist.forced.any():
        bare = discriminant_effects(sampler.model, problem, bare)
    return mixed(chain.effects, bare, share)


def _typical_draw(sampler: Sampler) -> Draw:
    """With the median response of several draws, so that no row counts as an outlier by chance."""
    responses = [sampler.draw.z]
    for _ in range(2 * _DRAWS if sampler.model.response.outlier_rate else 0):
        sampler.run(2)
        responses.append(sampler.draw.z)
    return sampler.draw._replace(z=np.median(responses, axis=0))


def _share_without_terms(model: LatentModel, shortlist: TermPriors, chain: Chain, bare: Draw) -> float:
    """The probability that a resampled log Bayes factor of the terms, prior odds included, is negative.

    A log likelihood ratio has a variance of about twice its mean. `bare` is a draw without free terms.
    """
    response, z = model.response, np.median([draw.z for draw in chain.draws], axis=0)
    if response.is_probit:
        # A latent probit response is drawn to suit its structure, so only its side of the cut is evidence.
        z = np.where(
            np.isfinite(response.lower), response.lower + response.spread, response.upper - response.spread
        )
    bare_z, gain, cost = z, 0.0, 0.0
    if response.outlier_rate:  # each model has its own outliers, and pays for them
        bare_z = np.where(np.abs(bare.z - response.lower) > 2 * response.spread, bare.z, z)
        gain = response.outlier_cost(bare_z) - response.outlier_cost(z)
    strengths = {0, bare.strength, *range(0, len(model.background.strengths), 8)}
    gain -= max(_log_evidence(model, shortlist, bare._replace(strength=place), bare_z) for place in strengths)
    draws = spaced(chain.draws, _DRAWS)
    for draw in draws:
        gain += _log_evidence(model, shortlist, draw, z) / len(draws)
        free = [
            (shortlist.places[position], size)
            for position, size in draw.sizes.items()
            if position not in bare.terms
        ]
        for count, (place, size) in enumerate(free):
            line, whole = shortlist.log_weights[place]
            odds = model.log_odds[min(count, len(model.log_odds) - 1)]
            cost -= (
                odds + (line if size == shortlist.straight[place] and np.isfinite(line) else whole)
            ) / len(draws)
    # The draws are a few of many structures, whose number the entropy counts.
    acts = np.mean(chain.states != State.ZERO, axis=0)
    return float(ndtr((cost + xlogy(acts, acts).sum() - gain) / math.sqrt(2 * max(abs(gain), 1.0))))


def _log_evidence(model: LatentModel, shortlist: TermPriors, draw: Draw, z: FloatArray) -> float:
    """The log marginal likelihood of `z` at the draw's structure and ρ, with σ² at its best."""
    used, priors = shortlist.coordinates(draw.sizes), model.precisions(1.0)[draw.levels]
    columns, df = np.vstack((shortlist.columns[used], z)).T, len(z) - model.background.fixed_count
    weighted = model.background.apply_precision(draw.strength, columns)
    products, total = columns.T @ weighted, float(z @ weighted[:, -1])
    squares, log_volume, floor = total, 0.0, 1e-12 * abs(total) + len(z) * model.response.floor
    for _ in range(3 if used else 0):
        ridge = priors * max(squares, floor) / df
        system = products[:-1, :-1] + np.diag(ridge)
        squares = total - float(products[-1, :-1] @ inverse(system) @ products[-1, :-1])
        log_volume = np.linalg.slogdet(system)[1] - np.log(ridge).sum()
    return float(
        model.background.half_log_determinants[draw.strength]
        - (df * math.log(max(squares, floor)) + log_volume) / 2
    )


def mixed(first: Effects, second: Effects, share: float) -> Effects:
    """`share` of the second posterior and the rest of the first. Both are on one shortlist."""
    count = min(round(share * (len(first.terms) - 1)), len(second.terms) - 1)

    def rows(one: FloatArray, other: FloatArray) -> FloatArray:
        draws = [*spaced(list(one[1:]), len(one) - 1 - count), *spaced(list(other[1:]), count)]
        return np.vstack(((1 - share) * one[0] + share * other[0], *draws))

    return Effects(
        rows(first.terms, second.terms),
        rows(first.background, second.background),
        second.strength if share >= 0.1 else first.strength,
        (1 - share) * first.unseen + share * second.unseen,
        (1 - share) * first.noise + share * second.noise,
    )
