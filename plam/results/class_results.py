"""The results of a fit of several classes: what differs from those of one number for each row."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from plam._typing import FloatArray
from plam.design import Encoded
from plam.design.response import ClassLabels
from plam.families import Family
from plam.families.class_scores import log_shares
from plam.families.supports import Classes, OrderedClasses
from plam.families.thresholds import Thresholds, log_probabilities
from plam.resampling import CrossValidation
from plam.resampling.cross_validation import class_log_probabilities, score_classes
from plam.results import prediction
from plam.results.by_class import ByClass, ClassPrediction, told_apart
from plam.results.components import Components
from plam.results.effects import Effect
from plam.results.fitted import PLAMResults
from plam.results.fitted_terms import THRESHOLD, Parameters, parametric_part, selected_terms, term_table
from plam.runtime.linalg import inverse
from plam.tables.plain import label_index

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def results_type(family: Family) -> type[PLAMResults]:
    """The class of the results of a fit."""
    if not isinstance(family.support, Classes):
        return PLAMResults
    return OrdinalResults if isinstance(family.support, OrderedClasses) else MultinomialResults


class ClassResults(PLAMResults, ABC):
    """`predict`, `fittedvalues` and `resid` have a column for each class."""

    @property
    def _classes(self) -> ClassLabels:
        assert self._record.classes is not None
        return self._record.classes

    def _by_class(self, values: FloatArray, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, index, label_index(self._classes.labels))

    def _log_probabilities(self, eta: FloatArray, average: bool) -> FloatArray:
        return class_log_probabilities(self._record, eta, self._record.model.known_eta(average))

    def _predicted(self, index: pd.Index, eta: FloatArray, which: str, average: bool) -> Any:
        if which == "linear":
            return self._on_link_scale(index, eta)
        return self._by_class(np.exp(self._log_probabilities(eta, average)), index)

    @abstractmethod
    def _on_link_scale(self, index: pd.Index, eta: FloatArray) -> Any:
        """η as ``which="linear"`` gives it."""

    def _scored(self, eta: FloatArray, approximate: bool) -> CrossValidation:
        """The approximate η has a scale of its own, and so needs its own thresholds."""
        record = self._record
        logs = class_log_probabilities(record, eta, eta if approximate else record.model.known_eta(False))
        return score_classes(record.response, record.weights, record.rows.index, self._classes, logs)

    @property
    def fittedvalues(self) -> Any:
        """The fitted probability of each class, for each row in use."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """1 for each row's own class and 0 for the others, less `fittedvalues`."""
        is_own = np.eye(len(self._classes.labels))[self._classes.of_rows(self._record.response)]
        return is_own - self.fittedvalues

    def plot_probabilities(self, terms: Any = None, *, page: int = 1, ax: Any = None) -> Figure:
        """Draw the probability of each class along each term, by the short model.

        At each value, that is the mean over the training rows had they all that value. Marks below show where
        each class's rows lie. The arguments are those of `plot_components`.

        Examples
        --------
        >>> import pandas as pd, plam
        >>> data = plam.simulate.example4(n=200, p=20).data
        >>> results = plam.fit("y ~ s(.)", data.assign(y=pd.qcut(data.y, 3)), family="ordinal")
        >>> results.plot_probabilities("X3").axes[0].get_ylabel()
        'Probability'
        """
        from plam.results.plots.class_panels import plot_probabilities

        return plot_probabilities(self, terms, page, ax)

    def plot_diagnostics(self) -> Figure:
        """Draw the short model's confusion matrix and calibration, on held-out rows as in `summary`."""
        from plam.results.plots.class_diagnostics import plot_class_diagnostics

        return plot_class_diagnostics(self)


