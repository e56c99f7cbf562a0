"""The two stages joined: from a design to a fitted model, in a form that resampling can repeat."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.design import Design, Encoded
from plam.families import FAMILIES
from plam.fitting.preparation import select_for_rows
from plam.inference.estimate import Estimate
from plam.inference.grouping import Grouping
from plam.inference.lack_of_fit import lack_of_fit
from plam.posterior.summaries import Posterior
from plam.regression import fixed_transform
from plam.runtime.limits import within_memory
from plam.runtime.tall import side_by_side
from plam.runtime.threads import blas_limit
from plam.screening import Screening
from plam.selection.settings import Options, Task
from plam.selection.stage import Selected
from plam.terms import SplineBasis, Term, Terms
from plam.terms.far_values import unsupported_ends
from plam.terms.term import coordinates, positions_of_terms


@dataclass(frozen=True)
class Model:
    """A fitted model, as plain data.

    Attributes
    ----------
    terms
        Those of the second stage, whether selected or not.
    bias, lack_of_fit_pvalues
        For each term that is a curve: the mean square by which its basis misses the data, and a test of it.
    gap_variances
        For each spline that is a curve: the factor of its `SplineBasis.unseen_variance`.
    fixed_transform
        Turns the intercept and ordinary terms into the columns that `estimate.coef` starts with.
    proxies
        The selected candidates that are there only to predict.
    held_out
        Shape (2, rows): each row's η from the short model and from the average, about as if the whole fit
        had been made without it.
    """

    options: Options
    screening: Screening | None
    terms: tuple[Term, ...]
    fixed_transform: FloatArray
    estimate: Estimate
    bias: FloatArray
    lack_of_fit_pvalues: FloatArray
    gap_variances: FloatArray
    posterior: Posterior | None = None
    grouping: Grouping | None = None
    proxies: frozenset[int] = frozenset()
    held_out: FloatArray | None = None

    @property
    def positions(self) -> IntArray:
        """Each term's number among the candidates."""
        return positions_of_terms(self.terms)

    @property
    def states(self) -> IntArray:
        """Each term's `State`."""
        return np.array([t.state(size) for t, size in zip(self.terms, self.estimate.sizes, strict=True)], int)

    @property
    def active(self) -> IntArray:
        """The terms that are not zero, in the order of their coefficients."""
        return np.flatnonzero(self.estimate.sizes)

    def matrix(self, fixed: FloatArray, values: FloatArray) -> FloatArray:
        """The columns that `estimate.coef` multiplies. `values` has the variables of the `active` terms."""
        whole = coordinates([self.terms[term] for term in self.active], values)
        blocks = (
            block[:, :size] for block, size in zip(whole, self.estimate.sizes[self.active], strict=True)
        )
        return side_by_side([fixed @ self.fixed_transform, *blocks])

    def linear_predictor(self, rows: Encoded) -> FloatArray:
        """η, offset included, for rows encoded with the candidates `positions[active]`."""
        return ((self.matrix(rows.fixed, rows.values) @ self.estimate.coef).T + rows.offset).T

    def known_eta(self, average: bool) -> FloatArray:
        """The training rows' η as new rows would have it. A predictor of many columns overfits its own."""
        if self.held_out is not None and (average or self.proxies):
            return self.held_out[int(average)]
        return self.estimate.eta

    def for_population(self, eta: FloatArray) -> FloatArray:
        """A typical group's η as that of the mean over groups, by which a row of a new group is predicted."""
        if self.grouping is None or self.grouping.intercepts is None:
            return eta
        return self.grouping.intercepts.population(FAMILIES[self.options.family], eta)


def fit_design(
    design: Design, options: Options, n_jobs: int | None = None, findings_only: bool = False
) -> Model:
    """Screen, select and estimate. It issues no warnings. `findings_only` is as in `select_model`."""
    return select_and_estimate(design, options, n_jobs, findings_only=findings_only)[0]


@within_memory()
def select_and_estimate(
    design: Design,
    options: Options,
    n_jobs: int | None = None,
    progress: bool | None = False,
    screening: Screening | None = None,
    findings_only: bool = False,
) -> tuple[Model, Selected]:
    """`fit_design`, and what the route left behind. A `screening` takes the place of the screen."""
    # The products here are small. BLAS's threads gain little on them, and on a busy machine cost tenfold.
    with blas_limit(1):
        task = Task(design, FAMILIES[options.family], options, n_jobs, progress, screening)
        selected, described = select_for_rows(task, findings_only)
        terms, estimate = selected.survivors.terms, described.estimate
        bias, pvalues = lack_of_fit(selected.problem, selected.estimate, terms)
    members, gap_variances = terms.members, np.zeros_like(bias)
    if options.tuning.refit or options.tuning.criterion == "cv":  # and not the published estimator
        members, gap_variances = _beyond_the_data(terms, estimate)
    model = Model(
        options=options,
        screening=selected.survivors.screening,
        terms=members,
        fixed_transform=fixed_transform(design.fixed),
        estimate=replace(estimate, hessian=None),
        bias=bias,
        lack_of_fit_pvalues=pvalues,
        gap_variances=gap_variances,
        posterior=described.posterior,
        grouping=described.grouping,
        proxies=selected.proxies,
        held_out=described.held_out,
    )
    return model, selected


def _beyond_the_data(terms: Terms, estimate: Estimate) -> tuple[tuple[Term, ...], FloatArray]:
    """The terms as they go on where there are no rows, and how far each may stray there.

    A curve's slope at an end that a few isolated rows have bent says nothing of what lies beyond.
    """
    members, ends = list(terms.members), len(estimate.coef) - estimate.sizes.sum() + np.cumsum(estimate.sizes)
    variances = np.zeros(len(members))
    for place in np.flatnonzero(estimate.sizes > 1):
        if isinstance(basis := members[place].basis, SplineBasis):
            block, own = terms.blocks[place], slice(ends[place] - basis.size, ends[place])
            curves = (block @ estimate.coef[own]).reshape(len(block), -1).T
            lower, upper = zip(*(unsupported_ends(block[:, 0], curve) for curve in curves), strict=True)
            flat_ends = any(lower), any(upper)
            members[place] = replace(members[place], basis=replace(basis, flat_ends=flat_ends))
            bends = np.sum(basis.roughness @ estimate.coef[own] ** 2)
            variances[place] = bends / max(estimate.edf[own][1:].sum(), 1.0)
    return tuple(members), variances
