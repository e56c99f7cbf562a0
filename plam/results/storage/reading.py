"""A document as a model. Its parts are checked against one another before any is used."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import IntArray
from plam.design import Encoded, Encoder
from plam.design.wide_encoder import WideEncoder
from plam.families import FAMILIES
from plam.fitting.model import Model
from plam.inference.estimate import Estimate
from plam.inference.mixed_model import Grouping
from plam.penalised.path import Path
from plam.penalised.penalties import PENALTIES
from plam.posterior.averaging import Average, Slopes
from plam.posterior.signals import Inclusion, Signal
from plam.posterior.summaries import Posterior
from plam.resampling import CrossValidation
from plam.results.record import Record, Study
from plam.results.storage.fields import Fields
from plam.screening import METHODS, Screening
from plam.selection.settings import CRITERIA, Options, Tuning
from plam.terms import NO_BASIS, Basis, FactorBasis, LineBasis, SplineBasis, Term


def from_document(document: dict[str, Any]) -> tuple[Record, list[CrossValidation]]:
    top = Fields(document)
    candidates, rows = top.part("candidates"), top.part("rows")
    labels, index = candidates.labels("labels"), rows.labels("index")
    encoder = Encoder.from_plain(top.value("encoder", dict))
    n, p = len(index), len(labels)
    q = 1 + sum(len(term.names) for term in encoder.ordinary.describe())
    forced = candidates.positions("forced", p)
    model, wide_encoder = _model(top, n, p, q, forced), None
    top.require("posterior", top.has("posterior") == (model.options.tuning.criterion == "posterior"))
    if top.has("posterior"):
        posterior, wide_encoder = _posterior(top.part("posterior"), n, q, labels, forced)
        model = replace(model, posterior=posterior)
    bases = [model.terms[term].basis for term in model.active]
    counts = _level_counts(top, encoder, bases)
    values, weights = rows.reals("values", n, len(bases)), rows.reals("weights", n)
    rows.require("weights", (weights > 0).all())
    for codes, count in zip(values.T, counts, strict=True):
        rows.require("values", count is None or np.isin(codes, np.arange(count)).all())
    record = Record(
        Study(top.value("formula", str), top.value("response_name", str), n, labels, top.items("notes", str)),
        top.value("event", str) if top.has("event") else None,
        model,
        encoder,
        Encoded(rows.reals("fixed", n, q), values, rows.reals("offset", n), index, np.ones(n, bool)),
        rows.reals("response", n),
        weights,
        candidates.positions("written", p),
        forced,
        top.part("terms").flags("is_factor", len(model.positions)),
        top.items("findings", str),
        wide_encoder,
        top.reals("imputed", len(encoder.ordinary.terms) + len(model.terms)) if top.has("imputed") else None,
    )
    top.require("averaged_loocv", top.has("averaged_loocv") == (top.has("loocv") and top.has("posterior")))
    return record, [_loocv(top.part(key), index) for key in ("loocv", "averaged_loocv") if top.has(key)]


def _level_counts(fields: Fields, encoder: Encoder, bases: list[Basis]) -> list[int | None]:
    """Each term's number of levels or None, on which its encoder and its basis must agree."""
    counts = [None if variable.levels is None else len(variable.levels) for variable in encoder.candidates]
    fields.require(
        "encoder", counts == [len(b.contrasts) if isinstance(b, FactorBasis) else None for b in bases]
    )
    return counts


def _model(top: Fields, n: int, p: int, q: int, forced: IntArray) -> Model:
    terms, estimate = top.part("terms"), top.part("estimate")
    positions = terms.positions("positions", p)
    d = len(positions)
    terms.require("positions", top.has("screening") or d == p)
    sizes = terms.integers("sizes", d).astype(np.intp)
    # A zero term is never evaluated, so its basis is not stored.
    bases: list[Basis] = [NO_BASIS] * d
    stored = terms.items("bases", dict)
    terms.require("bases", len(stored) == np.count_nonzero(sizes))
    for term, basis in zip(np.flatnonzero(sizes), stored, strict=True):
        bases[term] = _basis(Fields(basis, "terms.terms."), int(sizes[term]))
    copy_of = terms.integers("copy_of", d, least=-1, below=p)
    return Model(
        options=_options(top.part("options")),
        screening=_screening(top.part("screening"), p, forced) if top.has("screening") else None,
        terms=tuple(
            map(Term, positions.tolist(), bases, np.isin(positions, forced).tolist(), copy_of.tolist())
        ),
        fixed_transform=estimate.reals("fixed_transform", q, q),
        estimate=_estimate(estimate, sizes, n, q, _path(top.part("path"), d) if top.has("path") else None),
        bias=terms.reals("bias", d),
        grouping=_grouping(top.part("grouping")) if top.has("grouping") else None,
        lack_of_fit_pvalues=terms.reals("stiffness", d, finite=False),
    )


def _grouping(fields: Fields) -> Grouping:
    return Grouping(fields.value("count", int), fields.real("variance"), fields.real("loglike"))


def _lambdas(fields: Fields) -> tuple[float, float]:
    first, second = fields.reals("lambdas", 2).tolist()
    return first, second


def _options(fields: Fields) -> Options:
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
        ),
        random_state=fields.value("random_state", int),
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


