"""A document as a model. Its parts are checked against one another before any is used."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from plam._typing import FloatArray, IntArray, ResponseArray
from plam.design import Encoded, Encoder
from plam.design.numbering import is_pair
from plam.design.response import ClassLabels
from plam.design.serialisation import from_record
from plam.design.survival import Survival
from plam.design.wide_encoder import WideEncoder
from plam.families import FAMILIES
from plam.families.outcomes import ORIGIN, from_sort_key
from plam.families.supports import Classes, EventTimes, MatchedClasses
from plam.fitting.model import Model
from plam.formula.expressions import Expression, Source
from plam.inference.estimate import Estimate
from plam.inference.grouping import Grouping, Intercepts
from plam.penalised.path import Path
from plam.penalised.penalties import PENALTIES
from plam.posterior.averaging import Average, Slopes
from plam.posterior.scaling import scaling_of
from plam.posterior.signals import Inclusion, Signal
from plam.posterior.summaries import Posterior
from plam.resampling import CrossValidation
from plam.resampling.cross_validation import ranking_scores, score_classes
from plam.results.record import GroupLabels, Record, Study
from plam.results.storage.bases import read_basis
from plam.results.storage.fields import Fields
from plam.screening import METHODS, Screening
from plam.selection.settings import CRITERIA, Options, Tuning
from plam.tables.loci import Loci, Variants
from plam.tables.plain import from_plain
from plam.terms import NO_BASIS, Basis, FactorBasis, Term


class _Shape(NamedTuple):
    """What the parts must agree on: the rows, the candidates, the ordinary columns and variables, and η."""

    n: int
    labels: pd.Index
    q: int
    ordinary: int
    forced: IntArray
    eta: tuple[int, ...]

    def terms(self, fields: Fields, key: str) -> IntArray:
        return fields.terms(key, len(self.labels), self.ordinary)


def from_document(document: dict[str, Any]) -> tuple[Record, list[CrossValidation]]:
    top = Fields(document)
    candidates, rows = top.part("candidates"), top.part("rows")
    response = rows.reals("response", None)
    response = _outcomes(top.part("survival"), response) if top.has("survival") else response
    # A few bytes can state a long range of labels, so their number is first read from an array.
    ranked = (
        top.part("screening").reals("utility", None, finite=False)
        if top.has("screening")
        else top.part("terms").integers("positions", None)
    )
    labels, index = candidates.labels("labels", len(ranked)), rows.labels("index", len(response))
    encoder = Encoder.from_plain(top.value("encoder", dict))
    n, q = len(response), 1 + sum(len(term.names) for term in encoder.ordinary.terms)
    rows.require("index", len(index) == n)
    ordinary = tuple(variable.expression.label for variable in encoder.ordinary.variables)
    support = FAMILIES[top.part("options").choice("family", FAMILIES)].support
    top.require("classes", top.has("classes") == isinstance(support, Classes))
    classes = _classes(top.part("classes"), response) if top.has("classes") else None
    forced = candidates.terms("forced", len(labels), len(ordinary))
    shape = _Shape(n, labels, q, len(ordinary), forced, support.predictor_shape(response))
    model, wide_encoder, spreads = _model(top, shape), None, None
    top.require("posterior", top.has("posterior") == (model.options.tuning.criterion == "posterior"))
    if top.has("posterior"):
        posterior, wide_encoder = _posterior(part := top.part("posterior"), shape)
        held_out = part.reals("held_out", 2, n, *shape.eta, finite=False) if part.has("held_out") else None
        spreads = part.reals("spreads", len(posterior.average.tails)) if part.has("spreads") else None
        model = replace(model, posterior=posterior, held_out=held_out)
    counts = _level_counts(top, encoder, [model.terms[term] for term in model.active])
    values, weights = rows.reals("values", n, len(counts)), rows.reals("weights", n)
    rows.require("weights", (weights > 0).all())
    for codes, count in zip(values.T, counts, strict=True):
        rows.require("values", count is None or np.isin(codes, np.arange(count)).all())
    record = Record(
        Study(
            top.value("formula", str),
            top.value("response_name", str),
            n,
            labels,
            top.items("notes", str),
            ordinary,
            _levels(candidates, len(labels)) if candidates.has("levels") else None,
            _loci(candidates.part("loci")) if candidates.has("loci") else None,
        ),
        top.value("event", str) if top.has("event") else None,
        model,
        encoder,
        Encoded(rows.reals("fixed", n, q), values, rows.reals("offset", n), index, np.ones(n, bool)),
        response,
        weights,
        shape.terms(candidates, "written"),
        shape.forced,
        top.part("terms").flags("is_factor", len(model.positions)),
        top.items("findings", str),
        wide_encoder,
        top.reals("imputed", len(encoder.ordinary.terms) + len(model.terms)) if top.has("imputed") else None,
        _survival(top.part("survival"), response) if top.has("survival") else None,
        spreads,
        _group_labels(top.part("grouping"), n) if top.has("grouping") else None,
        classes,
    )
    top.require("survival", top.has("survival") == isinstance(record.family.support, EventTimes))
    is_matched = record.survival is not None and record.survival.is_matched
    top.require("survival", is_matched == isinstance(record.family.support, MatchedClasses))
    top.require("averaged_loocv", top.has("averaged_loocv") == (top.has("loocv") and top.has("posterior")))
    return record, [_loocv(top.part(key), record) for key in ("loocv", "averaged_loocv") if top.has(key)]


def _classes(fields: Fields, response: FloatArray) -> ClassLabels:
    labels = from_plain(fields.value("labels", dict))
    fields.require("labels", type(labels) is tuple and 2 <= len(set(labels)) == len(labels))
    fields.require("places", len(places := fields.positions("places", len(labels))) == len(labels))
    fields.require("places", np.array_equal(np.unique(response), np.arange(len(labels))))
    return ClassLabels(labels, places)


def _levels(fields: Fields, p: int) -> tuple[tuple[Any, ...], ...]:
    levels = from_plain(fields.value("levels", dict))
    fields.require(
        "levels", type(levels) is tuple and len(levels) <= p and all(type(each) is tuple for each in levels)
    )
    return levels


def _loci(fields: Fields) -> Variants:
    chromosomes, alleles = fields.items("chromosomes", str), fields.items("alleles", str)
    size = len(codes := fields.integers("codes", None, below=len(chromosomes)))
    fields.require("labels", len(labels := fields.labels("labels", size)) == size)
    loci = Loci(chromosomes, codes, fields.reals("positions", size))
    pairs = fields.integers("pairs", size, 2, below=len(alleles))
    return Variants(labels, fields.flags("has_id", size), loci, alleles, pairs)


def _level_counts(fields: Fields, encoder: Encoder, terms: Sequence[Term]) -> list[int | None]:
    """Each variable's number of levels or None, on which its encoder and its basis must agree."""
    counts = [None if variable.levels is None else len(variable.levels) for variable in encoder.candidates]
    bases = (margin for term in terms for margin in term.margins)
    fields.require(
        "encoder", counts == [len(b.contrasts) if isinstance(b, FactorBasis) else None for b in bases]
    )
    return counts


