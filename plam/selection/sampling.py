"""Sample the posterior, from the stepwise structure and on a shortlist that holds every likely term."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.design import Candidates
from plam.design.numbering import is_pair
from plam.inference.estimate import Estimate
from plam.posterior import priors
from plam.posterior.averaging import draw_count
from plam.posterior.background import Background, Standardised, learn_background
from plam.posterior.chain import Chain, run_chain, spaced
from plam.posterior.compression import compress, is_compressible
from plam.posterior.held_out import HeldOut, draws_needed, held_out, held_out_by_leverage
from plam.posterior.latent import Response
from plam.posterior.rivals import rival_odds
from plam.posterior.sampler import Draw, LatentModel, Sampler
from plam.posterior.summaries import Posterior
from plam.runtime.tall import MANY_ROWS
from plam.screening.iteration import best_of
from plam.screening.scan import Scanner
from plam.selection import stepwise
from plam.selection.stage import Stage
from plam.terms import Terms
from plam.terms.expansion import Expander

# The sampler is shown the m candidates with odds above one in 400, and the next m² / 50: the more are
# plausible alone, the more there are that would be so beside one of them.
_LEAST_LOG_ODDS, _PAIR_SHARE = -6.0, 0.02
# No more are shown than this, nor than give this many values. Up to the fewest, all are and none is scored,
# unless rows are very many.
_FEWEST_SHOWN, _MOST_SHOWN, _MOST_VALUES = 60, 1500, 400_000
# A quarter, up to this many, are offered to it in every sweep, and the others in inverse proportion to their
# rank.
_MOST_OFFERED = 30
# The shortlist is renewed from this many structures of a trial run, until it holds the rivals of most.
_TRIAL_STRUCTURES, _KNOWN_SHARE = 4, 0.6
_TRIAL_SWEEPS = (12, 24, 64, 128)
# With so many, the first fit is close to any that the posterior favours, background and all.
_ROWS_A_CANDIDATE = 20
# Sweeps in which ρ, σ² and the outliers adapt to the starting structure, before that may change.
_SETTLING_SWEEPS = 4


@dataclass(frozen=True)
class Sampled:
    """The posterior, and what the stacking of its mean with other predictors needs.

    Attributes
    ----------
    response
        On the data's mapped rows, never compressed.
    background, strength
        On the same rows, and the place of a typical ρ above zero in its grid. The background is None where
        the rows were compressed.
    """

    posterior: Posterior
    held_out: HeldOut
    response: Response
    background: Background | None
    strength: int


def sample(stage: Stage, found: stepwise.Found, start: Estimate) -> Sampled:
    """The posterior over structures. `start` is the refit of the structure `found`."""
    task, design = stage.task, stage.task.design
    generator, problem = np.random.default_rng(task.options.random_state), stage.problem
    is_narrow = problem.n >= _ROWS_A_CANDIDATE * len(design.candidates)
    response = Response.of(found.reweighted(problem), start.eta, is_narrow)
    expander = stage.shortlist.expander.winsorised()
    everything, plain, sampled = _as_sampled(stage, expander, response, start)
    running = task.n_jobs, task.progress
    background = learn_background(plain, sampled, generator, *running)
    model = LatentModel(sampled, background, priors.log_odds(max(len(design.candidates), 1)))
    sampler = _warmed_up(stage, expander, everything, model, _first_draw(stage, start, sampled), generator)
    chain = run_chain(
        sampler, draw_count(max(len(design.candidates), problem.n // _ROWS_A_CANDIDATE)), task.progress
    )
    posterior = Posterior.of(design, plain, sampler, chain, *running)
    draws = _enough_draws(sampler, chain)
    if plain.facts is None:
        left_out = held_out(model, sampler.shortlist, draws)
    else:
        fitted = posterior.fitted - design.offset
        left_out = held_out_by_leverage(response, fitted, posterior.fitted_variance, chain.effects.noise)
    present = sorted(draw.strength for draw in draws if draw.strength) or [len(background.strengths) // 2]
    return Sampled(
        posterior, left_out, response, background if plain.facts is None else None, present[len(present) // 2]
    )


def _enough_draws(sampler: Sampler, chain: Chain) -> list[Draw]:
    """The chain's own draws, and more from further sweeps if `held_out` needs more."""
    count = draws_needed(sampler.model.response.n)
    draws = spaced(chain.draws, count)
    while len(draws) < count:
        sampler.run(1)
        draws.append(sampler.draw)
    return draws


def _as_sampled(
    stage: Stage, expander: Expander, response: Response, start: Estimate
) -> tuple[Terms | None, Standardised, Response]:
    """All terms if they are few, the background's columns and the response: compressed, where they can be."""
    candidates, shortlist = expander.candidates, stage.shortlist
    plain = Standardised(candidates.plain)
    if len(candidates) <= _FEWEST_SHOWN and response.n < MANY_ROWS:
        return expander.terms(_all_positions(candidates)), plain, response
    # Among many rows, a column in which the screen saw nothing has no chance as a curve.
    if not is_compressible(candidates, shortlist.lines, response):
        return None, plain, response
    positions = _all_positions(candidates)
    terms = expander.terms(positions, np.isin(positions, shortlist.lines))
    # A gross error can hide terms from the search, but not from the screen.
    sizes = start.sizes if shortlist.hint is None else np.maximum(start.sizes, shortlist.hint)
    found = {int(shortlist.terms.positions[j]): int(sizes[j]) for j in np.flatnonzero(sizes)}
    return compress(terms, expander.vectors(np.arange(candidates.plain.shape[1])), response, found)


