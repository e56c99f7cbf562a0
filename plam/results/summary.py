"""What the summaries say."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from plam.design.numbering import is_pair
from plam.fitting.options import whole_number
from plam.posterior.signals import LIKELY
from plam.results.attributes import FitAttributes
from plam.results.class_summary import class_notes, class_tables, parameter_names, proxy_class
from plam.results.fitted_terms import THRESHOLD, FittedTerm
from plam.results.held_out_lead import held_out_lead
from plam.results.ratios import ratio_rows
from plam.results.record import Study
from plam.results.report import Report, ReportTable, ReportText
from plam.results.resampled import ResamplingMethods
from plam.results.text import WIDTH, number, probability, pvalue, shorten, some_of
from plam.runtime.wording import count, quote
from plam.screening import Screening
from plam.terms import CyclicBasis

_TITLE = "Partially Linear Additive Model"
_EVIDENCE = ("P(signal)", "P(curve)", "stand-ins")
_TABLES = {"nonlinear": "Nonlinear terms", "factor": "Factors", "interaction": "Interactions"}
# Of the signals that the short model does not have as findings.
_MOST_OTHERS = 5
_PROXIES = "A proxy is in the short model only to predict. Other columns might do as well."
_FORMS = {
    "linear": "rising",
    "falling": "falling",
    "nonlinear": "curved",
    "factor": "factors",
    "interaction": "pairs",
}


class _Listing:
    """Tables of limited length, and a note for each that was cut."""

    def __init__(self, max_rows: int | None) -> None:
        self._most = None if max_rows is None else whole_number("max_rows", max_rows, 1)
        self.tables: list[ReportTable] = []
        self.notes: list[str] = []

    def add(self, headers: Sequence[str], rows: Sequence[Sequence[Any]], source: str) -> None:
        remarks = headers[-1] == _EVIDENCE[-1]
        if remarks and not any(row[-1] for row in rows):
            headers, rows, remarks = headers[:-1], [row[:-1] for row in rows], False
        if rows:
            self.tables.append(ReportTable(rows[: self._most], headers, remarks))
        self._note_cut(headers[0], len(rows), source)

    def add_text(self, title: str, sentence: str, lines: Sequence[str]) -> None:
        self.tables += [ReportText(title, sentence, lines[: self._most])] if lines else []
        self._note_cut(title, len(lines), "terms")

    def add_proxies(self, proxies: Sequence[FittedTerm]) -> None:
        """By the way in which each acts, largest first. Figures would invite interpretation."""
        groups: dict[str, list[str]] = {}
        for term in proxies[: self._most]:
            form = "falling" if term.slope < 0 and term.kind == "linear" else term.kind
            groups.setdefault(proxy_class(term) or _FORMS[form], []).append(shorten(term.label, 40))
        lines = [f"{form}: {', '.join(labels)}" for form, labels in groups.items()]
        self.tables += [ReportText("Proxies, not findings", _PROXIES, lines)] if proxies else []
        self._note_cut("Proxies", len(proxies), "terms")

    def _note_cut(self, title: str, rows: int, source: str) -> None:
        if self._most is not None and rows > self._most:
            self.notes.append(
                f"{title}: {self._most:,} of {rows:,} are shown. See {source}, or summary(max_rows=None)."
            )


def fit_summary(results: ResamplingMethods, alpha: float, max_rows: int | None) -> Report:
    """The funnel, the held-out error, the fit statistics, a table for each kind of term, and the notes."""
    record, listing = results._record, _Listing(max_rows)
    if record.model.posterior is None or not len(record.study.labels):
        _add_tested_terms(listing, results, alpha)
    else:
        _add_weighed_terms(listing, results, alpha)
    for title, sentence, lines in class_tables(results):
        listing.add_text(title, sentence, lines)
    rows = compress(_parameter_rows(results, alpha), results._parametric.positions == THRESHOLD)
    headers = _coefficient_headers(results, alpha)
    listing.add(["Thresholds", *headers[:2], *headers[4:]], [[*row[:3], *row[5:]] for row in rows], "params")
    if ratio := record.family.labels.ratio:
        headers = [f"{ratio}s", "ratio", *_coefficient_headers(results, alpha)[4:]]
        listing.add(headers, ratio_rows(results, alpha), "params")
    listing.add_proxies([term for term in results._terms if term.is_proxy])
    pairs = zip_longest(_settings(results), _statistics(results), fillvalue=("", ""))
    tables = [ReportTable([*left, *right] for left, right in pairs), *listing.tables]
    notes = [*_notes(results), *listing.notes]
    return Report(_TITLE, record.study.formula, results._funnel(), tables, notes, held_out_lead(results))


def _coefficient_headers(results: FitAttributes, alpha: float) -> list[str]:
    test = "t" if np.isfinite(results._record.df_test) else "z"
    return ["coef", "std err", test, f"P>|{test}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _add_tested_terms(listing: _Listing, results: FitAttributes, alpha: float) -> None:
    """The terms with their p-values."""
    headers = _coefficient_headers(results, alpha)
    rows, is_level = _parameter_rows(results, alpha), results._parametric.is_level
    lines = compress(rows, ~is_level & (results._parametric.positions != THRESHOLD))
    listing.add(["Linear terms", *headers], list(lines), "params")
    for kind, title in _TABLES.items():
        listing.add([title, "edf", "effect (sd)", "rank", "p-value"], _term_rows(results, kind), "terms")
    listing.add(["Factor levels", *headers], [rows[j] for j in np.flatnonzero(is_level)], "params")


def _add_weighed_terms(listing: _Listing, results: FitAttributes, alpha: float) -> None:
    """The selected terms with their signals. Only a term that nothing selected keeps its p-value."""
    record, parametric = results._record, results._parametric
    signals, labels = record.posterior("summary()").signals, record.study.labels_at
    chosen = {
        term.position: term for term in results._terms if term.position is not None and not term.is_proxy
    }
    by_member = {member: signal for signal in signals for member in signal.members.tolist()}

    def evidence(position: int) -> list[str]:
        signal = by_member[position]
        others = labels(signal.members[signal.members != position])
        return [probability(signal.probability), probability(signal.nonlinear), some_of(others, WIDTH - 15)]

    headers, rows = _coefficient_headers(results, alpha), _parameter_rows(results, alpha)
    ordinary = [row for row, position in zip(rows, parametric.positions, strict=True) if position == -1]
    lines = [
        [*row[:3], *row[5:], *evidence(position)]
        for row, position, is_level in zip(
            rows, parametric.positions.tolist(), parametric.is_level, strict=True
        )
        if position in chosen and not is_level and not is_pair(position) and not record.shape
    ]
    is_bare = record.has_intercept and len(record.model.fixed_transform) == 1
    is_bare &= bool(lines or record.model.proxies or (chosen and record.shape))
    if is_bare and lines:
        lines.insert(0, [*ordinary[0][:3], *ordinary[0][5:], "", "", ""])
    listing.add(["Ordinary terms", *headers], [] if is_bare else ordinary, "params")
    factors = [
        [term.label, f"{term.edf:.2f}", number(term.effect), pvalue(term.pvalue)]
        for term in results._terms
        if term.position is None and (term.kind == "factor" or record.shape) and term.coef.size > 1
    ]
    listing.add(
        ["Ordinary terms, jointly" if record.shape else "Ordinary factors", "edf", "effect (sd)", "p-value"],
        factors,
        "terms",
    )
    listing.add(["Linear terms", *headers[:2], *headers[4:], *_EVIDENCE], lines, "params")
    for kind, title in (({"linear": "Linear terms"} if record.shape else {}) | _TABLES).items():
        sizes = [
            [_described(term), f"{term.edf:.2f}", number(term.effect), *evidence(position)]
            for position, term in chosen.items()
            if term.kind == kind
        ]
        shown = [0, 1, 2, 3, 4, 5] if kind != "factor" else [0, 1, 2, 3, 5]
        titles, *sizes = (
            [row[j] for j in shown] for row in ([title, "edf", "effect (sd)", *_EVIDENCE], *sizes)
        )
        listing.add(titles, sizes, "terms")
    levels = np.flatnonzero(parametric.is_level & np.isin(parametric.positions, list(chosen)))
    listing.add(
        ["Factor levels", *headers[:2], *headers[4:]],
        [[*rows[j][:3], *rows[j][5:]] for j in levels],
        "params",
    )
    others = [
        int(signal.members[0]) for signal in signals if chosen.keys().isdisjoint(signal.members.tolist())
    ]
    listing.add(
        ["Less certain signals", *_EVIDENCE],
        [[labels([j])[0], *evidence(j)] for j in others[:_MOST_OTHERS]],
        "signals",
    )


def _described(term: FittedTerm) -> Any:
    """The label, with the term's form where its table does not say it."""
    if term.kind == "interaction":
        form = (
            "product"
            if len(term.coef) == 1
            else "by level"
            if term.discrete_member is not None
            else "surface"
        )
    elif isinstance(term.basis, CyclicBasis):
        form = f"period {term.basis.period:g}"
    elif term.is_trend:
        form = "trend"
    else:
        return term.label
    return f"{term.label} ({form})"


