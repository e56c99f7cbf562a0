"""The head of the summary: how well each predictor does on held-out rows, and which to use."""

from __future__ import annotations

import math
from collections.abc import Sequence

from plam.resampling import CrossValidation
from plam.results.report import Lead, ReportTable
from plam.results.resampled import ResamplingMethods
from plam.results.text import number
from plam.runtime.wording import count

# With fewer rows the posterior's draws cannot stand for a fit without one of them, and on real sets the
# estimate was as little as half of the true error.
_FEWEST_ROWS = 60
# The average is worth its columns when the short model's error is this much larger, or its concordance this
# much lower.
_WORSE_ERROR, _WORSE_CONCORDANCE = 1.1, 0.01
_EITHER = "The short model predicts about as well as the average, so predict() will do."
_AVERAGE = "To predict best, use average=True. It needs every column, and the short model only its own."


def held_out_lead(results: ResamplingMethods) -> Lead:
    """From `loocv()` once that has been run, and until then from its approximation where that holds."""
    record, model, errors, source = results._record, results._record.model, results._loocv, "loocv()"
    if not len(record.study.labels):  # nothing was selected, so there is nothing to redo
        errors, source = errors[:1] or [results.loocv(reselect=False)], "leave-one-out"
    elif not errors and model.held_out is not None:
        errors, source = (
            [results.loocv(approximate=True, average=each) for each in (False, True)],
            "estimated",
        )
        units = record.study.nobs if model.grouping is None else model.grouping.count
        if units < _FEWEST_ROWS:
            few = count(units, "row" if model.grouping is None else "group")
            return Lead(
                None, f"With only {few}, run loocv() for the error on new ones. {_advice(results, errors)}"
            )
    if not errors:
        advice = f" {_AVERAGE}" if model.proxies else ""
        return Lead(None, f"For the error on new rows, run cross_validate() or loocv().{advice}")
    names = ["Short model: predict()", "Average: predict(average=True)"] if errors[1:] else ["predict()"]
    columns = [_figures(results, each) for each in errors]
    rows = [[name, *figures.values()] for name, figures in zip(names, columns, strict=True)]
    return Lead(ReportTable(rows, [f"Held-out rows ({source})", *columns[0]]), _advice(results, errors))


def _figures(results: ResamplingMethods, error: CrossValidation) -> dict[str, str]:
    record, words = results._record, results._record.family.labels
    if record.survival is not None:
        return {"Concordance": f"{error.concordance:.3f}"}
    explained = results._explained(error.deviance * float(record.weights.sum()))
    if record.classes is not None:
        figures = {"log loss": error.log_loss, "explained": explained, "accuracy": error.accuracy}
        return {name: f"{round(value, 3) + 0:.3f}" for name, value in figures.items()}
    return {
        words.loss: number(error.deviance),
        "explained"
        if words.explained.endswith("explained")
        else words.explained: f"{round(explained, 3) + 0:.3f}",
    } | ({} if math.isnan(error.auc) else {"AUC": f"{error.auc:.3f}"})


def _advice(results: ResamplingMethods, errors: Sequence[CrossValidation]) -> str:
    record, short, last = results._record, errors[0], errors[-1]
    if record.model.posterior is not None and len(record.study.labels) and not results.selected:
        return "There is no clear sign that these columns predict the response."
    if min(each.relative_error for each in errors) >= 1:
        return "The model predicts no better than the mean." * bool(results.selected)
    if short is last:
        return ""
    if record.survival is not None:
        return _AVERAGE if short.concordance < last.concordance - _WORSE_CONCORDANCE else _EITHER
    return _AVERAGE if short.deviance > _WORSE_ERROR * last.deviance else _EITHER
