"""Which route a fit takes."""

from __future__ import annotations

from plam.selection import posterior, predictive, published, stepwise
from plam.selection.settings import Task
from plam.selection.stage import Selected


def select_model(task: Task, findings_only: bool = False) -> Selected:
    """Screen, decide which terms are zero, linear or curved, and estimate them.

    With `findings_only` the default route ends at the likely signals, and so has no proxies and no posterior.
    """
    if task.tuning.criterion == "posterior":
        return posterior.select(task, findings_only)
    if task.tuning.criterion == "cv":
        return predictive.select(task)
    return stepwise.select(task) if task.tuning.refit else published.select(task)
