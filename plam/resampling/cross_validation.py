"""The error on held-out rows, with screening and tuning redone without them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from plam._typing import FloatArray, IntArray, ResponseArray
from plam.design import Design
from plam.design.response import ClassLabels
from plam.design.row_maps import GroupMeans
from plam.exceptions import DataWarning, warn
from plam.families import Family
from plam.families.exponential import LARGEST_LOGIT
from plam.families.outcomes import is_time_to_event
from plam.families.supports import Classes
from plam.resampling.partitions import Split, read_folds
from plam.resampling.runner import repeat
from plam.resampling.training import Fitter, count_unconverged, train
from plam.runtime.wording import count, listing
from plam.tables.plain import label_index


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """How well rows were predicted by fits that had not seen them.

    Averages use the row weights. A row that a splitter holds out several times counts each time.

    Attributes
    ----------
    mse : float
        The mean squared error, on the scale of the response: for classes, the Brier score. NaN for a time
        to an event and for matched sets.
    relative_error : float
        `mse` ÷ the variance of the response. Predicting by the mean gives about 1.
    deviance : float
        The mean deviance: twice the log loss for classes, and the mean absolute error for "huber".
    predictions : Series or DataFrame
        The predicted mean of each row in use, on the data's index. It is the average for a row held out
        several times, and NaN for one never held out. Several classes have a column each.
    unconverged : tuple
        The folds whose fit did not converge: their labels or numbers, or for leave-one-out the rows' labels.
    auc, concordance : float
        The share of pairs of rows that the held-out predictions put in the right order: for two classes the
        area under the ROC curve, and for a time to an event or matched sets Harrell's C, within strata.
        Otherwise NaN.
    log_loss, accuracy : float
        For "multinomial" and "ordinal": the mean of −log of the probability given to a row's own class, and
        the share of rows whose likeliest class is their own. Otherwise NaN.

    Examples
    --------
    >>> import plam
    >>> data, truth = plam.simulate.example4(n=150, p=20, sigma=0.2)
    >>> validation = plam.fit("y ~ s(.)", data).cross_validate(folds=3)
    >>> validation.relative_error < 0.05, len(validation.predictions), validation.unconverged
    (True, 150, ())
    """

    mse: float
    relative_error: float
    deviance: float
    predictions: Any
    unconverged: tuple[Any, ...]
    auc: float = math.nan
    concordance: float = math.nan
    log_loss: float = math.nan
    accuracy: float = math.nan

    def __repr__(self) -> str:
        failed = f", {len(self.unconverged)} unconverged" if self.unconverged else ""
        names = ("mse", "relative_error", "deviance", "auc", "concordance", "log_loss", "accuracy")
        figures = [f"{name}={value:.4g}" for name in names if not math.isnan(value := getattr(self, name))]
        return f"CrossValidation({', '.join(figures)}{failed})"


def ranking_scores(
    family: Family, y: ResponseArray, predicted: FloatArray, weights: FloatArray
) -> dict[str, float]:
    """The field of `CrossValidation` that holds the family's concordance."""
    return {"concordance" if is_time_to_event(y) else "auc": family.concordance(y, predicted, weights)}


def score_held_out(
    response: ResponseArray,
    weights: FloatArray,
    index: pd.Index,
    family: Family,
    eta: FloatArray,
    rows: IntArray | None = None,
    unconverged: Sequence[Any] = (),
) -> CrossValidation:
    """Judge the held-out linear predictors `eta` of `rows`, which may repeat; by default of every row."""
    n = len(response)
    rows = np.arange(n) if rows is None else rows
    mean = family.mean(eta)
    mse = variance = math.nan
    if not is_time_to_event(response):
        mse = float(np.average((response[rows] - mean) ** 2, weights=weights[rows]))
        variance = float(np.average((response - np.average(response, weights=weights)) ** 2, weights=weights))
    deviance = family.deviance(response[rows], eta, weights[rows]) / float(weights[rows].sum())
    times = np.bincount(rows, minlength=n)
    predictions = pd.Series(np.bincount(rows, mean, n) / np.where(times, times, np.nan), index)
    ranking = ranking_scores(family, response[rows], mean, weights[rows])
    return CrossValidation(mse, mse / variance, deviance, predictions, tuple(unconverged), **ranking)


class _ClassifiedRows(Protocol):
    """The rows of a fit: a design, or a record."""

    @property
    def response(self) -> ResponseArray: ...
    @property
    def weights(self) -> FloatArray: ...
    @property
    def family(self) -> Family: ...
    @property
    def classes(self) -> ClassLabels | None: ...


def class_log_probabilities(rows: _ClassifiedRows, eta: FloatArray, known: FloatArray) -> FloatArray:
    """Those of every label at η, by a model that gives these rows the η that is `known`.

    A class that they lack has the chance that Laplace's rule of succession gives to what was never seen.
    """
    support, classes = rows.family.support, rows.classes
    assert isinstance(support, Classes) and classes is not None
    unseen, absent = 1 / (len(rows.response) + len(classes.labels)), len(classes.labels) - len(classes.places)
    logs = np.full((len(eta), len(classes.labels)), math.log(unseen))
    own = support.log_probabilities(eta, rows.response, known, rows.weights)
    logs[:, classes.places] = np.maximum(own, -LARGEST_LOGIT) + math.log1p(-absent * unseen)
    return logs


