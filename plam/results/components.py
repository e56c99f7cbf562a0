"""Each term's fitted function."""

from __future__ import annotations

import difflib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import FloatArray
from plam.exceptions import PlamError
from plam.fitting.options import one_of, whole_number
from plam.results.fitted_terms import FittedTerm
from plam.results.record import label_index
from plam.results.wald import critical_value, row_variances
from plam.runtime.wording import listing, quote
from plam.tables.containers import read_vector
from plam.tables.values import read_numbers, refuse_infinities
from plam.terms import FactorBasis, LineBasis, SplineBasis

EXTRAPOLATIONS = ("linear", "constant", "raise")


def within_range(x: FloatArray, basis: SplineBasis | LineBasis, label: Any, extrapolate: str) -> FloatArray:
    """The values at which to evaluate a numeric term. NaN passes through."""
    if extrapolate == "raise" and (beyond := x[(x < basis.lower) | (x > basis.upper)]).size:
        raise PlamError(
            f"Column {quote(label)} holds {listing(beyond, 3)}, outside its training range of "
            f'{basis.lower!r} to {basis.upper!r}. Drop those rows, or use extrapolate="linear" or "constant".'
        )
    return np.clip(x, basis.lower, basis.upper) if extrapolate == "constant" else x


class Component:
    """A term's contribution to the linear predictor, as a function, centred over the training rows.

    Call it on a number, an array or a Series; for a factor, on levels. The argument of a term such as
    ``s(np.log(x))`` is the value of the expression.

    Attributes
    ----------
    label
        The term's label.
    kind : {"linear", "nonlinear", "factor"}

    Examples
    --------
    >>> import plam
    >>> data, truth = plam.simulate.example4(n=200, p=20, sigma=0.2)
    >>> f = plam.fit("y ~ s(.)", data).components["X1"]
    >>> f.kind, bool(abs(f(data.X1).mean()) < 1e-10)
    ('nonlinear', True)
    >>> list(f.frame().columns)
    ['grid', 'effect', 'se', 'lower', 'upper']
    """

    def __init__(self, term: FittedTerm) -> None:
        assert term.basis is not None and term.x is not None
        self._term, self._x = term, term.x
        self._basis: Any = term.basis
        self.label, self.kind = term.label, term.kind

    def __call__(self, x: Any, *, extrapolate: str = "linear") -> Any:
        """The effect at `x`, in the shape of `x`, and NaN where `x` is missing.

        `extrapolate` is as in `PLAMResults.predict`.
        """
        values = self._read(x)
        one_of("extrapolate", extrapolate, EXTRAPOLATIONS)
        if not isinstance(self._basis, FactorBasis):
            values = within_range(values, self._basis, self.label, extrapolate)
        return self._shaped(self._effect(np.nan_to_num(values)), values, x)

    def derivative(self, x: Any, *, extrapolate: str = "linear") -> Any:
        """The slope at `x`, per unit of `x`. A factor has none."""
        if isinstance(self._basis, FactorBasis):
            raise PlamError(
                f"{quote(self.label)} is a factor, so it has no slope. See frame() for its levels."
            )
        values, coef = self._read(x), self._term.coef
        one_of("extrapolate", extrapolate, EXTRAPOLATIONS)
        inside = within_range(values, self._basis, self.label, extrapolate)
        slopes = self._basis.derivative(np.nan_to_num(inside))[:, : len(coef)] @ coef
        return self._shaped(np.where(inside == values, slopes, 0.0), values, x)

    def frame(self, points: int = 200, alpha: float = 0.05) -> pd.DataFrame:
        """The function and its pointwise 1 − `alpha` band, which ignores the selection.

        Returns
        -------
        DataFrame
            `grid` has `points` even steps over the training range, or a factor's levels. Beside it are
            `effect`, `se`, `lower` and `upper`.
        """
        term, points = self._term, whole_number("points", points, 2)
        if isinstance(self._basis, FactorBasis):
            x = np.arange(len(self._basis.contrasts), dtype=float)
        else:
            x = np.linspace(self._basis.lower, self._basis.upper, points)
        effect, se = self._effect(x), np.sqrt(row_variances(self._matrix(x), term.covariance) + term.bias)
        half = critical_value(alpha, term.record.df_test) * se
        grid = x if term.levels is None else label_index(term.levels)
        return pd.DataFrame(
            {"grid": grid, "effect": effect, "se": se, "lower": effect - half, "upper": effect + half}
        )

    def __repr__(self) -> str:
        return f"<Component {quote(self.label)}: {self.kind}, edf {self._term.edf:.3g}>"

    def _matrix(self, x: FloatArray) -> FloatArray:
        return self._basis.matrix(x)[:, : len(self._term.coef)]

    def _effect(self, x: FloatArray) -> FloatArray:
        return self._matrix(x) @ self._term.coef

    def _read(self, x: Any) -> FloatArray:
        """Numbers or a factor's codes, flat, with NaN for what is missing."""
        if pd.api.types.is_scalar(x):
            x = [x]
        vector = read_vector(x.ravel() if isinstance(x, np.ndarray) else x, str(self.label))
        if self.kind != "factor":
            values = read_numbers(vector, self.label)
            refuse_infinities(values, self.label)
            return values
        codes, known = np.full(len(vector), np.nan), ~np.asarray(pd.isna(vector))
        codes[known] = self._term.record.encoder.encode_term(self.label, vector[known])
        return codes

    def _shaped(self, result: FloatArray, values: FloatArray, x: Any) -> Any:
        result = np.where(np.isnan(values), np.nan, result)
        if isinstance(x, pd.Series):
            return pd.Series(result, index=x.index, name=self.label)
        if isinstance(x, np.ndarray):
            return result.reshape(x.shape)
        return float(result[0]) if pd.api.types.is_scalar(x) else result


class Components(Mapping[Any, Component]):
    """The fitted functions by label. A label that has none raises a KeyError that says why."""

    def __init__(self, terms: tuple[FittedTerm, ...], candidates: pd.Index) -> None:
        self._functions = {term.label: Component(term) for term in terms if term.basis is not None}
        self._selected, self._candidates = [term.label for term in terms], candidates

    def __getitem__(self, label: Any) -> Component:
        if label not in self._functions:
            raise KeyError(self._absence(label))
        return self._functions[label]

    def __contains__(self, label: object) -> bool:
        return label in self._functions

    def __iter__(self) -> Iterator[Any]:
        return iter(self._functions)

    def __len__(self) -> int:
        return len(self._functions)

    def __repr__(self) -> str:
        return f"<Components: {listing(list(self)) or 'none'}>"

    def _absence(self, label: Any) -> str:
        if label in self._selected:
            return f"{quote(label)} is not a function of one variable. See params, or predict(which='terms')."
        if label in self._candidates:
            cause = f"{quote(label)} was not selected, so its effect is zero."
        else:
            near = difflib.get_close_matches(str(label), [str(known) for known in self], 1)
            cause = f"The model has no term {quote(label)}." + (f" Did you mean {near[0]!r}?" if near else "")
        return f"{cause} The components are: {listing(list(self), 10) or 'none'}."
