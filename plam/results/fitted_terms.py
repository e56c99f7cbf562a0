"""The model taken apart: each selected term, the table of all terms, and the parametric part."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from plam._typing import BoolArray, FloatArray, IntArray
from plam.design import Encoded
from plam.results.record import Record, label_index
from plam.results.wald import term_pvalue
from plam.terms import Basis, FactorBasis, LineBasis, SplineBasis


@dataclass(frozen=True)
class FittedTerm:
    """A term that is not zero.

    Attributes
    ----------
    position
        Its number among the candidates, or None for an ordinary term.
    place
        Its column in `Encoded.values`, or for an ordinary term its columns in `Encoded.fixed`.
    selector
        Turns the model's coefficients into the term's own.
    basis, x, levels
        Its centred coordinates as a function of one variable, and that variable's training values or
        codes. None for an ordinary term that is no such function, such as an interaction.
    """

    record: Record
    label: Any
    kind: str
    position: int | None
    place: int | slice
    selector: FloatArray
    edf: float
    bias: float
    basis: Basis | None
    x: FloatArray | None
    levels: tuple[Any, ...] | None

    @cached_property
    def coef(self) -> FloatArray:
        return self.selector @ self.record.model.estimate.coef

    @cached_property
    def covariance(self) -> FloatArray:
        return self.selector @ self.record.model.estimate.covariance @ self.selector.T

    def columns(self, rows: Encoded) -> FloatArray:
        """What `coef` multiplies: centred for a candidate, and as patsy codes it for an ordinary term."""
        if self.position is None or self.basis is None:
            return rows.fixed[:, self.place]
        return self.basis.matrix(rows.values[:, self.place])[:, : len(self.coef)]

    @cached_property
    def effect(self) -> float:
        return float(np.std(self.columns(self.record.rows) @ self.coef))

    @property
    def unit_slope(self) -> float:
        """The slope, in the data's units, that a coefficient of 1 gives a line; NaN for any other term."""
        if self.kind != "linear" or len(self.coef) != 1:
            return math.nan
        if isinstance(self.basis, LineBasis | SplineBasis):
            return float(self.basis.derivative(np.array([self.basis.lower]))[0, 0])
        return 1.0

    @property
    def slope(self) -> float:
        return float(self.coef[0] * self.unit_slope)

    @cached_property
    def pvalue(self) -> float:
        rank = max(math.ceil(self.edf - 0.05), 1) if self.kind == "nonlinear" else len(self.coef)
        columns = self.columns(self.record.rows)
        return term_pvalue(columns, self.coef, self.covariance, rank, self.record.df_test)


def selected_terms(record: Record) -> tuple[FittedTerm, ...]:
    """The ordinary terms in patsy's order, then the selected candidates by falling effect."""
    return (*_ordinary_terms(record), *sorted(_candidate_terms(record), key=lambda term: -term.effect))


def _ordinary_terms(record: Record) -> list[FittedTerm]:
    ordinary, transform, terms = record.encoder.ordinary, record.model.fixed_transform, []
    for coded, fixed in zip(ordinary.terms, ordinary.describe(), strict=True):
        if not fixed.names:
            continue
        columns = record.rows.fixed[:, fixed.columns]
        basis: FactorBasis | LineBasis | None = None
        x: FloatArray | None = None
        if fixed.coding is not None:
            basis = FactorBasis(fixed.coding - columns.mean(axis=0))
            x = fixed.level_codes(columns).astype(float)
        elif len(coded.members) == 1 and len(fixed.names) == 1:
            x = columns[:, 0]
            basis = LineBasis(float(x.min()), float(x.max()), float(x.min() - x.mean()), 1.0)
        categorical = all(ordinary.variables[member].levels is not None for member in coded.members)
        kind = "factor" if categorical else "linear"
        selector = transform[fixed.columns] @ np.eye(len(transform), len(record.edf))
        edf = float(record.edf[fixed.columns].sum())
        terms.append(
            FittedTerm(
                record, fixed.label, kind, None, fixed.columns, selector, edf, 0.0, basis, x, fixed.levels
            )
        )
    return terms


