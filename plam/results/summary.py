"""What the summaries say."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from plam.fitting.options import whole_number
from plam.resampling import CrossValidation
from plam.results.attributes import FitAttributes
from plam.results.record import Study
from plam.results.report import Report, ReportTable
from plam.results.text import number, pvalue
from plam.runtime.wording import count, quote
from plam.screening import Screening

_TITLE = "Partially Linear Additive Model"


class _Listing:
    """Tables of limited length, and a note for each that was cut."""

    def __init__(self, max_rows: int | None) -> None:
        self._most = None if max_rows is None else whole_number("max_rows", max_rows, 1)
        self.tables: list[ReportTable] = []
        self.notes: list[str] = []

    def add(self, headers: Sequence[str], rows: Sequence[Sequence[Any]], source: str) -> None:
        if rows:
            self.tables.append(ReportTable(rows[: self._most], headers))
        if self._most is not None and len(rows) > self._most:
            self.notes.append(
                f"{headers[0]}: {self._most:,} of {len(rows):,} are shown. "
                f"See {source}, or summary(max_rows=None)."
            )


def fit_summary(
    results: FitAttributes,
    fixed: CrossValidation,
    full: CrossValidation | None,
    alpha: float,
    max_rows: int | None,
) -> Report:
    """The funnel, the fit statistics, a table for each kind of term, and the notes."""
    record, listing = results._record, _Listing(max_rows)
    test = "t" if np.isfinite(record.df_test) else "z"
    headers = ["coef", "std err", test, f"P>|{test}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows, is_level = _parameter_rows(results, alpha), results._parametric.is_level
    listing.add(["Linear terms", *headers], [rows[j] for j in np.flatnonzero(~is_level)], "params")
    for kind, title in (("nonlinear", "Nonlinear terms"), ("factor", "Factors")):
        listing.add([title, "edf", "effect (sd)", "rank", "p-value"], _term_rows(results, kind), "terms")
    listing.add(["Factor levels", *headers], [rows[j] for j in np.flatnonzero(is_level)], "params")
    pairs = zip_longest(_settings(results), _statistics(results, fixed, full), fillvalue=("", ""))
    tables = [ReportTable([*left, *right] for left, right in pairs), *listing.tables]
    notes = [*_notes(results, full), *listing.notes]
    return Report(_TITLE, record.study.formula, results._funnel(), tables, notes)


def fit_overview(results: FitAttributes) -> Report:
    """The selected terms alone, for a notebook."""
    listing, table = _Listing(10), results._table
    rows = [
        [
            row.Index,
            row.kind,
            "" if np.isnan(row.coef) else number(row.coef),
            f"{row.edf:.2f}",
            number(row.effect),
        ]
        for row in table[table["kind"] != "zero"].itertuples()
    ]
    listing.add(["Selected terms", "kind", "slope", "edf", "effect (sd)"], rows, "terms")
    return Report(_TITLE, results._record.study.formula, results._funnel(), listing.tables, listing.notes)


def screening_summary(
    study: Study, screening: Screening, threshold: float | None, max_rows: int | None
) -> Report:
    """The cut and the columns kept."""
    kept, listing = screening.kept, _Listing(max_rows)
    ranks = np.arange(1, len(kept) + 1)
    if len(kept) > screening.count:
        ranks = np.argsort(screening.order)[kept] + 1
    rows = [
        [label, f"{rank:,}", number(utility)]
        for label, rank, utility in zip(study.labels[kept], ranks, screening.utility[kept], strict=True)
    ]
    listing.add(["Columns kept", "rank", "utility"], rows, "ranking")
    cut = f"top {screening.count:,}" if threshold is None else f"utility >= {threshold:.4g}"
    facts = [
        ["Dep. Variable:", study.response_name, "Method:", screening.method],
        ["No. Observations:", f"{study.nobs:,}", "Cut:", cut],
    ]
    notes = [*study.notes, *listing.notes]
    if len(kept) > screening.count:
        notes.append(f"Forced in from below the cut: {count(len(kept) - screening.count, 'column')}.")
    funnel = [count(len(study.labels), "column"), f"{len(kept):,} kept"]
    return Report("Screening", study.formula, funnel, [ReportTable(facts), *listing.tables], notes)


def _settings(results: FitAttributes) -> list[tuple[str, str]]:
    record = results._record
    options, tuning = record.model.options, record.model.options.tuning
    penalty = "lasso" if (tuning.penalty, tuning.criterion) == ("adaptive_lasso", "cv") else tuning.penalty
    refitted = tuning.refit and tuning.criterion != "cv"
    settings = [
        ("Dep. Variable:", record.study.response_name),
        ("Family:", options.family),
        ("No. Observations:", f"{results.nobs:,}"),
        ("Df Model:", f"{round(results.df_model, 2):g}"),
        ("Df Residuals:", f"{round(results.df_resid, 2):,.10g}"),
    ]
    if len(record.study.labels):
        settings += [
            ("Screen:", options.screen or "none"),
            ("Penalty:", penalty.replace("_", " ") + (", refit" if refitted else "")),
            ("Tuned by:" if tuning.lambdas is None else "Lambdas:", _tuned_by(results)),
        ]
    return settings


def _tuned_by(results: FitAttributes) -> str:
    tuning = results._record.model.options.tuning
    return tuning.criterion if tuning.lambdas is None else ", ".join(f"{lam:.3g}" for lam in tuning.lambdas)


def _statistics(
    results: FitAttributes, fixed: CrossValidation, full: CrossValidation | None
) -> list[tuple[str, str]]:
    words = results._record.family.labels
    return [
        (f"{words.explained}:", f"{round(results.rsquared, 3) + 0:.3f}"),
        ("Scale:", number(results.scale)),
        ("Log-Likelihood:", number(results.llf, 5)),
        ("AIC:", number(results.aic, 5)),
        ("BIC:", number(results.bic, 5)),
        ("eBIC:", number(results.ebic, 5)),
        (f"LOOCV {words.loss}, terms fixed:", number(fixed.deviance)),
        (f"LOOCV {words.loss}, full:", "see loocv()" if full is None else number(full.deviance)),
    ]


def _parameter_rows(results: FitAttributes, alpha: float) -> list[list[Any]]:
    columns = (
        results.params,
        results.bse,
        results.tvalues,
        results.pvalues,
        *results.conf_int(alpha).T.values,
    )
    return [
        [name, number(coef), number(se, 3), number(t, 3), pvalue(p), number(lower), number(upper)]
        for name, coef, se, t, p, lower, upper in zip(results._parametric.names, *columns, strict=True)
    ]


def _term_rows(results: FitAttributes, kind: str) -> list[list[Any]]:
    table = results._table[results._table["kind"] == kind]
    return [
        [
            row.Index,
            f"{row.edf:.2f}",
            number(row.effect),
            "" if pd.isna(row.rank) else row.rank,
            pvalue(row.pvalue),
        ]
        for row in table.itertuples()
    ]


def _notes(results: FitAttributes, full: CrossValidation | None) -> Iterator[str]:
    record = results._record
    if record.event is not None:
        yield f"The model gives the probability that {record.study.response_name} is {quote(record.event)}."
    if len(record.model.active):
        yield "P-values and bands ignore the selection; split_test() allows for it."
    elif len(record.study.labels):
        yield "No candidate was selected."
    if (record.model.estimate.sizes == 1).any():
        yield "Selected columns are centred: a slope multiplies x less its mean."
    yield from record.findings
    yield from record.study.notes
    if full is not None and full.unconverged:
        yield f"In the full LOOCV, {count(len(full.unconverged), 'fold')} did not converge."
