"""Tune for prediction: a long, shrunken model by cross-validation, averaged with a short one if that helps.

Its penalty is the elastic net's (Zou and Hastie 2005), with the double penalty in the lasso's place.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.columns.passes import sharing_passes
from plam.design import Design
from plam.inference.estimate import Estimate, average
from plam.inference.smoothing import refit
from plam.penalised.objective import PenalisedObjective, structure
from plam.penalised.path import Path
from plam.penalised.penalties import PENALTIES, Penalty, standard_weights
from plam.regression import Problem, fixed_transform
from plam.regression.search import Search
from plam.runtime import regimes
from plam.runtime.progress import track
from plam.runtime.tall import side_by_side
from plam.runtime.threads import ordered_map, worker_count
from plam.screening import Screening
from plam.selection.adaptation import adapt
from plam.selection.criteria import refit_complexity
from plam.selection.held_out import Fold, HeldOut
from plam.selection.settings import Task
from plam.selection.stage import Selected, Stage
from plam.selection.survivors import expand_survivors, most_splines, run_screen
from plam.terms import Terms
from plam.terms.expansion import Expander
from plam.terms.term import coordinates, training_ranges

# Prediction gains from many weak columns, but the data could not tell their curves from lines.
_KEEP = 1000
_MOST_CURVES = 300
# Among more terms than rows a lasso picks one of many near-copies by chance. A ridge of this many times
# λ1, for a standardised response, shares the effect among them.
_RIDGE = 12.0
# The usual number: more cost time, and fewer tune for a sample much smaller than the real one.
_FOLDS = 5
# In widths of the training range: far beyond what even a lognormal column gives by chance.
_STRAY = 10.0
# λ2 / λ1, from lines only to nearly free curves.
_RATIOS = (30.0, 0.6, 0.05)
# λ1 falls to a ten-thousandth of its largest value, which nearly collinear spectra need.
_STEP, _STEPS = 0.7, 28
# A row is left after this many steps that gain less than this share of the error.
_PATIENCE, _GAIN = 4, 0.002


def select(task: Task) -> Selected:
    """Screen leniently, and choose the penalties by the error on held-out rows."""
    screening, expander = _screen(task), Expander(task.design.candidates)
    task, hint = adapt(task, expander, screening)
    survivors = expand_survivors(expander.using(task.design.candidates), screening, hint, _allowance(task)[1])
    return Stage(task, survivors).run(_estimate)


def _estimate(stage: Stage) -> Estimate:
    """The penalised estimate suits many small effects, and the short refit a few large ones."""
    task, problem, tuning = stage.task, stage.problem, stage.task.tuning
    ridge = _RIDGE / stage.objective.spread if len(problem.widths) > problem.n else 0.0
    penalty = Penalty(standard_weights(stage.compact), PENALTIES[tuning.penalty], ridge)
    if tuning.lambdas is not None:
        return stage.at_given_lambdas(penalty, tuning.lambdas)
    held_out = HeldOut(problem, folds := _folds(task))
    path, eta = _validate(stage.objective, penalty, held_out, task)
    share = 0.0
    if tuning.refit:
        coefs = [
            refit(fold.problem, _short(task, fold.problem, fold.positions, fold.hint))[0].coef
            for fold in folds
        ]
        share = held_out.best_share(eta, held_out.eta(coefs))
    if share == 0:
        return stage.at_best(penalty, path, problem.n - 1)
    sizes = _short(task, stage.compact, stage.survivors.terms.positions, stage.survivors.hint)
    short = stage.refitted(sizes, path.lambdas(path.best), path)
    if share == 1:
        return short
    return average(problem, stage.at_best(penalty, path, problem.n - 1), short, share)


def _allowance(task: Task) -> tuple[int | None, int | None]:
    """How many columns to keep, and how many of the best of them may curve if not all."""
    if task.options.has_own_cut:
        return task.options.keep, None
    curves = min(len(task.design.response), _MOST_CURVES, most_splines(task.design))
    return (_KEEP, curves) if task.tuning.detect_linear else (curves, None)


def _screen(task: Task) -> Screening | None:
    # Columns picked for fitting the screen's last residuals would take too much weight in a shrunken model.
    return run_screen(task, _allowance(task)[0], marginal_fill=True)


def _folds(task: Task) -> list[Fold]:
    """The first stage redone on each training part, so that the held-out rows have no say in it."""
    design, options, (keep, curves) = task.design, task.options, _allowance(task)
    if keep is not None and min(keep, curves or keep) >= len(design.candidates):
        options = replace(options, screen=None)  # every candidate goes on whole
    labels = design.folds(min(_FOLDS, design.units), np.random.default_rng(options.random_state))
    count = int(labels.max()) + 1

    def fold(label: int) -> Fold:
        training, rows = design.subset(np.flatnonzero(labels != label)), np.flatnonzero(labels == label)
        screening = _screen(Task(training, task.family, options, task.n_jobs))
        hint = dict.fromkeys(training.candidates.grown, 0) | ({} if screening is None else screening.found)
        first = expand_survivors(Expander(training.candidates), screening, hint, curves)
        problem = Problem.of(training, first.terms, task.family).compressed()
        matrix = _held_out_matrix(training, design, rows, first.terms)
        return Fold(problem, first.terms.positions, first.hint, design.row_map.places(rows), matrix)

    description = "Screening the folds"
    if design.candidates.numeric.is_remote:
        jobs = [partial(fold, label) for label in range(count)]
        return sharing_passes(jobs, n_jobs=task.n_jobs, progress=task.progress, description=description)
    return list(track(map(fold, range(count)), total=count, description=description, show=task.progress))


def _held_out_matrix(training: Design, design: Design, rows: IntArray, terms: Terms) -> FloatArray:
    """The columns of `rows`, with values wildly beyond the training range moved to its end.

    The error of extrapolating to one such value would outweigh all other rows, and choose the empty model.
    """
    held = training.encode_rows(design, rows, terms.positions)
    lower, upper = training_ranges(terms.members).T
    inside = np.clip(held.values, lower, upper)
    values = np.where(np.abs(held.values - inside) > _STRAY * (upper - lower), inside, held.values)
    blocks = coordinates(terms.members, values)
    return design.row_map.subset(rows).apply(
        side_by_side([held.fixed @ fixed_transform(training.fixed), *blocks])
    )


def _short(task: Task, problem: Problem, positions: IntArray, hint: IntArray | None) -> IntArray:
    """The eBIC's structure, by a search quick enough to repeat in every fold."""
    complexity = refit_complexity(
        problem, "ebic", task.tuning.detect_linear, task.design.candidates.multiplicity(positions)
    )
    search = Search(problem, complexity)
    return search.descend(search.start(problem.smallest if hint is None else hint)).sizes