def _candidate_terms(record: Record) -> list[FittedTerm]:
    model, terms = record.model, []
    start, positions = len(model.fixed_transform), model.positions[model.active]
    for place, (term, label) in enumerate(zip(model.active, record.study.labels[positions], strict=True)):
        size, levels = int(model.estimate.sizes[term]), record.encoder.candidates[place].levels
        terms.append(
            FittedTerm(
                record,
                label,
                kind=model.terms[term].states[size].name.lower(),
                position=int(positions[place]),
                place=place,
                selector=np.eye(size, len(record.edf), start),
                edf=float(record.edf[start : start + size].sum()),
                bias=float(model.bias[term]),
                basis=model.terms[term].basis,
                x=record.rows.values[:, place],
                levels=levels,
            )
        )
        start += size
    return terms


def term_table(record: Record, terms: tuple[FittedTerm, ...]) -> pd.DataFrame:
    """One row for each selected term, and for each zero one that was written out or survived the screen."""
    model = record.model
    zeros = np.setdiff1d(np.union1d(model.positions, record.written), model.positions[model.active])
    ranks = np.full(len(record.study.labels) + 1, np.nan)  # the last stands for an ordinary term
    if model.screening is not None:
        ranks[model.screening.order] = np.arange(1, len(ranks))
        zeros = zeros[np.argsort(ranks[zeros])]
    positions = np.array([*(-1 if term.position is None else term.position for term in terms), *zeros], int)

    def column(name: str, zero: Any) -> list[Any]:
        return [getattr(term, name) for term in terms] + [zero] * len(zeros)

    table = pd.DataFrame(
        {
            "kind": pd.Series(column("kind", "zero"), dtype=str),
            "coef": np.array(column("slope", 0.0)),
            "edf": np.array(column("edf", 0.0)),
            "effect": np.array(column("effect", 0.0)),
            "pvalue": np.array(column("pvalue", np.nan)),
            "rank": pd.array(ranks[positions], dtype="Int64"),
            "forced": (positions < 0) | np.isin(positions, record.forced),
        }
    )
    if record.imputed is not None:
        ordinary = [term.label for term in record.encoder.ordinary.terms]
        shares = dict(zip(model.positions.tolist(), record.imputed[len(ordinary) :], strict=True))
        own = [record.imputed[ordinary.index(term.label)] for term in terms if term.position is None]
        table["imputed"] = np.array(
            [*own, *(shares.get(each, np.nan) for each in positions[len(own) :].tolist())], float
        )
    return table.set_axis(label_index([*(term.label for term in terms), *record.study.labels[zeros]], "term"))


class Parameters(NamedTuple):
    """The intercept, slopes and factor levels. `matrix` gives them from the model's coefficients."""

    names: pd.Index
    matrix: FloatArray
    is_level: BoolArray
    positions: IntArray  # the candidate of each, or −1


def parametric_part(record: Record, terms: tuple[FittedTerm, ...]) -> Parameters:
    """Ordinary columns under patsy's names, lines under their labels, and levels against the first."""
    transform = record.model.fixed_transform
    names: list[Any] = ["Intercept", *(name for term in record.encoder.ordinary.terms for name in term.names)]
    rows: list[FloatArray] = [transform[:1] @ np.eye(len(transform), len(record.edf))]
    is_level, positions = [False], [-1]
    for term in terms:
        if term.position is None:
            rows.append(term.selector)
        elif isinstance(term.basis, FactorBasis) and term.levels is not None:
            names += [f"{term.label}[T.{level}]" for level in term.levels[1:]]
            rows.append((term.basis.contrasts[1:] - term.basis.contrasts[0]) @ term.selector)
        elif term.kind == "linear":
            # A column called "Intercept" must not hide the intercept.
            names.append(f"s({term.label})" if term.label in names else term.label)
            rows.append(term.unit_slope * term.selector)
        else:
            continue
        is_level += [term.kind == "factor"] * len(rows[-1])
        positions += [-1 if term.position is None else term.position] * len(rows[-1])
    return Parameters(label_index(names), np.vstack(rows), np.array(is_level), np.array(positions))
