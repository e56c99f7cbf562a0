"""The terms from which the short model is made: the likely signals, and the average's largest effects."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray
from plam.design import Candidates, Kind
from plam.design.numbering import is_pair
from plam.posterior.averaging import Average
from plam.posterior.priors import CURVE_SHARE
from plam.posterior.summaries import Posterior
from plam.runtime import regimes
from plam.screening.iteration import best_of
from plam.selection.stage import Selected
from plam.terms import SplineBasis, Terms
from plam.terms.spline_learning import root_basis
from plam.terms.term import coordinates, training_ranges

# The largest effects in the average that are offered, or twice the panel that was asked for. Offering all
# columns predicts no better on real sets. Where all must be curves, fewer have about as many coordinates,
# and so it is for several classes.
_MOST_OFFERED, _MOST_OFFERED_CURVES = 300, 60
# A proxy may bend only if the data have not argued against a curve, and give one this probability. Other
# bends follow noise.
_LEAST_CURVED = 0.02


@dataclass(frozen=True)
class Pool:
    """Terms, those of the signals' refit first.

    Attributes
    ----------
    signals, held
        The structure of that refit, and the part of it that the short model must have.
    effects
        The sd of each term's part in the average.
    may_enter, may_bend
        The terms that may join the short model, and those that may be curves in it.
    """

    terms: Terms
    signals: IntArray
    held: IntArray
    effects: FloatArray
    may_enter: BoolArray
    may_bend: BoolArray


def proxy_pool(posterior: Posterior, signals: Selected, is_wanted: bool) -> Pool:
    """Unless a proxy `is_wanted`, and where the user has chosen the screen, there are only its survivors.

    A panel that is smaller than the likely signals is chosen among them.
    """
    task, terms, sizes = signals.task, signals.survivors.terms, signals.estimate.sizes
    findings, found = terms.positions[sizes > 0], posterior.inclusion
    members = [j for each in posterior.signals if np.isin(each.members, findings).any() for j in each.members]
    single, pairs = _effect_sizes(posterior.average, task.design.candidates, np.setdiff1d(members, findings))
    weights = task.options.prior_weights
    is_ruled_out = np.zeros(max(len(single), 1), bool) if weights is None else weights == 0
    is_curved = found.nonlinear >= np.maximum(CURVE_SHARE * (found.linear + found.nonlinear), _LEAST_CURVED)
    curves, size = found.positions[is_curved], task.tuning.size
    is_cut = size is not None and size < np.count_nonzero(sizes)
    if is_wanted and not (task.options.is_confined or is_cut):
        most = _MOST_OFFERED if task.tuning.detect_linear else _MOST_OFFERED_CURVES
        most = max(most // signals.problem.copies, _MOST_OFFERED_CURVES, 2 * (size or 0))
        offered = best_of(single * ~is_ruled_out, most)
        terms = _with_others(signals, np.setdiff1d(offered, terms.positions), curves)
    effects = np.array(
        [pairs.get(j, 0.0) if is_pair(j) else single[j] for j in terms.positions.tolist()], float
    )
    added = 0, len(terms.members) - len(sizes)
    sizes, is_curve = np.pad(sizes, added), np.pad(signals.problem.is_curve(sizes), added)
    terms, is_rooted = _with_roots(terms, sizes == 0, posterior.average, signals)
    may_bend = np.where(
        sizes > 0, is_curve, is_rooted | np.isin(terms.positions, curves) | (not task.tuning.detect_linear)
    )
    held = sizes * np.array([term.forced or not is_cut for term in terms.members], bool)
    is_allowed = is_pair(terms.positions) | ~is_ruled_out.take(terms.positions, mode="clip")
    return Pool(terms, sizes, held, effects, (sizes > 0) | (is_allowed & (not is_cut)), may_bend)


def _with_others(signals: Selected, others: IntArray, curves: IntArray) -> Terms:
    """The refit's terms, and then those of the `others` that are no copies of them."""
    own, expander = signals.survivors.terms, signals.survivors.expander
    if not len(others):
        return own
    positions = np.append(own.positions, others)
    is_line = ~np.isin(others, curves) & signals.task.tuning.detect_linear
    both = expander.terms(positions, np.append(np.isin(own.positions, signals.survivors.lines), is_line))
    taken = {term.copy_of for term in both.members[: len(own.members)]}
    new = [
        j
        for j in range(len(own.members), len(positions))
        if both.members[j].basis.size and positions[j] not in taken
    ]
    more = both.take(new)
    return Terms(own.members + more.members, own.blocks + more.blocks)


def _with_roots(
    terms: Terms, is_free: BoolArray, average: Average, signals: Selected
) -> tuple[Terms, BoolArray]:
    """The average takes sparse counts by their root, and so may a proxy. Also says which terms those are."""
    sides, members, blocks = average.slopes.scaling["root_side"], list(terms.members), list(terms.blocks)
    positions, expander = terms.positions, signals.survivors.expander
    has_basis = np.array([term.basis.size > 0 for term in members], bool)
    is_rooted = is_free & has_basis & np.isin(positions, np.flatnonzero(sides))
    is_rooted[is_rooted] = expander.candidates.kinds[positions[is_rooted]] == Kind.SPLINE
    places, rooted = np.flatnonzero(is_rooted), positions[is_rooted]
    splines = expander.terms(rooted)
    for place, term, block, x in zip(
        places, splines.members, splines.blocks, expander.vectors(rooted), strict=True
    ):
        if isinstance(term.basis, SplineBasis):
            basis, blocks[place] = root_basis(term.basis, block, sides[term.position], x)
            members[place] = replace(members[place], basis=basis)
    return Terms(tuple(members), tuple(blocks)), is_rooted


def _effect_sizes(
    average: Average, candidates: Candidates, stand_ins: IntArray
) -> tuple[FloatArray, dict[int, float]]:
    """The sd of each candidate's term plus that of its part in the background; and the sd of each pair.

    The terms of the findings' `stand_ins` do not count. The findings carry those effects.
    """
    n = candidates.numeric.shape[0]
    rows = np.linspace(0, n - 1, min(n, regimes.PROXY_SIZE_ROWS)).round().astype(np.intp)
    values = candidates.take(average.positions)[rows].clip(*training_ranges(average.terms).T)
    blocks, sizes, pairs = coordinates(average.terms, values), np.zeros(len(candidates)), dict[int, float]()
    slopes = average.slopes.mean
    sizes[: len(slopes)] = np.sqrt(np.sum(slopes**2, axis=tuple(range(1, slopes.ndim))))
    coefs = np.split(average.coef[..., 0], np.cumsum([block.shape[1] for block in blocks], dtype=np.intp))
    for term, block, coef in zip(average.terms, blocks, coefs, strict=False):
        if term.position in stand_ins:
            continue
        spread = float(np.sqrt(np.var(block @ coef, axis=0).sum()))
        if is_pair(term.position):
            pairs[term.position] = pairs.get(term.position, 0.0) + spread
        else:
            sizes[term.position] += spread
    return sizes, pairs