class MultinomialResults(ClassResults):
    """As in statsmodels, `params` and its kin have a column for each class but the first, against that.

    Everything else is in the classes' scores, which add up to zero and favour none of them.
    """

    @cached_property
    def _scores(self) -> list[Components]:
        """Each class's own components."""
        records = map(self._record.along, self._classes.directions)
        return [Components(selected_terms(record), record.study.labels) for record in records]

    @cached_property
    def _table(self) -> pd.DataFrame:
        table = term_table(self._record, self._terms)
        told = [told_apart(term, self._classes.directions, self._classes.labels) for term in self._terms]
        return table.assign(classes=told + [""] * (len(table) - len(told)))

    @cached_property
    def _parametric(self) -> Parameters:
        names, matrix, *rest = parametric_part(self._record, self._terms)
        others, against = (
            label_index(self._classes.labels[1:]),
            self._classes.directions[1:] - self._classes.directions[0],
        )
        index = pd.MultiIndex.from_product([others, names])
        stacked = np.vstack([np.kron(matrix, direction) for direction in against])
        return Parameters(index, stacked, *(np.tile(each, len(others)) for each in rest))

    def _tabulated(self, values: pd.Series) -> Any:
        others = label_index(self._classes.labels[1:])
        names = label_index(name for _, name in values.index[: len(values) // len(others)])
        return pd.DataFrame(values.to_numpy().reshape(len(others), -1).T, names, others)

    @property
    def components(self) -> Mapping[Any, Any]:
        """The part of each selected term in every class's score."""
        return self._components.mapped(lambda label: self._functions([each[label] for each in self._scores]))

    def effect(self, label: Any) -> Any:
        """The posterior mean part of any candidate in every class's score."""
        return self._functions([Effect(self._record.along(each), label) for each in self._classes.directions])

    def _plot_components(self, terms: Any, residuals: bool, *layout: Any) -> Figure:
        from plam.results.plots.class_panels import plot_scores

        return plot_scores(self, terms, residuals, *layout)

    def _functions(self, functions: list[Any]) -> ByClass:
        return ByClass(dict(zip(self._classes.labels, functions, strict=True)))

    def _on_link_scale(self, index: pd.Index, eta: FloatArray) -> pd.DataFrame:
        return self._by_class(eta @ self._classes.directions.T, index)

    def _contributions(self, rows: Encoded) -> pd.DataFrame:
        parts = prediction.contributions(self._record, self._terms, rows) @ self._classes.directions.T
        names = label_index(term.label for term in self._terms), label_index(self._classes.labels)
        return pd.DataFrame(parts.reshape(len(parts), -1), rows.index, pd.MultiIndex.from_product(names))

    def _with_uncertainty(self, moments: prediction.Moments, rows: Encoded | None) -> ClassPrediction:
        order = np.argsort(self._classes.places)
        frame = self._by_class(log_shares(moments.mean)[:, order], moments.index)
        return ClassPrediction(
            frame, lambda eta: log_shares(eta)[:, order], moments.mean, moments.variance, self._record.df_test
        )


class OrdinalResults(ClassResults):
    """`params` ends with the thresholds: P(y ≤ class) = expit(threshold − the linear predictor)."""

    def _thresholds(self, average: bool) -> Thresholds:
        record = self._record
        return Thresholds(record.response, record.model.known_eta(average), record.weights)

    def _errors(self, thresholds: Thresholds, matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
        """How far the thresholds move with the coefficients of these columns, and their covariance beyond."""
        record, unscaled = self._record, inverse(thresholds.information)
        at, following = (
            (record.response, record.model.estimate.eta, record.weights),
            thresholds.following(matrix),
        )
        if not record.family.are_sampling_weights(*at):
            return following, unscaled
        # The sandwich, in which each row's say in the thresholds may go with its say in the coefficients.
        local, own = record.family.quadratic(*at), thresholds.row_scores @ unscaled
        says = local.row_scores(matrix) @ inverse(local.information_about(matrix))
        shared = np.linalg.lstsq(says, own, rcond=1e-8)[0]
        return following + shared.T, (own - says @ shared).T @ (own - says @ shared)

    @cached_property
    def _coefficients(self) -> tuple[FloatArray, FloatArray]:
        """The thresholds come last."""
        model, rows, thresholds = self._record.model, self._record.rows, self._thresholds(False)
        following, own = self._errors(thresholds, model.matrix(rows.fixed, rows.values))
        both = np.vstack((np.eye(count := len(model.estimate.coef)), following))
        covariance = both @ model.estimate.covariance @ both.T
        covariance[count:, count:] += own
        return np.append(model.estimate.coef, thresholds.values), covariance

    @cached_property
    def _origin(self) -> FloatArray:
        """Gives, from the model's coefficients, the η of a row whose ordinary columns are all zero."""
        transform = self._record.model.fixed_transform
        return transform[0] @ np.eye(len(transform), len(self._record.edf))

    @cached_property
    def _parametric(self) -> Parameters:
        own, labels = parametric_part(self._record, self._terms), self._classes.labels
        names = [f"{lower}/{upper}" for lower, upper in pairwise(labels)]
        count = len(names)
        thresholds = np.hstack((-np.tile(self._origin, (count, 1)), np.eye(count)))
        return Parameters(
            label_index([*own.names, *names]),
            np.vstack((np.pad(own.matrix, ((0, 0), (0, count))), thresholds)),
            np.pad(own.is_level, (0, count)),
            np.append(own.positions, np.full(count, THRESHOLD)),
            np.append(own.df, np.full(count, self._record.df_test)),
        )

    def _on_link_scale(self, index: pd.Index, eta: FloatArray) -> pd.Series:
        return pd.Series(eta - self._origin @ self._record.model.estimate.coef, index)

    def _with_uncertainty(self, moments: prediction.Moments, rows: Encoded | None) -> ClassPrediction:
        thresholds, count = self._thresholds(rows is None), len(self._record.edf)
        variance = moments.variance[:, None, None]
        if rows is None:
            score = np.vander(self._record.model.known_eta(True), 2)
            covariance = variance + self._errors(thresholds, score)[1]
        else:
            joint = self._coefficients[1]
            shared = self._record.model.matrix(rows.fixed, rows.values) @ joint[:count, count:]
            covariance = variance + joint[count:, count:] - shared[:, :, None] - shared[:, None, :]
        cuts = thresholds.values - moments.mean[:, None]
        frame = self._by_class(log_probabilities(cuts), moments.index)
        return ClassPrediction(frame, log_probabilities, cuts, covariance, self._record.df_test)