def _basis(fields: Fields, size: int | None) -> Basis:
    """The basis of a term that uses `size` of its coordinates, or else all."""
    if fields.choice("kind", ("factor", "spline")) == "factor":
        return FactorBasis(fields.reals("contrasts", None, size))
    knots, coefficients = fields.reals("knots", None), fields.reals("coefficients", None, None)
    count, width = coefficients.shape
    degree = len(knots) - count - 1
    # scipy evaluates the spline without checking it.
    fields.require("knots", 1 <= degree <= min(3, count - 1) and (np.diff(knots) >= 0).all())
    fields.require("knots", (knots[degree], knots[count]) == (0, 1))
    fields.require("coefficients", (size or 1) <= width)
    lower, upper, centre, scale = map(fields.real, ("lower", "upper", "tail_centre", "tail_scale"))
    fields.require("lower", np.isfinite([lower, upper, centre, scale]).all() and lower < upper)
    slopes, roughness = fields.reals("slopes", width), fields.reals("roughness", width)
    if width == 1:
        return LineBasis(lower, upper, float(coefficients[0, 0]), float(slopes[0]))
    inner = tuple(fields.reals("inner", 2).tolist()) if fields.has("inner") else None
    fields.require("inner", inner is None or lower <= inner[0] < inner[1] <= upper)
    return SplineBasis(
        lower,
        upper,
        knots,
        coefficients,
        slopes,
        roughness,
        centre,
        scale,
        inner,
        tuple(fields.flags("level", 2).tolist()),
    )


def _estimate(fields: Fields, sizes: IntArray, n: int, q: int, path: Path | None) -> Estimate:
    m = q + int(sizes.sum())
    return Estimate(
        sizes=sizes,
        coef=fields.reals("coef", m),
        covariance=fields.reals("covariance", m, m, finite=False),
        edf=fields.reals("edf", m),
        scale=fields.real("scale"),
        pearson=fields.real("pearson"),
        eta=fields.reals("eta", n),
        leverage=fields.reals("leverage", n),
        held_out_eta=fields.reals("held_out_eta", n, finite=False),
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
        criterion=fields.choice("criterion", CRITERIA),
        lambda1=fields.reals("lambda1", *scores.shape),
        lambda2=fields.reals("lambda2", *scores.shape),
        scores=scores,
        sizes=fields.integers("sizes", *scores.shape, d),
        best=(row, column),
    )


def _posterior(
    fields: Fields, n: int, q: int, labels: pd.Index, forced: IntArray
) -> tuple[Posterior, WideEncoder]:
    p, positions = len(labels), fields.positions("positions", len(labels))
    signals = []
    for signal in (Fields(node, "posterior.signals.") for node in fields.items("signals", dict)):
        signal.require("members", len(members := signal.positions("members", p)))
        signals.append(Signal(members, signal.real("probability"), signal.real("nonlinear")))
    average, encoder = _average(fields.part("average"), q, labels, forced)
    posterior = Posterior(
        inclusion=Inclusion(
            positions, *(fields.reals(key, len(positions)) for key in ("linear", "nonlinear"))
        ),
        signals=tuple(signals),
        average=average,
        fitted=fields.reals("fitted", n),
        fitted_variance=fields.reals("fitted_variance", n),
        background_probability=fields.real("background_probability"),
        diffuse_share=fields.real("diffuse_share"),
        sweeps=fields.value("sweeps", int),
        error=fields.real("error"),
    )
    return posterior, encoder


def _average(fields: Fields, q: int, labels: pd.Index, forced: IntArray) -> tuple[Average, WideEncoder]:
    fixed, positions = fields.reals("fixed", q, None), fields.positions("positions", len(labels))
    bases = [_basis(Fields(node, "posterior.average.bases."), None) for node in fields.items("bases", dict)]
    fields.require("bases", len(bases) == len(positions))
    encoder, facts = Encoder.from_plain(fields.value("encoder", dict)), fields.reals("columns", None, 5)
    _level_counts(fields, encoder, bases)
    width, draws = len(facts), fixed.shape[1] - 1
    fields.require("columns", width <= len(labels))
    fields.require("places", fields.has("places") == (encoder.layout is not None))
    average = Average(
        fixed=fixed,
        terms=tuple(map(Term, positions.tolist(), bases, np.isin(positions, forced).tolist())),
        coef=fields.reals("coef", sum(basis.size for basis in bases), 1 + draws),
        tails=fields.reals("tails", len(bases), 1 + draws),
        slopes=Slopes(
            facts,
            fields.reals("slopes", width),
            fields.halves("deviations", width, draws),
            fields.real("unit"),
        ),
        unseen=fields.real("unseen"),
        noise=fields.real("noise"),
        is_probit=fields.value("is_probit", bool),
    )
    places = None if encoder.layout is None else fields.integers("places", width, below=encoder.layout.width)
    fills = fields.reals("fills", width, finite=False) if fields.has("fills") else None
    return average, WideEncoder(encoder, labels[:width], places, fills)


def _loocv(fields: Fields, index: pd.Index) -> CrossValidation:
    return CrossValidation(
        mse=fields.real("mse"),
        relative_error=fields.real("relative_error"),
        deviance=fields.real("deviance"),
        predictions=pd.Series(fields.reals("predictions", len(index), finite=False), index),
        unconverged=tuple(fields.labels("unconverged")),
    )
