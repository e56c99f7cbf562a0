"""What is needed: the refit of one term for each likely signal."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from plam._typing import IntArray
from plam.design import Kind
from plam.posterior.signals import LIKELY
from plam.posterior.summaries import Posterior
from plam.regression import Problem, fit_irls
from plam.regression.separation import separates
from plam.selection.settings import Task
from plam.selection.stage import Selected, Stage
from plam.selection.stepwise import Found
from plam.terms.far_values import without_far_values
from plam.terms.term import places_of_terms


def refit_signals(stage: Stage, found: Found, posterior: Posterior) -> Selected:
    """The refit of one term for each likely signal. A leader that the screen passed over joins the stage."""
    task, kept, start = stage.task, stage.survivors.terms.positions, found.estimate
    leaders = _leaders(task, posterior, kept)
    # The posterior has not seen far values where they are, so the search says whether they need a curve.
    is_bent = stage.problem.is_curve(start.sizes) & (stage.problem.kinds == Kind.SPLINE)
    bent = np.intersect1d(kept[is_bent], list(leaders)).astype(np.intp)
    for position, x in zip(bent.tolist(), task.design.candidates.take(bent).T, strict=True):
        leaders[position] |= not np.array_equal(x, without_far_values(x))
    outsiders = np.setdiff1d(np.array(list(leaders), np.intp), kept)
    lines = stage.survivors.lines.tolist()
    curves = [position for position, is_curve in leaders.items() if is_curve]
    if len(outsiders) or not set(lines).isdisjoint(curves):
        positions = np.concatenate((kept, outsiders))
        terms = stage.survivors.expander.terms(positions, np.isin(positions, np.setdiff1d(lines, curves)))
        stage = Stage(task, replace(stage.survivors, terms=terms, hint=None))
    sizes = _structure(stage, leaders)
    if task.tuning.detect_linear and task.family.support.separation_ridge():
        sizes = _lines_if_perfect(stage.problem, sizes)
    return stage.run(
        lambda stage: (
            start if np.array_equal(sizes, start.sizes) else stage.refitted(sizes, variances=found.variances)
        )
    )


def _lines_if_perfect(problem: Problem, sizes: IntArray) -> IntArray:
    """No curve can do better than lines that part all classes, and the sampler is slow to leave one."""
    lines = np.minimum(sizes, problem.straight)
    if np.array_equal(lines, sizes):
        return sizes
    eta = fit_irls(problem, lines, np.zeros(problem.matrix.shape[1])).eta
    # Then each row's own class is likelier than not. Lines may separate some classes and confuse the others.
    is_close = problem.family.unit_deviance(problem.response, eta).max() < 2 * np.log(2)
    return lines if is_close and separates(problem, lines) else sizes


def _leaders(task: Task, posterior: Posterior, kept: IntArray) -> dict[int, bool]:
    """The candidate for each likely signal, and whether a curve is its likelier kind.

    Where the user has chosen the screen or its cut, it is the signal's first member among the survivors.
    """
    is_confined, leaders = task.options.is_confined, {}
    for signal in posterior.signals:
        members = signal.members[np.isin(signal.members, kept)] if is_confined else signal.members
        if signal.probability >= LIKELY and len(members):
            leaders[int(members[0])] = signal.nonlinear > signal.probability / 2
    return leaders


def _structure(stage: Stage, leaders: dict[int, bool]) -> IntArray:
    """The leaders' sizes, likeliest first, until they would spend half of the degrees of freedom."""
    problem, detect_linear = stage.problem, stage.task.tuning.detect_linear
    places, df = places_of_terms(stage.survivors.terms.members), problem.n - problem.fixed_count
    sizes = problem.unpenalised(detect_linear).copy()
    for position, is_curve in leaders.items():
        place = places[position]
        size = (problem.widths if is_curve or not detect_linear else problem.straight)[place]
        if 2 * problem.least_df(sizes) < df and sizes.sum() + size < df:
            sizes[place] = size
    return sizes