def fit_overview(results: FitAttributes) -> Report:
    """The selected terms alone, for a notebook."""
    listing, posterior = _Listing(10), results._record.model.posterior
    signals = () if posterior is None else posterior.signals
    chances = {
        member: probability(signal.probability) for signal in signals for member in signal.members.tolist()
    }
    rows = [
        [
            term.label,
            f"proxy, {term.kind}" if term.is_proxy else term.kind,
            "" if np.isnan(term.slope) else number(term.slope),
            f"{term.edf:.2f}",
            number(term.effect),
            *(["" if term.is_proxy else chances.get(term.position, "")] if signals else []),
        ]
        for term in results._terms
    ]
    headers = ["Selected terms", "kind", "slope", "edf", "effect (sd)", *_EVIDENCE[: bool(signals)]]
    listing.add(headers, rows, "terms")
    notes = [_PROXIES] * bool(results._record.model.proxies)
    return Report(
        _TITLE, results._record.study.formula, results._funnel(), listing.tables, notes + listing.notes
    )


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
    if record.survival is not None:
        strata = len(record.survival.strata)
        settings.insert(3, ("No. Events:", f"{np.count_nonzero(record.response['event']):,}"))
        settings[4:4] = [("No. Strata:", f"{strata:,}")] if strata > 1 else []
    if (grouping := record.model.grouping) is not None:
        settings.insert(3, ("No. Groups:", f"{grouping.count:,}"))
        settings += [("Group Var:", number(grouping.variance))] if grouping.variance > 0 else []
    if len(record.study.labels) and record.model.posterior is None:
        settings += [
            ("Screen:", options.screen or "none"),
            ("Penalty:", penalty.replace("_", " ") + (", refit" if refitted else "")),
            ("Tuned by:" if tuning.lambdas is None else "Lambdas:", _tuned_by(results)),
        ]
    return settings


