"""Predictions for new rows, and their uncertainty."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import FloatArray
from plam.design import Encoded
from plam.exceptions import PlamError
from plam.fitting.options import one_of
from plam.formula.environment import Environment
from plam.results.components import EXTRAPOLATIONS, within_range
from plam.results.fitted_terms import FittedTerm
from plam.results.record import Record, label_index
from plam.results.wald import critical_value, row_variances
from plam.terms import LineBasis, SplineBasis


def encode(record: Record, data: Any, extrapolate: str, offset: Any, environment: Environment) -> Encoded:
    """The rows to predict, with the rule for values beyond the training range applied."""
    one_of("extrapolate", extrapolate, EXTRAPOLATIONS)
    if data is None:
        if offset is not None:
            raise PlamError("offset= goes with new data. Pass the data too, or leave offset out.")
        return record.rows
    rows, model = record.encoder.encode(data, environment, offset), record.model
    values = rows.values.copy(order="F")
    for place, term in enumerate(model.active):
        if isinstance(basis := model.terms[term].basis, LineBasis | SplineBasis):
            label = record.study.labels[model.positions[term]]
            values[rows.complete, place] = within_range(
                values[rows.complete, place], basis, label, extrapolate
            )
    return replace(rows, values=values)


def linear_predictor(record: Record, rows: Encoded) -> FloatArray:
    """η, and NaN in the rows that lack a value."""
    return np.where(rows.complete, record.model.linear_predictor(rows), np.nan)


def contributions(terms: tuple[FittedTerm, ...], rows: Encoded) -> pd.DataFrame:
    """Each term's part of the linear predictor."""
    parts = np.empty((len(rows.index), len(terms)))
    for place, term in enumerate(terms):
        parts[:, place] = np.where(rows.complete, term.columns(rows) @ term.coef, np.nan)
    return pd.DataFrame(parts, index=rows.index, columns=label_index(term.label for term in terms))


class Prediction:
    """Predicted means with their uncertainty, given the selected terms.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        On the scale of the response. The standard error allows for the bias of the curves' bases.

    Examples
    --------
    >>> import plam
    >>> data, truth = plam.simulate.example4(n=200, p=20)
    >>> list(plam.fit("y ~ s(.)", data).get_prediction(data[:3]).summary_frame().columns)
    ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper', 'obs_ci_lower', 'obs_ci_upper']
    """

    def __init__(self, record: Record, rows: Encoded) -> None:
        model, self._family, self._df = record.model, record.family, record.df_test
        variance = row_variances(model.matrix(rows.fixed, rows.values), model.estimate.covariance)
        self._eta = linear_predictor(record, rows)
        self._se = np.where(rows.complete, np.sqrt(variance + model.bias[model.active].sum()), np.nan)
        self._noise = model.estimate.scale / (record.weights if rows is record.rows else 1.0)
        self.predicted_mean = pd.Series(self._family.mean(self._eta), rows.index, name="mean", copy=True)
        self.se_mean = pd.Series(self._se * self._family.variance(self._eta), rows.index, name="mean_se")

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """The 1 − `alpha` interval for the mean or, with `obs`, for a Gaussian observation.

        A row of new data has weight 1.
        """
        if obs and not self._family.has_prediction_intervals:
            raise PlamError(f'obs=True needs family="gaussian", and this fit is {self._family.name!r}.')
        half = critical_value(alpha, self._df) * (np.sqrt(self._se**2 + self._noise) if obs else self._se)
        ends = {"lower": self._family.mean(self._eta - half), "upper": self._family.mean(self._eta + half)}
        return pd.DataFrame(ends, index=self.predicted_mean.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, its standard error and the intervals, under statsmodels' column names."""
        columns = {"mean": self.predicted_mean.to_numpy(), "mean_se": self.se_mean.to_numpy()}
        for name in ("mean", "obs") if self._family.has_prediction_intervals else ("mean",):
            for end, values in self.conf_int(name == "obs", alpha).items():
                columns[f"{name}_ci_{end}"] = values.to_numpy()
        return pd.DataFrame(columns, index=self.predicted_mean.index)

    def __repr__(self) -> str:
        return f"<Prediction for {len(self._eta):,} rows: see summary_frame()>"
