"""Judge structures by their refit: along the double penalty's path, and then by a local search."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from plam._typing import IntArray
from plam.inference.estimate import Estimate
from plam.penalised.path import Path
from plam.regression import Fit, Problem
from plam.regression.complexity import ComplexityPenalty
from plam.regression.search import Search
from plam.selection.criteria import refit_complexity
from plam.selection.settings import Task
from plam.selection.shortlist import expand_survivors, run_screen
from plam.selection.stage import Selected, Stage
from plam.terms.expansion import Expander


def select(task: Task) -> Selected:
    """Screen, search for the structure with the lowest criterion, and refit it."""
    shortlist = expand_survivors(Expander(task.design.candidates), run_screen(task))
    return Stage(task, shortlist).run(_estimate)


def search_structure(stage: Stage, criterion: str) -> tuple[IntArray, Path]:
    """The best structure found from two starts: the best on the path, and the iterative screen's."""
    problem, task = stage.compact, stage.task
    complexity = refit_complexity(problem, criterion, task.tuning.detect_linear, len(task.design.candidates))
    search = Search(problem, complexity)

    def score(fit: Fit, sizes: IntArray) -> float:
        return search.evaluate(sizes).score if sizes.sum() <= complexity.max_df else np.inf

    path = stage.path(criterion, score)[1]
    starts = [path.sizes[path.best].astype(np.intp), stage.shortlist.hint]
    ends = [search.descend(search.start(sizes)) for sizes in starts if sizes is not None]
    best = search.explore(min(ends, key=lambda end: end.score))
    return _confirmed(stage.problem, complexity, best.sizes), path


def _estimate(stage: Stage) -> Estimate:
    tuning = stage.task.tuning
    if tuning.lambdas is not None:
        return stage.at_given_lambdas(stage.weighted_penalty()[0], tuning.lambdas)
    sizes, path = search_structure(stage, tuning.criterion)
    return stage.refitted(sizes, path.lambdas(path.best), path)


def _confirmed(problem: Problem, complexity: ComplexityPenalty, sizes: IntArray) -> IntArray:
    """The structure less the terms and bends that rest on a few outliers. `problem` is not compressed.

    Among thousands of columns, one has an extreme value on the row of an outlier, and least squares takes
    that for a strong effect.
    """
    if (resistant := problem.family.for_confirming()) is None:
        return sizes
    search = Search(replace(problem, family=resistant), complexity)
    return search.prune(search.evaluate(sizes)).sizes
