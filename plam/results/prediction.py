"""Predictions for new rows, and their uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from plam._typing import FloatArray, IntArray
from plam.columns import Columns
from plam.design import Encoded, Kind
from plam.design.numbering import variables_of
from plam.exceptions import ExtrapolationWarning, PlamError, warn
from plam.families import Family
from plam.fitting.options import one_of
from plam.formula.environment import Environment
from plam.results.components import EXTRAPOLATIONS, within_range
from plam.results.fitted_terms import FittedTerm
from plam.results.new_data import table_for, without_absent_variants
from plam.results.record import Record
from plam.results.wald import critical_value, row_variances
from plam.runtime.threads import blas_limit
from plam.runtime.wording import count, listing
from plam.terms import LineBasis, Term
from plam.terms.term import positions_of_terms, training_ranges


def encode(record: Record, data: Any, extrapolate: str, offset: Any, environment: Environment) -> Encoded:
    """The rows to predict, with the rule for values beyond the training range applied."""
    one_of("extrapolate", extrapolate, EXTRAPOLATIONS)
    if _is_training(data, offset):
        return record.rows
    table = table_for(record, record.encoder, data)
    rows, model = record.encoder.encode(table, environment, offset), record.model
    terms = [model.terms[term] for term in model.active]
    if extrapolate == "linear":
        _warn_of_far_rows(record, terms, rows)
    return replace(rows, values=_within_ranges(record, terms, rows, extrapolate))


def _within_ranges(record: Record, terms: Sequence[Term], rows: Encoded, extrapolate: str) -> FloatArray:
    values, labels = (
        rows.values.copy(order="F"),
        record.study.labels_at(variables_of(positions_of_terms(terms))),
    )
    for place, basis in enumerate(margin for term in terms for margin in term.margins):
        values[rows.complete, place] = within_range(
            values[rows.complete, place], basis, labels[place], extrapolate
        )
    return values


def _warn_of_far_rows(
    record: Record, terms: Sequence[Term], rows: Encoded, among: IntArray | None = None
) -> None:
    """Those over a whole training range beyond it. `among` limits the terms to some candidates."""
    (lower, upper), positions = training_ranges(terms).T, variables_of(positions_of_terms(terms))
    beyond = rows.complete[:, None] & (
        np.abs(rows.values - np.clip(rows.values, lower, upper)) > upper - lower
    )
    beyond &= among is None or np.isin(positions, variables_of(among))
    far, labels = beyond.any(axis=1), record.study.labels_at(np.unique(positions[beyond.any(axis=0)]))
    if far.any():
        warn(
            f"{count(int(far.sum()), 'row')} ({listing(rows.index[far], 3)}) far beyond the training range "
            f'of {listing(labels)}: the model is a guess there. extrapolate="constant" holds each term at '
            "its last value.",
            ExtrapolationWarning,
        )


def _is_training(data: Any, offset: Any) -> bool:
    if data is None and offset is not None:
        raise PlamError("offset= goes with new data. Pass the data too, or leave offset out.")
    return data is None


class Moments(NamedTuple):
    """A predictor's mean and variance in each row, NaN where a value is lacking. Several have a covariance.

    Attributes
    ----------
    noise
        The variance of an observation about its mean.
    to_link
        Turns a mean, and its variance if that is to count, into the family's η.
    """

    index: pd.Index
    mean: FloatArray
    variance: FloatArray
    noise: FloatArray | float
    to_link: Callable[..., FloatArray]

    @property
    def eta(self) -> FloatArray:
        return self.to_link(self.mean, self.variance)


def short_moments(record: Record, terms: Sequence[FittedTerm], rows: Encoded) -> Moments:
    """Of the short model, given its terms. The variance allows for what the curves' bases cannot show."""
    model = record.model
    matrix, covariance = model.matrix(rows.fixed, rows.values), model.estimate.covariance
    unresolved = sum(t.unresolved_variance(rows.values[:, t.place]) for t in terms if t.position is not None)
    if record.shape:
        halfway = np.tensordot(matrix, covariance.reshape(2 * model.estimate.coef.shape), 1)
        variance = np.einsum("irbs,ib->irs", halfway, matrix) + np.multiply.outer(
            unresolved, np.eye(record.shape[0])
        )
    else:
        variance = row_variances(matrix, covariance) + unresolved
    variance[~rows.complete] = np.nan
    noise = model.estimate.scale / (record.weights if rows is record.rows else 1.0)
    if model.grouping is not None:  # a new row comes from a new group
        noise = noise + np.nan_to_num(model.grouping.variance)
    return Moments(rows.index, linear_predictor(record, rows), variance, noise, _as_it_is)


def _as_it_is(mean: FloatArray, variance: FloatArray | float = 0.0) -> FloatArray:
    return mean


