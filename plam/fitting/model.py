"""The two stages joined: from a design to a fitted model, in a form that resampling can repeat."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.design import Design, Encoded
from plam.families import FAMILIES
from plam.fitting.preparation import prepare
from plam.inference.estimate import Estimate
from plam.inference.lack_of_fit import lack_of_fit
from plam.inference.mixed_model import Grouping, on_data_rows
from plam.posterior.summaries import Posterior
from plam.regression import fixed_transform
from plam.regression.problem import side_by_side
from plam.runtime.threads import blas_limit
from plam.screening import Screening
from plam.selection import select_model
from plam.selection.settings import Options, Task
from plam.terms import SplineBasis, Term, Terms
from plam.terms.far_values import unsupported_ends
from plam.terms.term import positions_of_terms


@dataclass(frozen=True)
class Model:
    """A fitted model, as plain data.

    Attributes
    ----------
    terms
        Those of the second stage, whether selected or not.
    bias, lack_of_fit_pvalues
        For each term that is a curve: the mean square by which its basis misses the data, and a test of it.
    fixed_transform
        Turns the intercept and ordinary terms into the columns that `estimate.coef` starts with.
    """

    options: Options
    screening: Screening | None
    terms: tuple[Term, ...]
    fixed_transform: FloatArray
    estimate: Estimate
    bias: FloatArray
    lack_of_fit_pvalues: FloatArray
    posterior: Posterior | None = None
    grouping: Grouping | None = None

    @property
    def positions(self) -> IntArray:
        """Each term's number among the candidates."""
        return positions_of_terms(self.terms)

    @property
    def states(self) -> IntArray:
        """Each term's `State`."""
        return np.array(
            [t.states[size] for t, size in zip(self.terms, self.estimate.sizes, strict=True)], int
        )

    @property
    def active(self) -> IntArray:
        """The terms that are not zero, in the order of their coefficients."""
        return np.flatnonzero(self.estimate.sizes)

    def matrix(self, fixed: FloatArray, values: FloatArray) -> FloatArray:
        """The columns that `estimate.coef` multiplies. `values` has one column for each `active` term."""
        blocks = (
            self.terms[term].basis.matrix(x)[:, : self.estimate.sizes[term]]
            for term, x in zip(self.active, values.T, strict=True)
        )
        return side_by_side([fixed @ self.fixed_transform, *blocks])

    def linear_predictor(self, rows: Encoded) -> FloatArray:
        """η, offset included, for rows encoded with the candidates `positions[active]`."""
        return rows.offset + self.matrix(rows.fixed, rows.values) @ self.estimate.coef


def fit_design(
    design: Design,
    options: Options,
    n_jobs: int | None = None,
    progress: bool | None = False,
    screening: Screening | None = None,
) -> Model:
    """Screen, unless a `screening` is given, then select and estimate. It issues no warnings."""
    # The products here are small. BLAS's threads gain little on them, and on a busy machine cost tenfold.
    with blas_limit(1):
        family = FAMILIES[options.family]
        prepared = prepare(design, family, options, n_jobs)
        selected = select_model(Task(prepared.design, prepared.family, options, n_jobs, progress, screening))
        terms = selected.shortlist.terms
        bias, pvalues = lack_of_fit(selected.problem, selected.estimate, terms)
    is_own = options.tuning.refit or options.tuning.criterion == "cv"  # and not the published estimator
    model = Model(
        options=options,
        screening=selected.shortlist.screening,
        terms=_with_level_ends(terms, selected.estimate) if is_own else terms.members,
        fixed_transform=fixed_transform(design.fixed),
        estimate=selected.estimate,
        bias=bias,
        lack_of_fit_pvalues=pvalues,
        posterior=selected.posterior,
    )
    if design.groups is None:
        return model
    matrix = model.matrix(design.fixed, design.candidates.take(model.positions[model.active]))
    eta = design.offset + matrix @ model.estimate.coef
    estimate, grouping = on_data_rows(
        prepared.design, selected.problem, model.estimate, eta, matrix, family.is_least_squares
    )
    return replace(model, estimate=estimate, grouping=grouping)


def _with_level_ends(terms: Terms, estimate: Estimate) -> tuple[Term, ...]:
    """A curve's slope at an end that a few isolated rows have bent says nothing of what lies beyond."""
    members, ends = list(terms.members), len(estimate.coef) - estimate.sizes.sum() + np.cumsum(estimate.sizes)
    for place in np.flatnonzero(estimate.sizes > 1):
        if isinstance(basis := members[place].basis, SplineBasis):
            block, coef = terms.blocks[place], estimate.coef[ends[place] - basis.size : ends[place]]
            level = unsupported_ends(block[:, 0], block @ coef)
            members[place] = replace(members[place], basis=replace(basis, level=level))
    return tuple(members)
