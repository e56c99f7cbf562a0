"""`plam.fit` and `plam.screen` as scikit-learn estimators. Each keeps plam's own results in `results_`."""

from __future__ import annotations

import contextlib
import numbers
from typing import Any

import numpy as np
import pandas as pd

from plam import api
from plam._typing import BoolArray, FloatArray
from plam.design.call import time_and_event
from plam.exceptions import PlamError
from plam.families import FAMILIES
from plam.families.risk_sets import harrell_concordance, outcome_codes
from plam.fitting.options import family_name, one_of, switch
from plam.runtime.wording import quote
from plam.tables.foreign import as_pandas
from plam.tables.opening import as_frame, named_table

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils import (
        ClassifierTags,
        check_array,
        check_consistent_length,
        check_random_state,
        column_or_1d,
    )
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "plam.sklearn needs scikit-learn 1.6 or later. Install it with: pip install 'scikit-learn>=1.6'"
    ) from error

__all__ = ["PLAMClassifier", "PLAMRegressor", "PLAMSurvival", "Screener"]

_FEWEST_ROWS = 3


def _by_position(values: Any) -> Any:
    """scikit-learn matches rows by position, where plam would align a Series by its index."""
    values = as_pandas(values)
    return values.to_numpy() if isinstance(values, pd.Series) else values


def _labelled(X: Any) -> pd.DataFrame | None:
    """X as a frame, if it has labels."""
    frame = as_frame(X)
    if frame is None and (table := named_table(X)) is not None and table.is_labelled:
        columns = table.columns(list(range(table.width)))
        return pd.DataFrame(np.transpose(columns), columns=table.labels[: table.width])
    return frame


def _family_for(family: Any, y: np.ndarray) -> str:
    """scikit-learn's checks give a family for positive responses any numbers from zero up."""
    named = FAMILIES[family_name(family)]
    return named.for_any_numbers(y).name if y.dtype.kind in "fiu" else named.name


def _is_survival(y: Any) -> bool:
    """Whether y is scikit-survival's: an array with a field for the event and one for the time."""
    return len(getattr(getattr(y, "dtype", None), "names", None) or ()) == 2


class _Estimator(BaseEstimator):
    """Reads input as scikit-learn does, but leaves a frame whole, with its labels and its factors."""

    missing: str

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        with contextlib.suppress(PlamError):  # a bad option is for `fit` to refuse
            family = FAMILIES[family_name(getattr(self, "family", "gaussian"))]
            tags.target_tags.positive_only = family.needs_positive_response
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing in ("impute", "low")
        return tags

    def _read_training(self, X: Any, y: Any, weights: Any) -> tuple[Any, np.ndarray, Any]:
        # An estimator owes an answer for every row, so rows cannot be dropped.
        one_of("missing", self.missing, ("raise", "impute", "low"))
        frame = _labelled(X)
        if _is_survival(y):
            checks = self._array_checks() if frame is None else {"skip_check_array": True}
            X = validate_data(self, X if frame is None else frame, "no_validation", **checks)
            check_consistent_length(X, y)
        elif frame is None:
            X, y = validate_data(self, X, y, ensure_min_samples=_FEWEST_ROWS, **self._array_checks())
        else:
            X, y = validate_data(self, frame, y, skip_check_array=True)
            y = column_or_1d(check_array(y, ensure_2d=False, dtype=None, input_name="y"), warn=True)
            check_consistent_length(X, y)
        self._labels = pd.RangeIndex(X.shape[1]) if frame is None else frame.columns.to_flat_index()
        return X, y, _by_position(weights)

    def _array_checks(self) -> dict[str, Any]:
        finite = "allow-nan" if self.missing in ("impute", "low") else True
        return {"accept_sparse": ("csc", "csr"), "ensure_all_finite": finite}