def _all_positions(candidates: Candidates) -> IntArray:
    return np.array([*range(len(candidates)), *sorted(candidates.pairs)], np.intp)


def _first_draw(stage: Stage, start: Estimate, response: Response) -> Draw:
    problem, coef = stage.problem, np.zeros(stage.problem.matrix.shape[1])
    coef[problem.columns(start.sizes)] = start.coef
    effects = np.sqrt(problem.effect_variances(coef)) / response.spread
    levels = np.searchsorted(priors.EFFECT_SIZES[:-1], effects)
    positions = stage.shortlist.terms.positions
    terms = {int(positions[j]): (int(start.sizes[j]), int(levels[j])) for j in np.flatnonzero(start.sizes)}
    return Draw(terms, 0, response.variance, response.start)


def _warmed_up(
    stage: Stage,
    expander: Expander,
    everything: Terms | None,
    model: LatentModel,
    draw: Draw,
    generator: np.random.Generator,
) -> Sampler:
    """A sampler past its burn-in, on a shortlist that holds every candidate with a chance where it is.

    That is `everything`, if the candidates are so few that it is given.
    """
    task, candidates = stage.task, stage.task.design.candidates
    forced = stage.shortlist.terms.positions[stage.problem.forced]

    def trial(
        terms: Terms, draw: Draw, sweeps: int, odds: FloatArray | None = None
    ) -> tuple[Sampler, list[Draw]]:
        shares = priors.relative_odds(candidates.rivals(terms.positions), terms.positions, model.log_odds)
        shortlist = priors.TermPriors.of(terms, model.response, forced, task.tuning.detect_linear, shares)
        sampler = Sampler(model, shortlist, draw, generator)
        if odds is None:
            sampler.run(_SETTLING_SWEEPS, hold_terms=True)
        else:
            own = np.where(is_pair(terms.positions), 0.0, odds.take(terms.positions, mode="clip"))
            ranks = np.argsort(np.argsort(-own, kind="stable"))
            sampler.attention = np.minimum(min(_MOST_OFFERED, len(ranks) / 4) / (ranks + 1), 1.0)
        if len(candidates) <= _FEWEST_SHOWN:
            return sampler, sampler.draws(sweeps)[sweeps // 3 :]
        tempered = sampler.draws(sweeps, priors.tempered(model.log_odds))[sweeps // 3 :]
        return sampler, tempered + sampler.draws(sweeps // 2)[sweeps // 6 :]

    if everything is not None:
        return trial(everything, draw, _TRIAL_SWEEPS[1])[0]
    pairs = np.array(list(candidates.pairs), np.intp)
    most = int(np.clip(_MOST_VALUES // stage.problem.n, _FEWEST_SHOWN, _MOST_SHOWN))
    held = np.array([*draw.terms, *pairs, *np.flatnonzero(candidates.written)[:most]], np.intp)
    sampler, draws = trial(expander.terms(np.unique(held)), draw, _TRIAL_SWEEPS[0])
    odds, scored = np.full(len(candidates), -np.inf), set[frozenset[int]]()
    scanner = Scanner(task.design.scanned, task.n_jobs, task.progress)
    if model.background.uneven_axes(int(np.median([each.strength for each in draws])))[1].any():
        # The background hides the columns by which the sampler could do without it.
        odds = rival_odds(scanner, model, sampler.shortlist, [draw.among(sampler.shortlist)])
    for sweeps in _TRIAL_SWEEPS[1:]:
        structures = [frozenset(each.terms) for each in draws]
        # Scoring a structure covers it, and those with one term more.
        is_known = np.mean([any(old <= new and len(new - old) <= 1 for old in scored) for new in structures])
        if is_known >= _KNOWN_SHARE and np.count_nonzero(odds > _LEAST_LOG_ODDS) < _FEWEST_SHOWN:
            break
        if scored.issuperset(structures):
            break
        counts = Counter(structure for structure in reversed(structures) if structure not in scored)
        commonest = [structure for structure, _ in counts.most_common(_TRIAL_STRUCTURES)]
        scored.update(commonest)
        chosen = [draws[structures.index(structure)] for structure in commonest]
        odds = np.maximum(odds, rival_odds(scanner, model, sampler.shortlist, chosen))
        held = np.union1d(held, np.array([position for each in structures for position in each], np.intp))
        plausible = int(np.count_nonzero(odds > _LEAST_LOG_ODDS))
        shown = best_of(odds, min(plausible + int(_PAIR_SHARE * plausible**2), most))
        sampler, draws = trial(expander.terms(np.union1d(held, shown)), sampler.draw, sweeps, odds)
    return sampler
