"""A model as a document. Every name here is a promise: see docs/storage.md before changing one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from plam._typing import ResponseArray
from plam.design.response import ClassLabels
from plam.design.serialisation import to_record
from plam.design.survival import Survival
from plam.families.outcomes import has_starts, sort_key
from plam.fitting.model import Model
from plam.inference.estimate import Estimate
from plam.inference.grouping import Grouping
from plam.penalised.path import Path
from plam.posterior.scaling import as_table
from plam.posterior.summaries import Posterior
from plam.resampling import CrossValidation
from plam.results.record import GroupLabels, Record
from plam.results.storage.bases import basis_document
from plam.screening import Screening
from plam.selection.settings import Options
from plam.tables.loci import Variants
from plam.tables.plain import labels_to_plain, to_plain

Document = dict[str, Any]


def to_document(record: Record, loocv: Sequence[CrossValidation]) -> Document:
    study, model, rows = record.study, record.model, record.rows
    return {
        "formula": study.formula,
        "response_name": study.response_name,
        "event": record.event,
        "classes": None if record.classes is None else _classes(record.classes),
        "notes": list(study.notes),
        "findings": list(record.findings),
        "options": _options(model.options),
        "candidates": {
            "labels": labels_to_plain(study.labels),
            "written": record.written,
            "forced": record.forced,
            "levels": None if study.levels is None else to_plain(study.levels),
            "loci": None if study.variants is None else _loci(study.variants),
        },
        "screening": None if model.screening is None else _screening(model.screening),
        "terms": _terms(model) | {"is_factor": record.is_factor},
        "estimate": _estimate(model.estimate) | {"fixed_transform": model.fixed_transform},
        "path": None if model.estimate.path is None else _path(model.estimate.path),
        "rows": {
            "index": labels_to_plain(rows.index),
            "response": sort_key(record.response),
            "weights": record.weights,
            "offset": rows.offset,
            "fixed": rows.fixed,
            "values": rows.values,
        },
        "encoder": record.encoder.to_plain(),
        "loocv": _loocv(loocv[0]) if loocv else None,
        "grouping": None if model.grouping is None else _grouping(model.grouping, record.groups),
        "imputed": record.imputed,
        "survival": None if record.survival is None else _survival(record.survival, record.response),
        "averaged_loocv": _loocv(loocv[1]) if loocv[1:] else None,
        "posterior": None if model.posterior is None else _posterior(model.posterior, record),
    }


def _real(value: float) -> float | str:
    """JSON has no NaN and no infinity."""
    return float(value) if math.isfinite(value) else str(float(value))


def _options(options: Options) -> Document:
    tuning = options.tuning
    return {
        "family": options.family,
        "screen": options.screen,
        "keep": options.keep,
        "threshold": options.threshold,
        "penalty": tuning.penalty,
        "detect_linear": tuning.detect_linear,
        "criterion": tuning.criterion,
        "refit": tuning.refit,
        "lambdas": None if tuning.lambdas is None else np.array(tuning.lambdas, float),
        "size": tuning.size,
        "random_state": options.random_state,
        "interactions": options.interactions,
        "prior_weights": options.prior_weights,
        "background": options.background,
        "coverage": options.coverage,
    }


def _screening(screening: Screening) -> Document:
    return {
        "method": screening.method,
        "utility": screening.utility,
        "leaders": screening.leaders,
        "count": int(screening.count),
        "found_sizes": screening.found_sizes,
    }


def _terms(model: Model) -> Document:
    return {
        "positions": model.positions,
        "sizes": model.estimate.sizes,
        "copy_of": np.array([term.copy_of for term in model.terms], dtype=np.intp),
        "is_proxy": np.isin(model.positions, list(model.proxies)),
        "bias": model.bias,
        "stiffness": model.lack_of_fit_pvalues,
        "gap_variances": model.gap_variances,
        "bases": [basis_document(model.terms[term].basis) for term in model.active],
    }


def _estimate(estimate: Estimate) -> Document:
    return {
        "coef": estimate.coef,
        "covariance": estimate.covariance,
        "edf": estimate.edf,
        "df": estimate.df,
        "scale": _real(estimate.scale),
        "pearson": _real(estimate.pearson),
        "eta": estimate.eta,
        "leverage": estimate.leverage,
        "held_out_eta": estimate.held_out_eta,
        "lambdas": np.array(estimate.lambdas, float),
        "converged": bool(estimate.converged),
        "separated": bool(estimate.separated),
        "overdispersed": bool(estimate.overdispersed),
    }


def _path(path: Path) -> Document:
    return {
        "criterion": path.criterion,
        "lambda1": path.lambda1,
        "lambda2": path.lambda2,
        "scores": path.scores,
        "sizes": path.sizes,
        "best": np.array(path.best),
    }


def _loci(variants: Variants) -> Document:
    return {
        "labels": labels_to_plain(variants.labels),
        "has_id": variants.has_id,
        "chromosomes": list(variants.loci.chromosomes),
        "codes": variants.loci.codes,
        "positions": variants.loci.positions,
        "alleles": list(variants.alleles),
        "pairs": variants.pairs,
    }


def _survival(survival: Survival, y: ResponseArray) -> Document:
    return {
        "times": survival.times,
        "starts": y["start"].copy() if has_starts(y) else None,
        "encoder": survival.encoder.to_plain(),
        "strata": survival.strata,
    }


def _classes(classes: ClassLabels) -> Document:
    return {"labels": to_plain(classes.labels), "places": classes.places}


def _grouping(grouping: Grouping, groups: GroupLabels | None) -> Document:
    intercepts = None
    if groups is not None:
        column = () if groups.column is None else (groups.column.label,)
        labels = {"labels": to_plain(groups.labels), "codes": groups.codes, "column": to_plain(column)}
        intercepts = vars(grouping.intercepts) | labels
    return {
        "count": grouping.count,
        "variance": _real(grouping.variance),
        "loglike": _real(grouping.loglike),
        "intercepts": intercepts,
    }


def _posterior(posterior: Posterior, record: Record) -> Document:
    found, average, encoder = posterior.inclusion, posterior.average, record.wide_encoder
    assert encoder is not None
    return {
        "positions": found.positions,
        "linear": found.linear,
        "nonlinear": found.nonlinear,
        "signals": [
            {"members": each.members, "probability": each.probability, "nonlinear": each.nonlinear}
            for each in posterior.signals
        ],
        "fitted": posterior.fitted,
        "fitted_variance": posterior.fitted_variance,
        "held_out": record.model.held_out,
        "spreads": record.spreads,
        "background_probability": posterior.background_probability,
        "diffuse_share": _real(posterior.diffuse_share),
        "sweeps": posterior.sweeps,
        "error": posterior.error,
        "average": {
            "fixed": average.fixed,
            "positions": average.positions,
            "bases": [basis_document(term.basis) for term in average.terms],
            "coef": average.coef,
            "tails": average.tails,
            "columns": as_table(average.slopes.scaling),
            "slopes": average.slopes.mean,
            "deviations": average.slopes.deviations,
            "unit": _real(average.slopes.unit),
            "unseen": _real(average.unseen),
            "noise": _real(average.noise),
            "is_probit": average.is_probit,
            "encoder": encoder.terms.to_plain(),
            "places": encoder.places,
            "fills": encoder.fills,
            "through": to_record(encoder.through),
            "covered": encoder.covered,
        },
    }


def _loocv(loocv: CrossValidation) -> Document:
    return {
        "mse": _real(loocv.mse),
        "relative_error": _real(loocv.relative_error),
        "deviance": _real(loocv.deviance),
        "predictions": loocv.predictions.to_numpy(float),
        "unconverged": labels_to_plain(loocv.unconverged),
    }