def _validate(
    whole: PenalisedObjective, penalty: Penalty, held_out: HeldOut, task: Task
) -> tuple[Path, FloatArray]:
    """Walk one grid in every fold. Returns the path, and the held-out η at its chosen point.

    The best of many noisy errors flatters itself, so freer curves are chosen only where they clearly win.
    """
    detect_linear, progress = task.tuning.detect_linear, task.progress
    workers = (
        worker_count(task.n_jobs) if whole.problem.matrix.shape[1] >= regimes.THREADED_COORDINATES else 1
    )
    solvers = [whole, *(PenalisedObjective(fold.problem) for fold in held_out.folds)]
    penalties = [
        Penalty(standard_weights(solver.problem), penalty.slope, penalty.ridge) for solver in solvers
    ]
    first = whole.origin(penalty, detect_linear)[1] * _STEP ** np.arange(_STEPS)
    lambda1, ratio = np.meshgrid(first, _RATIOS if detect_linear else (0.0,))
    scores = np.full(lambda1.shape, np.nan)
    sizes = np.zeros((*scores.shape, len(whole.problem.widths)), dtype=np.int16)
    chosen, chosen_eta = (0, 0), held_out.offset
    for row in track(range(len(scores)), total=len(scores), description="Tuning", show=progress):
        fits, etas, stale = [solver.null for solver in solvers], [], 0
        for column, lam in enumerate(first):
            # A ridge conditions the problem, so that a wider KKT gap leaves as small an error.
            tolerance = min(1e-3, (0.1 if penalty.ridge else 0.02) * lam / first[0])
            jobs = [
                partial(solver.solve, each, (lam, lam * ratio[row, 0]), fit, tolerance)
                for solver, each, fit in zip(solvers, penalties, fits, strict=True)
            ]
            fits = list(ordered_map(lambda job: job(), jobs, workers))
            etas.append(held_out.eta([fit.coef for fit in fits[1:]]))
            scores[row, column] = held_out.error(etas[-1])
            sizes[row, column] = structure(whole.problem, fits[0].coef)
            gains = scores[row, column] < (1 - _GAIN) * scores[row, :column].min(initial=np.inf)
            stale = 0 if gains else stale + 1
            if stale >= _PATIENCE and column > _PATIENCE + 1:
                break
        column = held_out.middle(scores[row, : len(etas)])
        if not row or held_out.is_clearly_better(etas[column], chosen_eta):
            chosen, chosen_eta = (row, column), etas[column]
        elif penalty.ridge or scores[row, column] > scores[chosen]:
            break  # freer curves will not win, least of all among more terms than rows
    return Path("cv", lambda1, lambda1 * ratio, scores, sizes, chosen), chosen_eta