def _tuned_by(results: FitAttributes) -> str:
    tuning = results._record.model.options.tuning
    return tuning.criterion if tuning.lambdas is None else ", ".join(f"{lam:.3g}" for lam in tuning.lambdas)


def _statistics(results: FitAttributes) -> list[tuple[str, str]]:
    """Of the training rows. A projection maximises no likelihood, so it is given none."""
    record = results._record
    if record.survival is None:
        figures = [
            (f"{record.family.labels.explained}, in sample:", f"{round(results.rsquared, 3) + 0:.3f}"),
            ("Scale:", number(results.scale))
            if record.classes is None
            else ("No. Classes:", str(len(record.classes.labels))),
        ]
    else:
        concordance = record.family.concordance(record.response, record.model.estimate.eta, record.weights)
        figures = [("Concordance, in sample:", f"{concordance:.3f}")]
    if record.model.proxies:
        return figures
    likelihoods = {
        "Log-Likelihood:": results.llf,
        "AIC:": results.aic,
        "BIC:": results.bic,
        "eBIC:": results.ebic,
    }
    return [
        *figures,
        *((name, number(value, 5)) for name, value in likelihoods.items() if not np.isnan(value)),
    ]


def _parameter_rows(results: FitAttributes, alpha: float) -> list[list[Any]]:
    columns = *results._tests.to_numpy().T, *results.conf_int(alpha).to_numpy().T
    return [
        [name, number(coef), number(se, 3), number(t, 3), pvalue(p), number(lower), number(upper)]
        for name, coef, se, t, p, lower, upper in zip(parameter_names(results), *columns, strict=True)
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


def _notes(results: ResamplingMethods) -> Iterator[str]:
    record, full = results._record, results._loocv
    if record.survival is not None and record.survival.is_matched:
        yield f"The model gives the relative odds that {record.study.response_name} is {quote(record.event)}."
    elif record.event is not None:
        yield f"The model gives the probability that {record.study.response_name} is {quote(record.event)}."
    yield from class_notes(record)
    if record.model.proxies and len(record.model.proxies) == len(record.model.active):
        yield f"No column, nor any set of stand-ins, is needed with probability {LIKELY}. See plot_effects()."
    elif len(record.model.active) and record.model.posterior is not None:
        yield (
            f"P(signal) is the probability that a term or a stand-in acts; from {LIKELY} it is a finding. "
            "P(curve) is that it acts as a curve. Intervals ignore the selection; split_test() allows for "
            "it."
        )
    elif len(record.model.active):
        yield "P-values and bands ignore the selection; split_test() allows for it."
    elif len(record.study.labels):
        yield "No candidate was selected."
    if not record.shape and any(
        term.kind == "linear" and term.position is not None and not term.is_proxy for term in results._terms
    ):
        yield "Selected columns are centred: a slope multiplies x less its mean."
    if record.model.grouping is not None and np.isnan(record.model.grouping.variance):
        yield "The response is the same throughout each group, so the model is fitted to the groups' means."
    if record.imputed is not None:
        shares = results._table["imputed"].iloc[: len(results._terms)]
        if len(shares := shares[shares > 0].sort_values(ascending=False)):
            filled = [f"{shorten(label, 30)} {max(share, 0.01):.0%}" for label, share in shares.items()]
            yield f"Imputed share of the terms in use: {some_of(filled, 3 * WIDTH)}."
    yield from record.findings
    yield from record.study.notes
    if full and full[0].unconverged:
        yield f"In the full LOOCV, {count(len(full[0].unconverged), 'fold')} did not converge."