def averaged_moments(
    record: Record, data: Any, extrapolate: str, offset: Any, environment: Environment, n_jobs: int | None
) -> Moments:
    """Of the mean over structures."""
    one_of("extrapolate", extrapolate, EXTRAPOLATIONS)
    posterior = record.posterior("average=True")
    average, encoder = posterior.average, record.wide_encoder
    if _is_training(data, offset):
        noise = average.noise / record.weights
        return Moments(record.rows.index, posterior.fitted, posterior.fitted_variance, noise, average.to_link)
    assert encoder is not None
    table, average = without_absent_variants(record, table_for(record, encoder.terms, data, all_columns=True))
    rows, plain = encoder.encode(table, environment, offset)
    if extrapolate == "linear":
        _warn_of_far_rows(
            record, _with_whole_ranges(record), rows, record.model.positions[record.model.active]
        )
    if extrapolate == "raise":
        _refuse_beyond(record, rows, plain.restrict(rows=np.flatnonzero(rows.complete)))
    with blas_limit(1):
        moments = average.moments(rows, plain, extrapolate == "constant", n_jobs)
    mean, variance = (table.on_given_rows(_where_complete(rows, each), np.nan) for each in moments)
    return Moments(rows.on_given_rows(table).index, mean, variance, average.noise, average.to_link)


def _with_whole_ranges(record: Record) -> list[Term]:
    """The average's terms, each with the range of all training rows. Its own leaves out the far values."""
    average, fitted = record.posterior("average=True").average, record.model.terms
    known, scaling = {term.position: term for term in fitted if term.basis.size}, average.slopes.scaling

    def whole(term: Term) -> Term:
        if term.position not in known and term.position < len(scaling) and term.kind <= Kind.SPLINE:
            own = scaling[term.position]
            return Term(term.position, LineBasis(own["minimum"], own["maximum"], 0.0, 1.0))
        return known.get(term.position, term)

    return list(map(whole, average.terms))


def _refuse_beyond(record: Record, rows: Encoded, plain: Columns) -> None:
    average, labels = record.posterior("average=True").average, record.study.labels
    _within_ranges(record, _with_whole_ranges(record), rows, "raise")
    if all(plain.shape):
        ends, scaling = plain.map(_ends), average.slopes.scaling
        lower, upper = scaling["minimum"], scaling["maximum"]
        for j in np.flatnonzero((ends[:, 0] < lower) | (ends[:, 1] > upper))[:1]:
            within_range(ends[j], LineBasis(float(lower[j]), float(upper[j]), 0.0, 1.0), labels[j], "raise")


def _ends(block: FloatArray) -> FloatArray:
    return np.column_stack((np.fmin.reduce(block), np.fmax.reduce(block)))


def linear_predictor(record: Record, rows: Encoded) -> FloatArray:
    """η, and NaN in the rows that lack a value."""
    return _where_complete(rows, record.model.linear_predictor(rows))


def _where_complete(rows: Encoded, values: FloatArray) -> FloatArray:
    return np.where(rows.complete, values.T, np.nan).T


def contributions(record: Record, terms: tuple[FittedTerm, ...], rows: Encoded) -> FloatArray:
    """Each term's part of the linear predictor, along the second axis."""
    parts = np.empty((len(rows.index), len(terms), *record.shape))
    for place, term in enumerate(terms):
        parts[:, place] = _where_complete(rows, term.columns(rows) @ term.coef)
        if record.survival is not None:  # no intercept or threshold makes up for an ordinary term's mean
            parts[:, place] -= np.mean(term.columns(record.rows) @ term.coef)
    return parts


class Prediction:
    """Predicted means with their uncertainty: given the selected terms or, after ``average=True``, not.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        On the scale of the response.

    Examples
    --------
    >>> import plam
    >>> data, truth = plam.simulate.example4(n=200, p=20)
    >>> list(plam.fit("y ~ s(.)", data).get_prediction(data[:3]).summary_frame().columns)
    ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper', 'obs_ci_lower', 'obs_ci_upper']
    """

    def __init__(self, family: Family, moments: Moments, df: float) -> None:
        self._family, self._moments, self._df, self._se = family, moments, df, np.sqrt(moments.variance)
        self.predicted_mean = pd.Series(family.mean(moments.eta), moments.index, name="mean", copy=True)
        # The delta method. `slope` is 1 unless the predictor is a probit.
        step = 1e-4 * (1 + np.abs(moments.mean))
        slope = (
            moments.to_link(moments.mean + step, moments.variance)
            - moments.to_link(moments.mean - step, moments.variance)
        ) / (2 * step)
        self.se_mean = pd.Series(self._se * slope * family.slope(moments.eta), moments.index, name="mean_se")
        self._obs_variance = family.predictive_variance(moments.variance, moments.noise)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """The 1 − `alpha` interval for the mean or, with `obs`, for a Gaussian observation.

        A row of new data has weight 1.
        """
        moments = self._moments
        if (variance := self._obs_variance if obs else moments.variance) is None:
            raise PlamError(f'obs=True needs family="gaussian", and this fit is {self._family.name!r}.')
        half = critical_value(alpha, self._df) * np.sqrt(variance)
        ends = {
            end: self._family.mean(moments.to_link(moments.mean + sign * half))
            for end, sign in (("lower", -1), ("upper", 1))
        }
        return pd.DataFrame(ends, index=self.predicted_mean.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, its standard error and the intervals, under statsmodels' column names."""
        columns = {"mean": self.predicted_mean.to_numpy(), "mean_se": self.se_mean.to_numpy()}
        for name in ("mean",) if self._obs_variance is None else ("mean", "obs"):
            for end, values in self.conf_int(name == "obs", alpha).items():
                columns[f"{name}_ci_{end}"] = values.to_numpy()
        return pd.DataFrame(columns, index=self.predicted_mean.index)

    def __repr__(self) -> str:
        return f"<Prediction for {len(self._se):,} rows: see summary_frame()>"
