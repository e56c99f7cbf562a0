"""The default route: which columns are needed, the best predictor, and which few columns are enough."""

from __future__ import annotations

from plam.penalised.solver import solve
from plam.posterior.sweep import run_sweeps
from plam.runtime.ahead import compile_ahead
from plam.selection.likely_signals import refit_signals
from plam.selection.sampling import sample
from plam.selection.settings import Task
from plam.selection.short_model import project
from plam.selection.stack import stack
from plam.selection.stage import Selected, Stage
from plam.selection.stepwise import quick_search
from plam.selection.survivors import first_stage


def select(task: Task, findings_only: bool) -> Selected:
    """Screen, find a structure to start from, sample, stack and project."""
    compile_ahead(run_sweeps, meanwhile=solve, n_jobs=task.n_jobs)
    stage = Stage(*first_stage(task))  # which columns have a chance
    start = quick_search(stage)  # a structure to start from
    sampled = sample(stage, start)  # what is needed: probabilities and signals
    findings = refit_signals(stage, start, sampled.posterior)
    if findings_only:
        return findings
    average = stack(sampled, findings)  # the best predictor
    return project(average, findings)  # what is enough: the double penalty picks the proxies