class _Model(_Estimator):
    """What the regressor and the classifier share."""

    def __init__(
        self,
        *,
        screen: str | None = "iterative",
        keep: int | None = None,
        k: int | None = None,
        interactions: bool = False,
        penalty: str = "adaptive_lasso",
        detect_linear: bool = True,
        criterion: str | None = None,
        refit: bool = True,
        lambdas: tuple[float, float] | None = None,
        average: bool = False,
        missing: str = "raise",
        random_state: Any = 0,
        n_jobs: int | None = 1,
    ) -> None:
        self.screen = screen
        self.keep = keep
        self.k = k
        self.interactions = interactions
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
        average = switch("average", options.pop("average"))
        if not isinstance(self.random_state, numbers.Integral):
            options["random_state"] = int(check_random_state(self.random_state).randint(2**31 - 1))
        results = api.fit(y, X, weights=weights, groups=_by_position(groups), **options)
        if average:
            results._record.posterior("average=True")
        self.results_ = results

    def _read_new(self, X: Any) -> Any:
        check_is_fitted(self, "results_")
        frame = _labelled(X)
        if frame is None:
            return validate_data(self, X, reset=False, **self._array_checks())
        # Once the names have passed scikit-learn's check, columns go by position.
        return validate_data(self, frame, reset=False, skip_check_array=True).set_axis(self._labels, axis=1)

    def _predict(self, X: Any, which: str) -> FloatArray:
        X = self._read_new(X)
        predicted = self.results_.predict(X, which, average=self.average)
        if predicted.isna().any():
            raise PlamError(
                f"X has NaN in a {'candidate' if self.average else 'selected'} column, first in row "
                f"{quote(predicted.isna().idxmax())}. "
                'Fill the gaps, or fit with missing="impute".'
            )
        return predicted.to_numpy(copy=True)


class PLAMRegressor(RegressorMixin, _Model):
    """A partially linear additive model in which every column of X is a candidate.

    X is an array, a sparse matrix, or a data frame whose text and categorical columns become factors.

    Parameters
    ----------
    family : {"gaussian", "huber", "poisson", "gamma"}
        The response's distribution.
    screen, keep, k, interactions, penalty, detect_linear, criterion, refit, lambdas, random_state
        As for `plam.fit`.
    average : bool
        Predict by the mean over structures, which is usually better than the selected terms alone.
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
        k: int | None = None,
        interactions: bool = False,
        penalty: str = "adaptive_lasso",
        detect_linear: bool = True,
        criterion: str | None = None,
        refit: bool = True,
        lambdas: tuple[float, float] | None = None,
        average: bool = False,
        missing: str = "raise",
        random_state: Any = 0,
        n_jobs: int | None = 1,
    ) -> None:
        super().__init__(
            screen=screen,
            keep=keep,
            k=k,
            interactions=interactions,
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
        if _is_survival(y) or FAMILIES[family_name(self.family)].takes_times:
            raise PlamError("PLAMRegressor predicts a mean. For a time to an event, use PLAMSurvival.")
        X, y, weights = self._read_training(X, y, weights)
        self._fit(X, y, weights, groups, _family_for(self.family, y))
        return self

    def predict(self, X: Any) -> FloatArray:
        """The predicted mean of each row."""
        return self._predict(X, "mean")


class PLAMClassifier(ClassifierMixin, _Model):
    """A logistic partially linear additive model for two classes.

    Its input and parameters are those of `PLAMRegressor`, without `family`.

    Attributes
    ----------
    results_ : PLAMResults
        The model for the probability of ``classes_[1]``.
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, weights: Any = None, groups: Any = None) -> PLAMClassifier:
        """Screen and fit. `weights` are numbers of trials, as in `plam.fit`."""
        X, y, weights = self._read_training(X, y, weights)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) != 2:
            found = "one class" if len(classes) == 1 else f"{len(classes)} classes"
            raise PlamError(
                f"Only binary classification is supported, and y has {found}. "
                "For more than two, wrap the classifier in OneVsRestClassifier."
            )
        self._fit(
            X,
            pd.Categorical.from_codes(codes, [str(label) for label in classes]),
            weights,
            groups,
            "binomial",
        )
        self.classes_ = classes
        return self

    def decision_function(self, X: Any) -> FloatArray:
        """The log odds of ``classes_[1]``."""
        return self._predict(X, "linear")

    def predict_proba(self, X: Any) -> FloatArray:
        """The probability of each of `classes_`, shape (rows, 2)."""
        probability = self._predict(X, "mean")
        return np.column_stack((1 - probability, probability))

    def predict(self, X: Any) -> np.ndarray:
        """The more probable class of each row."""
        is_second = self.decision_function(X) > 0
        return self.classes_[is_second.astype(np.intp)]


