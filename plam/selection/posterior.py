"""The default route: which columns are needed, the best predictor, and which few columns are enough."""

from __future__ import annotations

from plam.selection import stepwise
from plam.selection.likely_signals import refit_signals
from plam.selection.sampling import sample
from plam.selection.settings import Task
from plam.selection.short_model import project
from plam.selection.stack import stack
from plam.selection.stage import Selected, Stage
from plam.selection.survivors import first_stage


def select(task: Task, findings_only: bool) -> Selected:
    """Screen, find a structure to start from, sample, stack and project."""
    stage = Stage(*first_stage(task))
    found = stepwise.search_structure(stage, "ebic")
    start = found.refitted(stage, found.sizes)
    sampled = sample(stage, found, start)
    signals = refit_signals(stage, found, start, sampled.posterior)
    return signals if findings_only else project(stack(sampled, signals), signals)
