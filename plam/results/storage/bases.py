"""A term's basis as a document, and back."""

from __future__ import annotations

from typing import Any

import numpy as np

from plam.results.storage.fields import Fields
from plam.terms import Basis, CyclicBasis, FactorBasis, LineBasis, PairBasis, SplineBasis


def basis_document(basis: Basis) -> dict[str, Any]:
    if isinstance(basis, FactorBasis):
        return {"kind": "factor", "contrasts": basis.contrasts, "roughness": basis.roughness}
    if isinstance(basis, CyclicBasis):
        return {"kind": "cyclic", "period": basis.period, "means": basis.means}
    if isinstance(basis, PairBasis):
        margins = [basis_document(margin) for margin in basis.margins]
        return {"kind": "pair", "margins": margins, "orders": basis.orders, "means": basis.means}
    if isinstance(basis, LineBasis):  # stored as a spline of degree 1
        knots, constant = np.array([0.0, 0.0, 1.0, 1.0]), np.full((2, 1), basis.at_lower)
        basis = SplineBasis(
            basis.lower, basis.upper, knots, constant, np.array([basis.slope]), basis.roughness
        )
    assert isinstance(basis, SplineBasis)
    return {
        "kind": "spline",
        "lower": float(basis.lower),
        "upper": float(basis.upper),
        "knots": basis.knots,
        "coefficients": basis.coefficients,
        "slopes": basis.slopes,
        "roughness": basis.roughness,
        "tail_centre": float(basis.tail_centre),
        "tail_scale": float(basis.tail_scale),
        "level": np.array(basis.flat_ends),
        "inner": None if basis.inner is None else np.array(basis.inner),
    }


def read_basis(fields: Fields, is_pair: bool, least: int = 1) -> Basis:
    """The basis of a single variable or of a pair, which must have at `least` so many coordinates."""
    kind = fields.choice("kind", ("pair",) if is_pair else ("factor", "cyclic", "spline"))
    basis = {"pair": _pair, "factor": _factor, "cyclic": _cyclic, "spline": _spline}[kind](fields)
    fields.require("kind", basis.size >= least)
    return basis


def _pair(fields: Fields) -> Basis:
    first, second = (read_basis(each, False) for each in fields.parts("margins"))
    orders = fields.integers("orders", None, 2)
    fields.require("orders", (orders < [first.size, second.size]).all())
    return PairBasis((first, second), orders, fields.reals("means", len(orders)))


def _factor(fields: Fields) -> Basis:
    contrasts = fields.reals("contrasts", None, None)
    return FactorBasis(contrasts, fields.reals("roughness", contrasts.shape[1]))


def _cyclic(fields: Fields) -> Basis:
    fields.require("period", 0 < fields.real("period") < np.inf)
    return CyclicBasis(fields.real("period"), fields.reals("means", None))


def _spline(fields: Fields) -> Basis:
    knots, coefficients = fields.reals("knots", None), fields.reals("coefficients", None, None)
    count, width = coefficients.shape
    degree = len(knots) - count - 1
    # The spline is evaluated without checks.
    fields.require("knots", 1 <= degree <= min(3, count - 1) and (np.diff(knots) >= 0).all())
    fields.require("knots", (knots[degree], knots[count]) == (0, 1))
    lower, upper, centre, scale = map(fields.real, ("lower", "upper", "tail_centre", "tail_scale"))
    fields.require("lower", np.isfinite([lower, upper, centre, scale]).all() and lower < upper)
    slopes, roughness = fields.reals("slopes", width), fields.reals("roughness", width)
    inner = tuple(fields.reals("inner", 2).tolist()) if fields.has("inner") else None
    fields.require("inner", inner is None or lower <= inner[0] < inner[1] <= upper)
    flat_ends = tuple(fields.flags("level", 2).tolist())
    if width == 1:
        return LineBasis(lower, upper, float(coefficients[0, 0]), float(slopes[0]))
    return SplineBasis(lower, upper, knots, coefficients, slopes, roughness, centre, scale, inner, flat_ends)