class PLAMSurvival(_Model):
    """Cox's model, for scikit-survival's y: a structured array with a boolean event and a time.

    Its X and parameters are those of `PLAMRegressor`, without `family`. scikit-survival is not needed. A
    plain y is times without censoring.

    Attributes
    ----------
    results_ : PLAMResults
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
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def fit(self, X: Any, y: Any, weights: Any = None, groups: Any = None) -> PLAMSurvival:
        """Screen and fit."""
        X, y, weights = self._read_training(X, y, weights)
        self._fit(X, self._checked(y), weights, groups, "cox")
        return self

    def predict(self, X: Any) -> FloatArray:
        """Each row's risk score: its log hazard, less that of an average training row."""
        return self._predict(X, "linear")

    def predict_survival(self, X: Any, times: Any = None) -> FloatArray:
        """The probability of being free of the event after each of `times`, shape (rows, times)."""
        X = self._read_new(X)
        return self.results_.predict_survival(X, times, average=self.average).to_numpy(copy=True)

    def score(self, X: Any, y: Any) -> float:
        """Harrell's concordance of the risk scores."""
        times, events = time_and_event(self._checked(y), True)
        check_consistent_length(risk := self.predict(X), times)
        codes = outcome_codes(np.unique(times, return_inverse=True)[1], events)
        return harrell_concordance(codes, risk, np.ones(len(risk)))

    @staticmethod
    def _checked(y: Any) -> Any:
        if not _is_survival(y):
            times = column_or_1d(check_array(y, ensure_2d=False, input_name="y"))
            return np.array([(True, time) for time in times], [("event", bool), ("time", float)])
        if not any(y.dtype[name].kind == "b" for name in y.dtype.names):
            raise PlamError(
                "y must be a structured array with a boolean event and a time, as from "
                'np.rec.fromarrays([event == 1, time], names=["event", "time"]).'
            )
        return y


class Screener(SelectorMixin, _Estimator):
    """Keep the columns of X that a screen ranks highest, in their own order.

    Parameters
    ----------
    method, keep, threshold, k, family
        As for `plam.screen`. Classes need ``family="binomial"`` or ``"multinomial"``, and scikit-survival's y
        is taken as it is.
    missing, n_jobs
        As for `PLAMRegressor`. Imputing serves the ranking only: `transform` leaves the gaps.

    Attributes
    ----------
    results_ : ScreeningResults
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> from plam.simulate import example2
    >>> data, truth = example2(n=200, p=500)
    >>> Screener(keep=4).fit(data.drop(columns="y"), data.y).get_feature_names_out().tolist()
    ['X1', 'X2', 'X3', 'X4']
    """

    def __init__(
        self,
        *,
        method: str = "ncrs",
        keep: int | None = None,
        threshold: float | None = None,
        k: int = 6,
        family: Any = "gaussian",
        missing: str = "raise",
        n_jobs: int | None = 1,
    ) -> None:
        self.method = method
        self.keep = keep
        self.threshold = threshold
        self.k = k
        self.family = family
        self.missing = missing
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        with contextlib.suppress(PlamError):
            if FAMILIES[family_name(self.family)].most_classes == 2:
                tags.classifier_tags = ClassifierTags(multi_class=False)
        return tags

    def fit(self, X: Any, y: Any, weights: Any = None, groups: Any = None) -> Screener:
        """Rank the columns. `weights` are as for `PLAMRegressor.fit`."""
        X, y, weights = self._read_training(X, y, weights)
        options = self.get_params(deep=False) | {"family": _family_for(self.family, y)}
        self.results_ = api.screen(y, X, weights=weights, groups=_by_position(groups), **options)
        return self

    def _get_support_mask(self) -> BoolArray:
        check_is_fitted(self, "results_")
        return self._labels.isin(self.results_.selected)