def score_classes(
    response: FloatArray,
    weights: FloatArray,
    index: pd.Index,
    classes: ClassLabels,
    logs: FloatArray,
    rows: IntArray | None = None,
    unconverged: Sequence[Any] = (),
) -> CrossValidation:
    """`score_held_out`, from the `class_log_probabilities`."""
    n, is_own = len(response), np.eye(len(classes.labels))[classes.of_rows(response)]
    rows, p = np.arange(n) if rows is None else rows, np.exp(logs)
    own, is_likeliest = is_own[rows], logs == logs.max(axis=1, keepdims=True)
    hits = is_likeliest / is_likeliest.sum(axis=1, keepdims=True)  # a tie is settled by lot
    mse, log_loss, accuracy = (
        float(np.average(each.sum(axis=1), weights=weights[rows]))
        for each in ((own - p) ** 2, -own * logs, own * hits)
    )
    variance = 1 - float(np.sum(np.average(is_own, axis=0, weights=weights) ** 2))
    times = np.bincount(rows, minlength=n)
    means = np.array([np.bincount(rows, each, n) for each in p.T]) / np.where(times, times, np.nan)
    predictions = pd.DataFrame(means.T, index, label_index(classes.labels))
    figures = {"log_loss": log_loss, "accuracy": accuracy}
    return CrossValidation(mse, mse / variance, 2 * log_loss, predictions, tuple(unconverged), **figures)


def cross_validate(
    design: Design,
    fit: Fitter,
    family: Family,
    folds: Any,
    *,
    average: bool,
    random_state: int,
    n_jobs: int | None,
    progress: bool | None,
) -> CrossValidation:
    """Hold out each of `folds`: a number, a label for each row, or a scikit-learn splitter."""
    names, splits = read_folds(folds, design, random_state)
    return _validate(design, fit, family, names, splits, average, n_jobs, progress)[average]


def leave_one_out(
    design: Design, fit: Fitter, family: Family, *, average: bool, n_jobs: int | None, progress: bool | None
) -> list[CrossValidation]:
    """Hold out each row, group or small stratum. Gives the short model's errors, then any of the average."""
    names, splits = design.index.tolist(), [Split(row) for row in np.arange(len(design.response))[:, None]]
    if (codes := design.unit_codes) is not None:
        splits = [Split(np.flatnonzero(codes == code)) for code in range(codes.max() + 1)]
        labels = design.index if design.groups is None else design.groups
        names = labels[np.unique(codes, return_index=True)[1]].tolist()
    return _validate(design, fit, family, names, splits, average, n_jobs, progress)


def _validate(
    design: Design,
    fit: Fitter,
    family: Family,
    names: list[Any],
    splits: list[Split],
    average: bool,
    n_jobs: int | None,
    progress: bool | None,
) -> list[CrossValidation]:
    outcomes = repeat(
        partial(_predict, fit, average),
        design,
        splits,
        n_jobs=n_jobs,
        progress=progress,
        description="Cross-validating",
    )
    etas, converged = zip(*outcomes, strict=True)
    count_unconverged(converged, "folds")
    failed = [name for name, ok in zip(names, converged, strict=True) if not ok]
    rows = np.concatenate([split.held_out for split in splits])
    observed = design.response, design.weights, design.index
    if design.classes is None:
        return [score_held_out(*observed, family, eta, rows, failed) for eta in np.hstack(etas)]
    _warn_of_absent_classes(design.classes, design.response, splits)
    return [score_classes(*observed, design.classes, logs, rows, failed) for logs in np.hstack(etas)]


def _warn_of_absent_classes(classes: ClassLabels, y: FloatArray, splits: list[Split]) -> None:
    own = classes.of_rows(y)
    parts = (np.delete(own, held_out) if training is None else own[training] for held_out, training in splits)
    is_absent = np.array([np.bincount(part, minlength=len(classes.labels)) == 0 for part in parts])
    if labels := [classes.labels[place] for place in np.flatnonzero(is_absent.any(axis=0))]:
        folds = count(int(is_absent.any(axis=1).sum()), "fold")
        warn(
            f"Class {listing(labels)} has no training rows in {folds}, and there gets a probability of about "
            "one in the number of rows. Merge it with another class, or choose folds that spread its rows.",
            DataWarning,
        )


def _predict(fit: Fitter, average: bool, design: Design, split: Split) -> tuple[FloatArray, bool]:
    """The held-out rows' linear predictors, a row for each predictor, and whether the fit converged.

    For several classes they are the `class_log_probabilities`, since each fold has its own codes.
    """
    rows, held_out = split.training, split.held_out
    if rows is None:
        rows = np.delete(np.arange(len(design.response)), held_out)
    training, model = train(fit, design, rows)
    etas = [model.linear_predictor(training.encode_rows(design, held_out, model.positions[model.active]))]
    if average and model.posterior is not None:
        averaged = model.posterior.average
        encoded = training.encode_rows(design, held_out, averaged.positions)
        etas.append(averaged.to_link(*averaged.moments(encoded, training.plain_rows(design, held_out))))
    if design.classes is not None:
        etas = [
            class_log_probabilities(training, eta, model.known_eta(bool(k))) for k, eta in enumerate(etas)
        ]
    if design.groups is not None and model.grouping and np.isnan(model.grouping.variance):
        # The model was fitted to the groups' means, so a group is predicted from its own.
        codes = np.unique(design.groups.codes[held_out], return_inverse=True)[1]
        etas = [GroupMeans(codes, design.weights[held_out]).apply(eta)[codes] for eta in etas]
    return model.for_population(np.array(etas)), model.estimate.converged
