"""Where weights and groups enter a fit. The routes see only independent rows, with weights of one unit."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import betainc

from plam._typing import FloatArray, IntArray
from plam.design import Design
from plam.design.row_maps import GroupMeans
from plam.families import Family
from plam.families.catalogue import screened_parts
from plam.inference.estimate import Estimate, by_column
from plam.inference.grouping import Chosen, Grouping, has_sampling_weights, on_data_rows
from plam.inference.mixed_model import Decorrelated, decorrelate, group_codes
from plam.inference.sandwich import with_sandwich
from plam.posterior.summaries import Posterior
from plam.regression import Problem, fit_irls, fixed_transform
from plam.regression.separation import ordinary_codes, softened
from plam.runtime.limits import within_memory
from plam.screening import Screening, default_keep, screen_design
from plam.screening.ranking import in_turn
from plam.selection import select_model
from plam.selection.pilot import Pilot
from plam.selection.settings import Options, Task, Tuning
from plam.selection.stage import Selected
from plam.selection.survivors import first_stage
from plam.terms import Terms

# Over all candidates: about as often as the posterior selects an idle column.
_BETWEEN_ALPHA = 0.01


class Described(NamedTuple):
    """A route's outcome on the data's own rows. The fields are those of `Model`."""

    estimate: Estimate
    posterior: Posterior | None
    held_out: FloatArray | None
    grouping: Grouping | None = None


def select_for_rows(task: Task, findings_only: bool) -> tuple[Selected, Described]:
    """Run the task's route on independent rows, and describe what it chose on the data's."""
    design, family = with_selection_weights(task.design, task.family), task.family
    factors = [codes for _, codes, _ in ordinary_codes(design)]
    design = replace(design, response=softened(family, design.response, factors))
    mapped = _decorrelated(replace(task, design=design))
    selected = select_model(replace(task, design=mapped.design, family=mapped.family), findings_only)
    estimate, posterior, held_out = selected.estimate, selected.posterior, selected.held_out
    if design.groups is None:
        if has_sampling_weights(selected.problem, estimate):
            estimate = with_sandwich(
                selected.problem, estimate, fixed_transform(design.fixed), design.unit_codes
            )
        return selected, Described(by_column(estimate, selected.problem.shape), posterior, held_out)

    active = np.flatnonzero(estimate.sizes)
    terms, own = selected.survivors.terms.take(active), replace(estimate, sizes=estimate.sizes[active])
    is_refit = task.tuning.refit and task.tuning.criterion != "cv" and not selected.proxies
    own, grouping = on_data_rows(Chosen(design, family, mapped, terms, own, is_refit))
    if posterior is not None:
        posterior = replace(posterior, fitted=posterior.fitted - (mapped.design.offset - design.offset))
    if held_out is not None and not (rows := mapped.design.row_map).is_identity:
        # Under a random intercept a mapped row was left out, which is no whole group.
        held_out = None if rows.mixes_rows else held_out[:, group_codes(design)]
    return selected, Described(replace(own, sizes=estimate.sizes), posterior, held_out, grouping)


def with_selection_weights(design: Design, family: Family) -> Design:
    """The design with weights whose unit cannot decide a selection."""
    if (design.weights == 1).all():
        return design
    null = Problem.of(replace(design, weights=design.weights / design.weights.mean()), Terms((), ()), family)
    eta = fit_irls(null, null.smallest).eta
    return replace(design, weights=family.selection_weights(design.response, eta, design.weights))


def _decorrelated(task: Task) -> Decorrelated:
    """The variances within and between groups depend on the terms, so a quick search comes first.

    It is made twice. The second time keeps the variance between groups that the first started with: noise
    that took some of it would let in more.
    """
    design, family, options = task.design, task.family, task.options
    null = decorrelate(design, family)
    if not null.design.row_map.mixes_rows or not len(design.candidates):
        return null
    tuning = Tuning("adaptive_lasso", options.tuning.detect_linear, "ebic", True, None)
    options = Options(options.family, "iterative", None, None, tuning, options.random_state)
    quick, survivors = first_stage(Task(null.design, null.family, options, task.n_jobs))
    positions = survivors.terms.positions
    sizes = np.zeros_like(positions) if survivors.hint is None else survivors.hint
    start = dict(zip(positions.tolist(), sizes, strict=True))
    pilot = Pilot.search(quick, survivors.expander, start, survivors.lines)
    if pilot.sizes.any():
        second = decorrelate(design, family, _columns(pilot, pilot.sizes), null.between).design
        quick = replace(quick, design=replace(second, candidates=quick.design.candidates))
        pilot = Pilot.search(quick, survivors.expander, pilot.structure, survivors.lines)
    sizes = _with_terms_between(pilot, group_codes(design))
    return decorrelate(design, family, _columns(pilot, sizes)) if sizes.any() else null


def _columns(pilot: Pilot, sizes: IntArray) -> FloatArray:
    return np.hstack([block[:, :size] for block, size in zip(pilot.terms.blocks, sizes, strict=True)])


def _with_terms_between(pilot: Pilot, codes: IntArray) -> IntArray:
    """The pilot's structure, and the lines that pass an F-test among the groups' means.

    While a term is left out, its effect counts as variance between groups. Among few groups the search
    then misses it, however large it is.
    """
    problem, sizes, local = pilot.problem, pilot.sizes.copy(), pilot.problem.quadratic(pilot.fit.eta)
    ones, absent = problem.matrix[:, 0], np.flatnonzero((sizes == 0) & (problem.straight == 1))
    groups = GroupMeans(codes, local.information * ones**2)

    def between(columns: FloatArray) -> FloatArray:
        return groups.apply(columns / ones[:, None]) * np.sqrt(groups.totals)[:, None]

    own = between(mapped := problem.matrix[:, problem.columns(sizes)])
    # A column that varies mostly within groups takes no degree of freedom from them.
    known = orth(own[:, 2 * np.sum(own**2, axis=0) > local.information @ mapped**2])
    lines = (problem.matrix[:, start : start + 1] for start in problem.starts[absent])
    rest = np.hstack([*map(between, lines), between(local.residual[:, None])])
    rest = rest - known @ (known.T @ rest)
    for df in range(len(rest) - known.shape[1] - 1, 1, -1) if len(absent) else ():
        squares = np.sum(rest**2, axis=0)
        shares = (rest[:, -1] @ rest[:, :-1]) ** 2 / np.maximum(squares[:-1] * squares[-1], 1e-300)
        best = int(np.argmax(shares := shares * (squares[:-1] > 1e-9 * squares[:-1].max())))
        if betainc(df / 2, 0.5, max(1 - shares[best], 0.0)) * len(pilot.candidates) > _BETWEEN_ALPHA:
            break
        sizes[absent[best]] = 1
        rest = rest - np.outer(rest[:, best], rest[:, best] @ rest / squares[best])
    return sizes


@within_memory()
def prepared_screening(
    design: Design,
    family: Family,
    method: str,
    keep: int | None,
    threshold: float | None,
    n_jobs: int | None,
    progress: bool | None,
) -> Screening:
    """The screen by itself, on the design with its weights and groups allowed for."""
    screenings = []
    for own, response in screened_parts(family, design.response):
        prepared = decorrelate(with_selection_weights(replace(design, response=response), own), own)
        screenings.append(
            screen_design(prepared.design, prepared.family, method, keep, threshold, n_jobs, progress)
        )
    return in_turn(screenings, keep or default_keep(prepared.design.scanned.numeric.shape[0]), threshold)
