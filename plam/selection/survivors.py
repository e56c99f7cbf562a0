"""The first stage as the routes use it: how many columns go on, and in which bases."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from plam._typing import IntArray
from plam.design import Design, Kind
from plam.design.numbering import variables_of
from plam.families.catalogue import screened_parts
from plam.regression import Problem
from plam.runtime import limits, regimes
from plam.screening import Screening, default_keep, screen_design
from plam.screening.iteration import LEAST_LOG_EVIDENCE
from plam.screening.ranking import in_turn
from plam.selection.adaptation import adapt
from plam.selection.settings import Task, Tuning
from plam.terms import Terms
from plam.terms.expansion import Expander, check_size


@dataclass(frozen=True)
class Survivors:
    """The terms of the second stage, the `expander` that made them, and as a `hint` a good structure."""

    screening: Screening | None
    expander: Expander
    terms: Terms
    hint: IntArray | None

    @property
    def lines(self) -> IntArray:
        """The candidates that are here only as a line."""
        return np.array([term.position for term in self.terms.members if term.kind == Kind.LINE], np.intp)

    def pooled(self) -> Terms:
        """The same terms, with their rare levels pooled."""
        positions = self.terms.positions
        return self.expander.terms(positions, np.isin(positions, self.lines), pool=True)


def first_stage(task: Task, plain: bool = False) -> tuple[Task, Survivors]:
    """Screen, adapt the candidates to the data, and expand the survivors."""
    screening = run_screen(task)
    expander = Expander(task.design.candidates, plain, task.options.prior_weights)
    hint: dict[int, int] = {}
    for part in _parts(task):
        part = replace(part, design=replace(part.design, candidates=task.design.candidates))
        part, found = adapt(part, expander, screening)
        task = replace(task, design=replace(task.design, candidates=part.design.candidates))
        hint |= {position: max(size, hint.get(position, 0)) for position, size in found.items()}
    curves, copies = None, _copies(task.design)
    if screening is not None and _needs_evidence(task.tuning) and not (task.options.is_confined or plain):
        curves = int(np.count_nonzero(screening.utility[screening.kept] >= LEAST_LOG_EVIDENCE))
    if copies > 1 and task.tuning.criterion == "posterior" and task.tuning.detect_linear:
        curves = 0  # nothing searches among these terms, and the sampler makes its own
    survivors = expand_survivors(expander.using(task.design.candidates), screening, hint, curves)
    return task, survivors if survivors.hint is None else replace(survivors, hint=copies * survivors.hint)


def _needs_evidence(tuning: Tuning) -> bool:
    """Whether a curve costs so much that a column in which the screen saw nothing has no chance as one."""
    return tuning.detect_linear and tuning.criterion in ("posterior", "ebic") and tuning.lambdas is None


def _parts(task: Task) -> list[Task]:
    """The task as the passes over all columns take it: for several classes, each against the rest."""
    return [
        replace(task, family=family, design=replace(task.design, response=response))
        for family, response in screened_parts(task.family, task.design.response)
    ]


def _copies(design: Design) -> int:
    return math.prod(design.family.support.predictor_shape(design.given_response))


def most_splines(design: Design) -> int:
    """How many terms fit the second stage's default width, each with its whole basis."""
    k = design.candidates.k[: design.candidates.numeric.shape[1]]
    return regimes.SECOND_STAGE_COORDINATES // (max(int(k.max(initial=0)) - 1, 5) * _copies(design))


def run_screen(task: Task, usual_keep: int | None = None, marginal_fill: bool = False) -> Screening | None:
    """The task's screening. Unless the user has cut it, it keeps `usual_keep`, or else ⌊n / log n⌋."""
    design, options = task.design, task.options
    if task.screening is not None:
        return task.screening
    if options.screen is None:
        _check_size(task, len(design.candidates))
        return None
    usual_keep = usual_keep or min(default_keep(design.scanned.numeric.shape[0]), most_splines(design))
    usual_keep = min(usual_keep, max(limits.MAX_ENTRIES // (2 * len(design.response)), 1))
    keep = options.keep if options.has_own_cut else usual_keep
    _check_size(task, keep or 0)
    settings = options.screen, keep, options.threshold, task.n_jobs, task.progress, marginal_fill
    screenings = [screen_design(part.design, part.family, *settings) for part in _parts(task)]
    screening = in_turn(screenings, keep or usual_keep, options.threshold)
    # Each column that the iteration found leaves a place for a rival.
    return (
        screening
        if options.has_own_cut
        else screening.keeping(max(screening.count, 2 * len(screening.found_sizes)))
    )


def _check_size(task: Task, keep: int) -> None:
    """Refuse before the screen a second stage that would be too large, whichever `keep` columns it got."""
    design, candidates = task.design, task.design.candidates
    forced = candidates.k[candidates.forced] - 1
    others = candidates.k[~candidates.forced]
    count = int(np.clip(keep - len(forced), 0, len(others)))
    # Where the screen is the default, most of its survivors may be offered only a line.
    width = int(forced.sum()) + count * (int(others.min()) - 1 if count and task.options.is_confined else 1)
    # A penalised path reads every coordinate at every step, unless it can work on their cross-products.
    stored, n = int(forced.sum()) + count, len(design.response)
    if task.tuning.criterion != "posterior" and n * width > limits.MAX_ENTRIES:
        stored = stored if Problem.of(design, Terms((), ()), task.family).is_least_squares else width
    check_size(len(forced) + count, width, n, stored)


def expand_survivors(
    expander: Expander, screening: Screening | None, hint: dict[int, int], curves: int | None = None
) -> Survivors:
    """The survivors in their bases, then the `hint`'s other terms, the pairs' members and the pairs.

    After the first `curves` survivors, only those that are written, forced, grown or curves in the `hint` may
    curve.
    """
    candidates = expander.candidates
    kept = np.arange(len(candidates)) if screening is None else screening.kept
    pairs = np.array(list(candidates.pairs), np.intp)
    others = np.setdiff1d(np.append(np.array(list(hint), np.intp), variables_of(pairs)), kept)
    positions = np.concatenate((kept, others[others < len(candidates)], pairs))
    straight = np.zeros(len(positions), bool)
    if curves is not None:
        rest = kept[curves:]
        bent = [*candidates.grown, *(position for position, size in hint.items() if size > 1)]
        straight[curves : len(kept)] = ~(candidates.written | candidates.forced)[rest] & ~np.isin(rest, bent)
    terms = expander.terms(positions, straight)
    sizes = np.array([min(hint.get(term.position, 0), term.basis.size) for term in terms.members], np.intp)
    return Survivors(screening, expander, terms, sizes if hint else None)
