"""P-values that hold after selection, by the repeated sample splitting of Meinshausen, Meier and Bühlmann."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from plam._typing import BoolArray, FloatArray, IntArray
from plam.design import Design
from plam.design.numbering import members_of
from plam.families import Family
from plam.families.outcomes import observed
from plam.fitting.model import Model
from plam.fitting.options import whole_number
from plam.fitting.preparation import with_selection_weights
from plam.inference.mixed_model import decorrelate
from plam.regression import Problem
from plam.resampling.runner import repeat
from plam.resampling.score_tests import cautious_test
from plam.resampling.training import Fitter, by_term, count_unconverged, train
from plam.terms import CyclicBasis, SplineBasis, expand_terms

# The lowest quantile of a term's p-values that may speak for it.
_LOWEST_QUANTILE = 0.05


def split_test(
    design: Design,
    fit: Fitter,
    family: Family,
    listed: IntArray,
    *,
    splits: int,
    random_state: int,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """Each term's `pvalue` for having an effect and `pvalue_nonlinear`, adjusted for multiplicity.

    There is a row for each candidate ever tested and for those at the positions `listed`, the smallest
    `pvalue` first. `attrs["unconverged"]` counts failed fits.
    """
    splits = whole_number("splits", splits, 1)
    generator = np.random.default_rng(whole_number("random_state", random_state, 0))
    # Halves matched on a continuous response would share their noise. Dealing out classes evenly is
    # case-control sampling, which moves only the intercept.
    classes = observed(design.response)
    strata = classes if design.classes is not None or len(np.unique(classes)) == 2 else np.zeros(len(classes))
    halves = [design.folds(2, generator, strata) == 0 for _ in range(splits)]
    job = partial(_select_and_test, fit, family)
    outcomes = repeat(job, design, halves, n_jobs=n_jobs, progress=progress, description="Splitting")
    positions = np.unique(np.concatenate((listed, *(tested for tested, _, _ in outcomes))))
    pvalues = np.ones((splits, len(positions), 2))
    for row, (tested, values, _) in zip(pvalues, outcomes, strict=True):
        row[np.searchsorted(positions, tested)] = values * len(tested)
    table = by_term(design, positions, aggregate(pvalues), ["pvalue", "pvalue_nonlinear"])
    table.attrs["unconverged"] = count_unconverged([converged for _, _, converged in outcomes], "splits")
    return table.sort_values("pvalue", kind="stable")


def aggregate(pvalues: FloatArray) -> FloatArray:
    """One p-value from the dependent ones along the first axis: the least γ-quantile ÷ γ, at a price."""
    gammas = np.arange(1, len(pvalues) + 1) / len(pvalues)
    scaled = (np.sort(pvalues, axis=0).T / gammas).T[gammas >= _LOWEST_QUANTILE]
    return np.minimum((1 - math.log(_LOWEST_QUANTILE)) * scaled.min(axis=0), 1.0)


def _select_and_test(
    fit: Fitter, family: Family, design: Design, selects: BoolArray
) -> tuple[IntArray, FloatArray, bool]:
    """The candidates tested, their unadjusted (effect, nonlinear) p-values, and whether the fit converged."""
    training, model = train(fit, design, np.flatnonzero(selects))
    positions, is_line, is_whole = _terms_to_test(training, model, family)
    pvalues = np.ones((len(positions), 2))
    y = design.response[~selects]
    if len(positions) and (y != y[0]).any() and family.support.informative_rows(y):
        testing = design.subset(np.flatnonzero(~selects))
        terms = expand_terms(replace(testing.candidates, grown=_grown(training, model)), positions)
        testing = with_selection_weights(testing, family)
        independent = decorrelate(testing, family, np.hstack([block[:, :1] for block in terms.blocks]))
        problem = Problem.of(independent.design, terms, independent.family)
        adjusted = np.where(is_whole, problem.widths, problem.straight)
        originals = [term.copy_of for term in terms.members]
        # Of columns that are copies of one another in these rows, none can claim the effect.
        for term in np.flatnonzero((problem.widths > 0) & ~np.isin(positions, originals)).tolist():
            straight, width = int(problem.straight[term]), int(problem.widths[term])
            pvalues[term, 0] = cautious_test(problem, adjusted, term, 0, straight if is_line[term] else width)
            if terms.members[term].is_curve(terms.members[term].straight):
                pvalues[term, 1] = pvalues[term, 0]
            elif width > straight:
                pvalues[term, 1] = cautious_test(problem, adjusted, term, straight, width)
    # A curve is claimed only with its effect, so one error rate covers both questions.
    return positions, np.maximum.accumulate(pvalues, axis=1), model.estimate.converged


def _grown(training: Design, model: Model) -> dict[int, int]:
    """The `k` of each variable whose basis the selecting half enlarged."""
    sizes = {
        variable: len(basis.coefficients) if isinstance(basis, SplineBasis) else basis.size + 1
        for term in (model.terms[place] for place in model.active)
        for variable, basis in zip(members_of(term.position), term.margins, strict=True)
        if isinstance(basis, SplineBasis | CyclicBasis)
    }
    return {variable: k for variable, k in sizes.items() if k > training.candidates.offer(variable)[1]}


def _terms_to_test(training: Design, model: Model, family: Family) -> tuple[IntArray, BoolArray, BoolArray]:
    """The candidates to test, which were lines, and which to adjust for with their whole basis.

    Terms are taken by the size of their effect, as far as half of the degrees of freedom go. Only the
    selecting half has a say, or the tests would not be valid.
    """
    positions, sizes = model.positions[model.active], model.estimate.sizes[model.active]
    widths = np.array([model.terms[term].basis.size for term in model.active], dtype=np.intp)
    matrix, ends = (
        model.matrix(training.fixed, training.candidates.take(positions)),
        training.fixed.shape[1] + np.cumsum(sizes),
    )
    owns = map(slice, ends - sizes, ends)
    spread = np.array([np.var(matrix[:, own] @ model.estimate.coef[own], axis=0).sum() for own in owns])
    rows = family.support.informative_rows(training.response)
    room = (
        min(rows, training.units) if model.grouping and np.isnan(model.grouping.variance) else rows
    ) - training.fixed.shape[1]
    kept: list[int] = []
    for term in np.lexsort((-spread, ~np.isin(positions, training.candidates.where("forced")))).tolist():
        if not kept or sizes[[*kept, term]].sum() <= room / 2:
            kept.append(term)
    positions, sizes, widths = positions[kept], sizes[kept], widths[kept]
    is_line = sizes <= np.array([model.terms[term].straight for term in model.active[kept]], np.intp)
    # A bend too slight to be selected would be credited to a correlated column, so where there is room
    # to spare the lines too are adjusted for as curves.
    has_room = sizes.sum() + np.cumsum(widths - sizes) <= room / 3
    return positions, is_line, ~is_line | has_room