def _model(top: Fields, shape: _Shape) -> Model:
    terms, estimate, (_, labels, q, _, forced, _) = top.part("terms"), top.part("estimate"), shape
    positions = shape.terms(terms, "positions")
    d, p = len(positions), len(labels)
    terms.require("positions", top.has("screening") or d >= p)
    sizes = terms.integers("sizes", d).astype(np.intp)
    # A zero term is never evaluated, so its basis is not stored.
    bases: list[Basis] = [NO_BASIS] * d
    terms.require("bases", len(stored := terms.parts("bases")) == np.count_nonzero(sizes))
    for term, basis in zip(np.flatnonzero(sizes), stored, strict=True):
        bases[term] = read_basis(basis, bool(is_pair(positions[term])), int(sizes[term]))
    copy_of = terms.integers("copy_of", d, least=-1)
    terms.require("copy_of", np.isin(copy_of[copy_of >= 0], positions).all())
    terms.require("is_proxy", sizes[is_proxy := terms.flags("is_proxy", d)].all())
    return Model(
        options=_options(top.part("options"), p),
        screening=_screening(top.part("screening"), p, forced[forced < p]) if top.has("screening") else None,
        terms=tuple(
            map(Term, positions.tolist(), bases, np.isin(positions, forced).tolist(), copy_of.tolist())
        ),
        fixed_transform=estimate.reals("fixed_transform", q, q),
        estimate=_estimate(estimate, sizes, shape, _path(top.part("path"), d) if top.has("path") else None),
        bias=terms.reals("bias", d),
        lack_of_fit_pvalues=terms.reals("stiffness", d, finite=False),
        gap_variances=terms.reals("gap_variances", d),
        grouping=_grouping(top.part("grouping")) if top.has("grouping") else None,
        proxies=frozenset(positions[is_proxy].tolist()),
    )


