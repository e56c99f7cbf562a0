"""`plam.fit` as a regressor, a classifier and a survival model."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import (
    check_array,
    check_consistent_length,
    check_random_state,
    column_or_1d,
)
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from plam import api
from plam._typing import FloatArray
from plam.design.call import time_and_event
from plam.design.numbering import variables_of
from plam.exceptions import DataWarning, PlamError, warn
from plam.families import FAMILIES
from plam.families.outcomes import outcomes
from plam.families.risk_sets import harrell_concordance
from plam.families.supports import Classes, EventTimes
from plam.fitting.options import family_name, switch
from plam.results.record import Record
from plam.results.survival_curves import SurvivalFunction
from plam.runtime.wording import quote
from plam.sklearn.estimator import Estimator, family_for, is_survival


class _Model(Estimator):
    """What the regressor and the classifier share."""

    def __init__(
        self,
        *,
        screen: str | None = "iterative",
        keep: int | None = None,
        size: int | None = None,
        k: int | None = None,
        interactions: bool = False,
        prior_weights: Any = None,
        background: bool = True,
        coverage: float = 0.9,
        penalty: str = "adaptive_lasso",
        detect_linear: bool = True,
        criterion: str | None = None,
        refit: bool = True,
        lambdas: tuple[float, float] | None = None,
        average: bool | None = None,
        missing: str = "raise",
        random_state: Any = 0,
        n_jobs: int | None = 1,
    ) -> None:
        self.screen = screen
        self.keep = keep
        self.size = size
        self.k = k
        self.interactions = interactions
        self.prior_weights = prior_weights
        self.background = background
        self.coverage = coverage
        self.penalty = penalty
        self.detect_linear = detect_linear
        self.criterion = criterion
        self.refit = refit
        self.lambdas = lambdas
        self.average = average
        self.missing = missing
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _fit(self, X: Any, y: Any, weights: Any, groups: Any, family: str) -> None:
        options = {**self.get_params(deep=False), "family": family}
        average = options.pop("average") is not None and switch("average", self.average)
        if not isinstance(self.random_state, numbers.Integral):
            options["random_state"] = int(check_random_state(self.random_state).randint(2**31 - 1))
        results = api.fit(y, X, weights=weights, groups=groups, **options)
        if average:
            results._record.posterior("average=True")
        self.results_ = results

    def _read_new(self, X: Any) -> Any:
        check_is_fitted(self, "results_")
        frame = self._new_frame(X)
        if frame is None:
            return validate_data(self, X, reset=False, **self._array_checks())
        # Once the names have passed scikit-learn's check, columns go by position.
        return frame.set_axis(self._labels, axis=1)

    def _predict(self, X: Any, which: str) -> FloatArray:
        X = self._read_new(X)
        predicted = self._by_either(X, partial(self.results_.predict, which=which))
        if len(gaps := np.argwhere(np.isnan(predicted))):
            row = getattr(X, "index", range(len(predicted)))[int(gaps[0, 0])]
            raise PlamError(
                f"X has NaN in a {'candidate' if self.average else 'selected'} column, first in row "
                f'{quote(row)}. Fill the gaps, or fit with missing="impute".'
            )
        return predicted

    def _by_either(self, X: Any, predict: Callable[..., Any]) -> FloatArray:
        """By the predictor that `average` names, or by default the best that can read each row."""
        record = self.results_._record
        if self.average is not None or self.size is not None or record.model.posterior is None:
            return predict(X, average=bool(self.average)).to_numpy(copy=True)
        try:
            predicted = predict(_without_new_levels(X, record), average=True).to_numpy(copy=True)
        except PlamError:  # the short model raises it again if the column is one of its own
            predicted = np.array(np.nan)
        if not (is_gap := np.isnan(predicted)).any():
            return predicted
        predicted = np.where(is_gap, predict(X).to_numpy(), predicted)
        if not np.isnan(predicted).any():
            warn(
                "Some rows of X have a gap, a new level or no number in a column that only the average "
                "reads, so the short model has predicted them. Pass average=False to use it for all rows.",
                DataWarning,
            )
        return predicted


def _without_new_levels(X: Any, record: Record) -> Any:
    """X with a gap for each level that is new to a factor outside the short model."""
    study, model = record.study, record.model
    if not study.levels or not isinstance(X, pd.DataFrame):
        return X
    X, first = X.copy(deep=False), len(study.labels) - len(study.levels)
    for position in np.setdiff1d(
        np.arange(first, len(study.labels)), variables_of(model.positions[model.active])
    ):
        label = study.labels[position]
        X[label] = X[label].where(X[label].isin(study.levels[position - first]))
    return X


class PLAMRegressor(RegressorMixin, _Model):
    """A partially linear additive model in which every column of X is a candidate.

    X is an array, a sparse matrix, or a data frame whose text and categorical columns become factors.

    Parameters
    ----------
    family : {"gaussian", "huber", "poisson", "gamma", "quasipoisson"}
        The response's distribution. The last stands in for "poisson" if y has fractions, and for "gamma",
        with a warning, if it has zeros.
    screen, keep, size, k, interactions, penalty, detect_linear, criterion, refit, lambdas, random_state
        As for `plam.fit`.
    prior_weights, background, coverage
        As for `plam.fit`. The weights are by label for a frame, or else one for each column of X.
    average : bool, optional
        Whether to predict by the average, or by the short model. By default the average does, unless `size`
        is given or the criterion has none. The short model then takes any row that only it can read,
        with a warning; ``average=True`` refuses such a row.
    missing : {"raise", "impute", "low"}
        What to do with NaN in X.
    n_jobs : int, optional
        Threads to use. One by default, since searches and cross-validation have their own `n_jobs`.

    Attributes
    ----------
    results_ : PLAMResults
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> from plam.simulate import example4
    >>> data, truth = example4(n=200, p=50, sigma=0.2)
    >>> model = PLAMRegressor().fit(data.drop(columns="y"), data.y)
    >>> sorted(model.results_.nonlinear_terms)
    ['X1', 'X2']
    """

    def __init__(
        self,
        *,
        family: Any = "gaussian",
        screen: str | None = "iterative",
        keep: int | None = None,
        size: int | None = None,
        k: int | None = None,
        interactions: bool = False,
        prior_weights: Any = None,
        background: bool = True,
        coverage: float = 0.9,
        penalty: str = "adaptive_lasso",
        detect_linear: bool = True,
        criterion: str | None = None,
        refit: bool = True,
        lambdas: tuple[float, float] | None = None,
        average: bool | None = None,
        missing: str = "raise",
        random_state: Any = 0,
        n_jobs: int | None = 1,
    ) -> None:
        super().__init__(
            screen=screen,
            keep=keep,
            size=size,
            k=k,
            interactions=interactions,
            prior_weights=prior_weights,
            background=background,
            coverage=coverage,
            penalty=penalty,
            detect_linear=detect_linear,
            criterion=criterion,
            refit=refit,
            lambdas=lambdas,
            average=average,
            missing=missing,
            random_state=random_state,
            n_jobs=n_jobs,
        )
        self.family = family

    def fit(self, X: Any, y: Any, weights: Any = None, groups: Any = None) -> PLAMRegressor:
        """Screen and fit. `weights` are inverse variances, not the repeat counts of `sample_weight`."""
        if is_survival(y) or isinstance(FAMILIES[family_name(self.family)].support, EventTimes):
            raise PlamError("PLAMRegressor predicts a mean. For a time to an event, use PLAMSurvival.")
        if isinstance(FAMILIES[family_name(self.family)].support, Classes):
            raise PlamError("PLAMRegressor predicts a mean. For classes, use PLAMClassifier or plam.fit.")
        X, y, weights, groups = self._read_training(X, y, weights, groups)
        self._fit(X, y, weights, groups, family_for(self.family, y))
        return self

    def predict(self, X: Any) -> FloatArray:
        """The predicted mean of each row."""
        return self._predict(X, "mean")


class PLAMClassifier(ClassifierMixin, _Model):
    """A logistic partially linear additive model, which is multinomial for more than two classes.

    Its input and parameters are those of `PLAMRegressor`, without `family`.

    Attributes
    ----------
    results_ : PLAMResults
        For two classes, the model for the probability of ``classes_[1]``.
    classes_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(200, 20))
    >>> y = np.where(2 * X[:, 3] > np.random.default_rng(1).logistic(size=200), "ill", "well")
    >>> model = PLAMClassifier().fit(X, y)
    >>> model.results_.selected, model.predict_proba(X).shape
    ([3], (200, 2))
    """

    def fit(self, X: Any, y: Any, weights: Any = None, groups: Any = None) -> PLAMClassifier:
        """Screen and fit. `weights` are numbers of trials, as in `plam.fit`."""
        X, y, weights, groups = self._read_training(X, y, weights, groups)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) == 1:
            raise PlamError("y has one class, so there is nothing to tell apart. Give rows of two or more.")
        y = pd.Categorical.from_codes(codes, [str(label) for label in classes])
        self._fit(X, y, weights, groups, "binomial" if len(classes) == 2 else "multinomial")
        self.classes_ = classes
        return self

    def decision_function(self, X: Any) -> FloatArray:
        """The log odds of ``classes_[1]``; for more than two classes, the score of each."""
        return self._predict(X, "linear")

    def predict_proba(self, X: Any) -> FloatArray:
        """The probability of each of `classes_`, shape (rows, classes)."""
        probability = self._predict(X, "mean")
        return probability if probability.ndim == 2 else np.column_stack((1 - probability, probability))

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row."""
        scores = self.decision_function(X)
        return self.classes_[scores.argmax(axis=1) if scores.ndim == 2 else (scores > 0).astype(np.intp)]


