"""All that the results know, as plain data. A fit and a saved file both come down to this."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import BoolArray, FloatArray, IntArray, ResponseArray
from plam.columns.blocks import COPY_SIZE
from plam.design import Design, Encoded, Encoder
from plam.design.numbering import is_pair, term_labels, variables_of
from plam.design.response import ClassLabels
from plam.design.survival import Survival
from plam.design.wide_encoder import WideEncoder
from plam.exceptions import PlamError
from plam.families import FAMILIES, Family
from plam.families.reporting import RowResiduals
from plam.fitting.model import Model
from plam.formula.expressions import Source
from plam.posterior.averaging import Average
from plam.posterior.summaries import Posterior
from plam.tables.loci import Variants
from plam.terms.term import training_ranges


@dataclass(frozen=True)
class Study:
    """What was asked, and of how many rows. It has the labels of all candidates and ordinary variables.

    Attributes
    ----------
    levels
        Of each candidate that is a factor; those come last. None if a saved file lacks them.
    variants
        The columns in use that came from a PLINK file.
    """

    formula: str
    response_name: str
    nobs: int
    labels: pd.Index
    notes: tuple[str, ...]
    ordinary: tuple[Any, ...]
    levels: tuple[tuple[Any, ...], ...] | None = None
    variants: Variants | None = None

    def labels_at(self, positions: Any) -> pd.Index:
        """The labels of any terms, pairs included."""
        return term_labels(self.labels, self.ordinary, positions)

    @classmethod
    def of(cls, design: Design) -> Study:
        n, candidates = len(design.response), design.candidates
        return cls(
            design.formula,
            design.response_name,
            n,
            candidates.labels,
            design.notes,
            candidates.ordinary_labels,
            tuple(candidates.levels(j) or () for j in range(candidates.numeric.shape[1], len(candidates))),
            design.variants,
        )


@dataclass(frozen=True)
class GroupLabels:
    """The groups' labels, each training row's place among them, and the column that held them, if one did."""

    labels: tuple[Any, ...]
    codes: IntArray
    column: Source | None

    @classmethod
    def of(cls, design: Design, model: Model) -> GroupLabels | None:
        """None unless the model has an intercept for each."""
        if design.groups is None or model.grouping is None or model.grouping.intercepts is None:
            return None
        return cls(tuple(design.groups.categories), design.groups.codes.astype(np.intp), design.group_column)


@dataclass(frozen=True)
class Record:
    """A fitted model with its own copy of the columns that it uses.

    Attributes
    ----------
    rows
        The training rows, with the variables of the selected terms.
    written, forced
        The numbers of the candidates that the formula names, and of those that it forces in.
    is_factor
        For each term of the second stage.
    findings
        Warnings and advice, for the summary.
    wide_encoder
        Reads new data for the averaged predictor.
    imputed
        Where gaps are filled: the filled share of each ordinary term, and then of each term of the second
        stage.
    spreads
        For each row of the average's `tails`, the standard deviation of that variable, held within its
        term's range. None without a posterior, or if a saved file lacks them.
    """

    study: Study
    event: str | None
    model: Model
    encoder: Encoder
    rows: Encoded
    response: ResponseArray
    weights: FloatArray
    written: IntArray
    forced: IntArray
    is_factor: BoolArray
    findings: tuple[str, ...]
    wide_encoder: WideEncoder | None = None
    imputed: FloatArray | None = None
    survival: Survival | None = None
    spreads: FloatArray | None = None
    groups: GroupLabels | None = None
    classes: ClassLabels | None = None

    @classmethod
    def of(cls, design: Design, model: Model, findings: tuple[str, ...]) -> Record:
        candidates, positions = design.candidates, model.positions[model.active]
        imputed = design.imputed_shares(model.positions)
        complete = np.ones(len(design.response), bool)
        values = candidates.take(positions).copy(order="F")
        return cls(
            Study.of(design),
            design.event,
            model,
            design.encoder(positions),
            Encoded(design.fixed, values, design.offset.copy(), design.index, complete),
            design.response.copy(),
            design.weights.copy(),
            candidates.where("written"),
            candidates.where("forced"),
            np.array(
                [not is_pair(j) and candidates.levels(j) is not None for j in model.positions.tolist()], bool
            ),
            findings,
            None if model.posterior is None else design.wide_encoder(model.posterior.average.positions),
            None if imputed is None else np.concatenate((design.ordinary_imputed_shares(), imputed)),
            design.survival,
            None if model.posterior is None else _spreads(design, model.posterior.average),
            GroupLabels.of(design, model),
            design.classes,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one row's η."""
        return self.model.estimate.coef.shape[1:]

    def along(self, direction: FloatArray) -> Record:
        """The terms and the average for one combination of the columns of η, such as a class's score."""
        model, estimate, square = self.model, self.model.estimate, float(direction @ direction)
        turn, posterior = np.kron(np.eye(len(estimate.coef)), direction), model.posterior
        estimate = replace(
            estimate,
            coef=estimate.coef @ direction,
            covariance=turn @ estimate.covariance @ turn.T,
            eta=estimate.eta @ direction,
        )
        if posterior is not None:
            posterior = replace(posterior, average=posterior.average.along(direction))
        model = replace(model, bias=square * model.bias, gap_variances=square * model.gap_variances)
        return replace(self, model=replace(model, estimate=estimate, posterior=posterior))

    @property
    def family(self) -> Family:
        return FAMILIES[self.model.options.family]

    @cached_property
    def has_intercept(self) -> bool:
        return bool(len(self.family.intercepts(self.response, self.weights, self.rows.offset)))

    def residuals(self) -> RowResiduals:
        """Those of the training rows."""
        estimate = self.model.estimate
        return self.family.residuals(self.response, estimate.eta, self.weights, estimate.scale)

    def posterior(self, asked: str) -> Posterior:
        """The posterior, which `asked` needs."""
        if self.model.posterior is None:
            raise PlamError(
                f"{asked} needs the posterior, and this model was chosen by "
                f"criterion={self.model.options.tuning.criterion!r}. Fit again without criterion=, "
                "refit=False or lambdas=."
            )
        return self.model.posterior

    @cached_property
    def edf(self) -> FloatArray:
        """Each coefficient's degrees of freedom, rounded so that an unpenalised one counts exactly 1."""
        edf, whole = self.model.estimate.edf, math.prod(self.shape)
        return np.where(np.abs(edf - whole) < 1e-8, whole, edf)

    @property
    def df_fit(self) -> float:
        """The effective number of coefficients, with the intercepts or thresholds that the family has."""
        intercepts = self.has_intercept if self.classes is None else len(self.classes.labels) - 1
        return float(self.edf.sum()) - math.prod(self.shape) + intercepts

    @property
    def df_resid(self) -> float:
        grouping = self.model.grouping
        is_merged = grouping is not None and np.isnan(grouping.variance)
        return (grouping.count if grouping and is_merged else self.study.nobs) - self.df_fit

    @property
    def df_test(self) -> float:
        """The degrees of freedom of t and F tests: infinite where statsmodels uses normal and χ² ones."""
        grouping = self.model.grouping
        # A term that varies only between groups has no more evidence than there are groups.
        df = self.df_resid if grouping is None else min(self.df_resid, grouping.count - 1)
        return self.family.test_df(df) if self.model.estimate.df is None else df

    @cached_property
    def coefficient_df(self) -> FloatArray:
        """The same for each coefficient, as in `Estimate.df`."""
        own = self.model.estimate.df
        return np.full(len(self.edf), self.df_test) if own is None else own


def _spreads(design: Design, average: Average) -> FloatArray:
    positions, ranges = variables_of(average.positions), training_ranges(average.terms)
    spreads, step = np.empty(len(positions)), max(COPY_SIZE // len(design.response), 1)
    for part in (slice(start, start + step) for start in range(0, len(positions), step)):
        spreads[part] = design.candidates.take(positions[part]).clip(*ranges[part].T).std(axis=0)
    return spreads