def _outcomes(fields: Fields, keys: FloatArray) -> ResponseArray:
    y = from_sort_key(keys, fields.integers("starts", len(keys)) if fields.has("starts") else ORIGIN)
    fields.require("starts", (y["start"] < y["stop"]).all())
    return y


def _survival(fields: Fields, response: ResponseArray) -> Survival:
    encoder, times = Encoder.from_plain(fields.value("encoder", dict)), fields.reals("times", None)
    strata, (numbers, ranks) = (
        fields.integers("strata", None, len(encoder.candidates)),
        (response["stratum"], response["stop"]),
    )
    fields.require("strata", ((numbers >= 0) & (numbers < len(strata))).all())
    fields.require("times", (ranks < max(len(times), 1)).all() and (np.diff(times) > 0).all())
    return Survival(times, encoder, strata)


def _grouping(fields: Fields) -> Grouping:
    count, intercepts = fields.value("count", int), None
    if fields.has("intercepts"):
        part = fields.part("intercepts")
        part.require("values", len(values := part.reals("values", None)))
        own = part.reals("modes", count), part.reals("errors", count)
        intercepts = Intercepts(*own, values, part.reals("shares", len(values)))
    return Grouping(count, fields.real("variance"), fields.real("loglike"), intercepts)


def _group_labels(fields: Fields, n: int) -> GroupLabels | None:
    if not fields.has("intercepts"):
        return None
    part, count = fields.part("intercepts"), fields.value("count", int)
    labels, column = (from_plain(part.value(key, dict)) for key in ("labels", "column"))
    part.require("labels", type(labels) is tuple and len(set(labels)) == len(labels) == count)
    part.require("column", type(column) is tuple and len(column) <= 1)
    return GroupLabels(labels, part.integers("codes", n, below=count), Source(*column) if column else None)


def _lambdas(fields: Fields) -> tuple[float, float]:
    first, second = fields.reals("lambdas", 2).tolist()
    return first, second


def _options(fields: Fields, p: int) -> Options:
    return Options(
        family=fields.choice("family", FAMILIES),
        screen=fields.choice("screen", METHODS) if fields.has("screen") else None,
        keep=fields.value("keep", int) if fields.has("keep") else None,
        threshold=fields.real("threshold") if fields.has("threshold") else None,
        tuning=Tuning(
            penalty=fields.choice("penalty", PENALTIES),
            detect_linear=fields.value("detect_linear", bool),
            criterion=fields.choice("criterion", CRITERIA),
            refit=fields.value("refit", bool),
            lambdas=_lambdas(fields) if fields.has("lambdas") else None,
            size=fields.value("size", int) if fields.has("size") else None,
        ),
        random_state=fields.value("random_state", int),
        interactions=fields.value("interactions", bool),
        prior_weights=fields.reals("prior_weights", p) if fields.has("prior_weights") else None,
        background=fields.value("background", bool),
        coverage=fields.real("coverage"),
    )


def _screening(fields: Fields, p: int, forced: IntArray) -> Screening:
    fields.require("count", 0 <= fields.value("count", int) <= p)
    return Screening(
        method=fields.choice("method", METHODS),
        utility=fields.reals("utility", p, finite=False),
        leaders=fields.positions("leaders", p),
        count=fields.value("count", int),
        forced=forced,
        found_sizes=fields.integers("found_sizes", None),
    )


def _estimate(fields: Fields, sizes: IntArray, shape: _Shape, path: Path | None) -> Estimate:
    n, m = shape.n, shape.q + int(sizes.sum())
    flat = m * math.prod(shape.eta)
    return Estimate(
        sizes=sizes,
        coef=fields.reals("coef", m, *shape.eta),
        covariance=fields.reals("covariance", flat, flat, finite=False),
        edf=fields.reals("edf", m),
        df=fields.reals("df", m) if fields.has("df") else None,
        scale=fields.real("scale"),
        pearson=fields.real("pearson"),
        eta=fields.reals("eta", n, *shape.eta),
        leverage=fields.reals("leverage", n),
        held_out_eta=fields.reals("held_out_eta", n, *shape.eta, finite=False),
        lambdas=_lambdas(fields),
        converged=fields.value("converged", bool),
        separated=fields.value("separated", bool),
        overdispersed=fields.value("overdispersed", bool),
        path=path,
    )