class PLAMSurvival(_Model):
    """Cox's model, for scikit-survival's y: a structured array with a boolean event and a time.

    Its X and parameters are those of `PLAMRegressor`, without `family`. scikit-survival is not needed. A
    plain y is times without censoring.

    Attributes
    ----------
    results_ : PLAMResults
    unique_times_ : ndarray
        The distinct times in the training rows.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> generator = np.random.default_rng(0)
    >>> X = generator.normal(size=(200, 20))
    >>> times = generator.exponential(np.exp(-X[:, 3]))
    >>> y = np.rec.fromarrays([times < 2, np.minimum(times, 2)], names=["event", "time"])
    >>> model = PLAMSurvival().fit(X, y)
    >>> model.results_.selected, model.score(X, y) > 0.7
    ([3], True)
    >>> model.predict_survival_function(X[:1])[0]([0, 1]).round(1).tolist()
    [1.0, 0.3]
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def fit(self, X: Any, y: Any, weights: Any = None, groups: Any = None) -> PLAMSurvival:
        """Screen and fit."""
        X, y, weights, groups = self._read_training(X, y, weights, groups)
        self._fit(X, self._checked(y), weights, groups, "cox")
        survival = self.results_._record.survival
        assert survival is not None
        self.unique_times_ = survival.times.copy()
        return self

    def predict(self, X: Any) -> FloatArray:
        """Each row's risk score: its log hazard, less that of an average training row."""
        return self._predict(X, "linear")

    def predict_survival(self, X: Any, times: Any = None) -> FloatArray:
        """The probability of being free of the event after each of `times`, shape (rows, times)."""
        X = self._read_new(X)
        return self._by_either(X, partial(self.results_.predict_survival, times=times))

    def predict_survival_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """As in scikit-survival: a function of time for each row, which has its steps as `x` and `y`.

        With `return_array`, their values at `unique_times_`, shape (rows, times).
        """
        check_is_fitted(self, "results_")
        values = self.predict_survival(X, times := self.unique_times_)
        if switch("return_array", return_array):
            return values
        return np.array([SurvivalFunction(times, own) for own in values], object)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance of the risk scores. A pair counts as the product of its rows' weights."""
        times, events = time_and_event(self._checked(y), True)
        check_consistent_length(risk := self.predict(X), times, sample_weight)
        observed = outcomes(np.unique(times, return_inverse=True)[1], events)
        weights = np.ones(len(risk)) if sample_weight is None else sample_weight
        weights = column_or_1d(check_array(weights, ensure_2d=False, dtype=float, input_name="sample_weight"))
        if weights.min() < 0:
            raise PlamError("sample_weight cannot be negative. Give a row weight 0 to leave it out.")
        return (
            harrell_concordance(observed[weights > 0], risk[weights > 0], weights[weights > 0])
            if weights.any()
            else np.nan
        )

    @staticmethod
    def _checked(y: Any) -> Any:
        if not is_survival(y):
            times = column_or_1d(check_array(y, ensure_2d=False, input_name="y"))
            return np.array([(True, time) for time in times], [("event", bool), ("time", float)])
        if not any(y.dtype[name].kind == "b" for name in y.dtype.names):
            raise PlamError(
                "y must be a structured array with a boolean event and a time, as from "
                'np.rec.fromarrays([event == 1, time], names=["event", "time"]).'
            )
        return y
