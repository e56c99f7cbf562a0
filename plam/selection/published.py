"""The estimator of Kazemi, Shahsavani and Arashi: the doubly penalised fit that a criterion likes best."""

from __future__ import annotations

from plam._typing import IntArray
from plam.inference.estimate import Estimate
from plam.regression import Fit
from plam.selection.criteria import penalised_complexity
from plam.selection.settings import Task
from plam.selection.stage import Selected, Stage
from plam.selection.survivors import first_stage


def select(task: Task) -> Selected:
    """Screen, and tune the double penalty."""
    return Stage(*first_stage(task, plain=True)).run(_estimate)


def _estimate(stage: Stage) -> Estimate:
    problem, tuning = stage.compact, stage.task.tuning
    if tuning.lambdas is not None:
        return stage.at_given_lambdas(stage.weighted_penalty()[0], tuning.lambdas)
    complexity = penalised_complexity(problem, tuning.criterion, tuning.detect_linear)

    def criterion(fit: Fit, sizes: IntArray) -> float:
        return problem.neg2_profile_loglik(fit.eta) + complexity.of(sizes)

    penalty, path = stage.path(tuning.criterion, criterion)
    return stage.at_best(penalty, path, problem.fixed_count + complexity.max_df)