def _path(fields: Fields, d: int) -> Path:
    scores = fields.reals("scores", None, None, finite=False)
    row, column = fields.integers("best", 2).tolist()
    fields.require(
        "best", row < len(scores) and column < scores.shape[1] and np.isfinite(scores[row, column])
    )
    return Path(
        criterion=fields.choice("criterion", (*CRITERIA, "projection")),
        lambda1=fields.reals("lambda1", *scores.shape),
        lambda2=fields.reals("lambda2", *scores.shape),
        scores=scores,
        sizes=fields.integers("sizes", *scores.shape, d),
        best=(row, column),
    )


def _posterior(fields: Fields, shape: _Shape) -> tuple[Posterior, WideEncoder]:
    n, positions, signals = shape.n, shape.terms(fields, "positions"), []
    for signal in fields.parts("signals"):
        signal.require("members", len(members := shape.terms(signal, "members")))
        signals.append(Signal(members, signal.real("probability"), signal.real("nonlinear")))
    average, encoder = _average(fields.part("average"), shape)
    posterior = Posterior(
        inclusion=Inclusion(
            positions, *(fields.reals(key, len(positions)) for key in ("linear", "nonlinear"))
        ),
        signals=tuple(signals),
        average=average,
        fitted=fields.reals("fitted", n, *shape.eta),
        fitted_variance=fields.reals("fitted_variance", n, *shape.eta, *shape.eta),
        background_probability=fields.real("background_probability"),
        diffuse_share=fields.real("diffuse_share"),
        sweeps=fields.value("sweeps", int),
        error=fields.real("error"),
    )
    return posterior, encoder


def _average(fields: Fields, shape: _Shape) -> tuple[Average, WideEncoder]:
    fixed, positions, labels = (
        fields.reals("fixed", shape.q, *shape.eta, None),
        fields.terms("positions", len(shape.labels), shape.ordinary, repeats=True),
        shape.labels,
    )
    fields.require("bases", len(stored := fields.parts("bases")) == len(positions))
    bases = list(map(read_basis, stored, is_pair(positions).tolist()))
    terms = tuple(map(Term, positions.tolist(), bases, np.isin(positions, shape.forced).tolist()))
    encoder, scaling = Encoder.from_plain(fields.value("encoder", dict)), fields.reals("columns", None, 5)
    _level_counts(fields, encoder, terms)
    width, draws = len(scaling), fixed.shape[-1] - 1
    fields.require("columns", width <= len(labels))
    fields.require("places", fields.has("places") == (encoder.layout is not None))
    average = Average(
        fixed=fixed,
        terms=terms,
        coef=fields.reals("coef", sum(basis.size for basis in bases), *shape.eta, 1 + draws),
        tails=fields.reals("tails", len(encoder.candidates), *shape.eta, 1 + draws),
        slopes=Slopes(
            scaling_of(scaling),
            fields.reals("slopes", width, *shape.eta),
            fields.halves("deviations", width, *shape.eta, draws),
            fields.real("unit"),
        ),
        unseen=fields.real("unseen"),
        noise=fields.real("noise"),
        is_probit=fields.value("is_probit", bool),
    )
    places = None if encoder.layout is None else fields.integers("places", width, below=encoder.layout.width)
    fills = fields.reals("fills", width, finite=False) if fields.has("fills") else None
    through = from_record(fields.value("through", dict)) if fields.has("through") else None
    fields.require("through", isinstance(through, Expression | None))
    return average, WideEncoder(
        encoder, labels[:width], places, fills, through, fields.flags("covered", width)
    )


def _loocv(fields: Fields, record: Record) -> CrossValidation:
    unconverged = tuple(fields.labels("unconverged", n := record.study.nobs))
    if (classes := record.classes) is not None:
        fields.require("predictions", ((p := fields.reals("predictions", n, len(classes.labels))) > 0).all())
        observed = record.response, record.weights, record.rows.index
        return score_classes(*observed, classes, np.log(p), None, unconverged)
    predictions = fields.reals("predictions", n, finite=False)
    return CrossValidation(
        mse=fields.real("mse"),
        relative_error=fields.real("relative_error"),
        deviance=fields.real("deviance"),
        predictions=pd.Series(predictions, record.rows.index),
        unconverged=unconverged,
        **ranking_scores(record.family, record.response, predictions, record.weights),
    )
