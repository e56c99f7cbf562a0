"""Each term's fitted function."""

from __future__ import annotations

import copy
import difflib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from plam._typing import FloatArray
from plam.design import Encoder
from plam.exceptions import PlamError
from plam.fitting.options import one_of, whole_number
from plam.results.fitted_terms import FittedTerm
from plam.results.wald import critical_value, row_variances
from plam.runtime.wording import listing, quote
from plam.tables.containers import read_vector
from plam.tables.plain import label_index
from plam.tables.values import read_numbers, refuse_infinities
from plam.terms import Basis, CyclicBasis, FactorBasis, PairBasis
from plam.terms.term import range_of

EXTRAPOLATIONS = ("linear", "constant", "raise")


def within_range(x: FloatArray, basis: Basis, label: Any, extrapolate: str) -> FloatArray:
    """The values at which to evaluate a basis. NaN passes through."""
    lower, upper = range_of(basis)
    if (
        one_of("extrapolate", extrapolate, EXTRAPOLATIONS) == "raise"
        and (beyond := x[(x < lower) | (x > upper)]).size
    ):
        raise PlamError(
            f"Column {quote(label)} holds {listing(beyond, 3)}, outside its training range of "
            f'{lower!r} to {upper!r}. Drop those rows, or use extrapolate="linear" or "constant".'
        )
    return np.clip(x, lower, upper) if extrapolate == "constant" else x


def grid_of(basis: Basis, points: int) -> FloatArray:
    """Even steps over the training range or over one period, or a factor's codes."""
    if isinstance(basis, FactorBasis):
        return np.arange(len(basis.contrasts), dtype=float)
    return np.linspace(*((0.0, basis.period) if isinstance(basis, CyclicBasis) else range_of(basis)), points)


class Margin(NamedTuple):
    """One variable of a function. Its basis gives its range or its period."""

    label: Any
    basis: Basis
    levels: tuple[Any, ...] | None


class TermFunction(ABC):
    """A function of one variable or of a pair, with a band: what a `Component` and an `Effect` share."""

    def __init__(self, label: Any, kind: str, margins: list[Margin], encoder: Encoder, df: float) -> None:
        self.label, self.kind, self._margins, self._encoder, self._df = label, kind, margins, encoder, df

    @abstractmethod
    def _effect(self, x: FloatArray) -> FloatArray:
        """At numbers or codes without gaps, of which a pair has two columns."""

    @abstractmethod
    def _variance(self, x: FloatArray) -> FloatArray:
        """That of `_effect`."""

    @abstractmethod
    def _slope(self, x: FloatArray) -> FloatArray:
        """The derivative of `_effect`."""

    def __call__(self, x: Any, second: Any = None, *, extrapolate: str = "linear") -> Any:
        """The effect at `x`, in the shape of `x`, and NaN where `x` is missing. A pair takes a `second`.

        `extrapolate` is as in `PLAMResults.predict`.
        """
        if (second is None) == (len(self._margins) == 2):
            wanted = ", ".join(str(label) for label, _, _ in self._margins)
            raise PlamError(f"{quote(self.label)} is a function of {wanted}: call it as f({wanted}).")
        columns = [
            within_range(self._read(given, place), basis, label, extrapolate)
            for place, (given, (label, basis, _)) in enumerate(zip((x, second), self._margins, strict=False))
        ]
        if len({len(column) for column in columns} - {1}) > 1:
            raise PlamError(
                f"{quote(self.label)} needs as many values of each member, or a single one of either."
            )
        values = np.column_stack(np.broadcast_arrays(*columns))
        effect = self._effect(np.nan_to_num(values if second is not None else values[:, 0]))
        return self._shaped(effect, values.sum(axis=1), x if len(columns[0]) == len(values) else second)

    def derivative(self, x: Any, *, extrapolate: str = "linear") -> Any:
        """The slope at `x`, per unit of `x`. A factor and a pair have none."""
        if self.kind in ("factor", "interaction"):
            what = "a factor" if self.kind == "factor" else "a pair"
            raise PlamError(f"{quote(self.label)} is {what}, so it has no slope. See frame() for its levels.")
        values = self._read(x, 0)
        inside = within_range(values, self._margins[0].basis, self.label, extrapolate)
        slopes = self._slope(np.nan_to_num(inside))
        return self._shaped(np.where(inside == values, slopes, 0.0), values, x)

    def frame(self, points: int | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The function and its pointwise 1 − `alpha` band. A component's band ignores the selection.

        Returns
        -------
        DataFrame
            `grid` has `points` even steps over the training range, by default 200, or a factor's levels.
            Beside it are `effect`, `se`, `lower` and `upper`. A pair has a row for each combination of `grid`
            and `grid2`, by default of 40 steps each.
        """
        is_pair = len(self._margins) == 2
        points = (40 if is_pair else 200) if points is None else whole_number("points", points, 2)
        columns = [each.ravel() for each in np.meshgrid(*self._grid(points), indexing="ij")]
        x = np.column_stack(columns) if is_pair else columns[0]
        grids = {
            name: values if levels is None else label_index(levels)[values.astype(np.intp)]
            for name, values, (_, _, levels) in zip(("grid", "grid2"), columns, self._margins, strict=False)
        }
        return pd.DataFrame(grids | self._band(x, alpha))

    def _band(self, x: FloatArray, alpha: float) -> dict[str, FloatArray]:
        effect, se = self._effect(x), np.sqrt(self._variance(x))
        half = critical_value(alpha, self._df) * se
        return {"effect": effect, "se": se, "lower": effect - half, "upper": effect + half}

    def _grid(self, points: int) -> list[FloatArray]:
        return [grid_of(margin.basis, points) for margin in self._margins]

    def _read(self, x: Any, place: int) -> FloatArray:
        """One variable's numbers or codes, flat, with NaN for what is missing."""
        label, _, levels = self._margins[place]
        if pd.api.types.is_scalar(x):
            x = [x]
        vector = read_vector(x.ravel() if isinstance(x, np.ndarray) else x, str(label))
        if levels is None:
            values = read_numbers(vector, label)
            refuse_infinities(values, label)
            return values
        codes, known = np.full(len(vector), np.nan), ~np.asarray(pd.isna(vector))
        codes[known] = self._encoder.encode_term(label, vector[known])
        return codes

    def _shaped(self, result: FloatArray, values: FloatArray, x: Any) -> Any:
        result = np.where(np.isnan(values), np.nan, result)
        if isinstance(x, pd.Series):
            return pd.Series(result, index=x.index, name=self.label)
        if isinstance(x, np.ndarray):
            return result.reshape(x.shape)
        return float(result[0]) if pd.api.types.is_scalar(x) else result


class Component(TermFunction):
    """A term's contribution to the linear predictor, as a function, centred over the training rows.

    Call it on a number, an array or a Series; for a factor, on levels. The argument of a term such as
    ``s(np.log(x))`` is the value of the expression. A pair takes two arguments, and gives what it adds to its
    members' own effects.

    Attributes
    ----------
    label
        The term's label.
    kind : {"linear", "nonlinear", "factor", "interaction"}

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
        margins = [Margin(term.label, term.basis, term.levels)]
        if isinstance(term.basis, PairBasis):
            levels = (variable.levels for variable in term.variables)
            margins = list(map(Margin, term.members, term.basis.margins, levels))
        super().__init__(term.label, term.kind, margins, term.record.encoder, term.df)

    def __repr__(self) -> str:
        return f"<Component {quote(self.label)}: {self.kind}, edf {self._term.edf:.3g}>"

    def _matrix(self, x: FloatArray) -> FloatArray:
        return self._basis.matrix(x)[:, : len(self._term.coef)]

    def _effect(self, x: FloatArray) -> FloatArray:
        return self._matrix(x) @ self._term.coef

    def _variance(self, x: FloatArray) -> FloatArray:
        return row_variances(self._matrix(x), self._term.covariance) + self._term.unresolved_variance(x)

    def _slope(self, x: FloatArray) -> FloatArray:
        return self._basis.derivative(x)[:, : len(self._term.coef)] @ self._term.coef


class Components(Mapping[Any, Component]):
    """The fitted functions by label, and a pair also by its members. A KeyError says why one is absent."""

    def __init__(self, terms: tuple[FittedTerm, ...], candidates: pd.Index) -> None:
        self._functions = {term.label: Component(term) for term in terms if term.basis is not None}
        pairs = [term for term in terms if term.kind == "interaction"]
        self._pairs = {term.members[::step]: term.label for term in pairs for step in (1, -1)}
        self._selected, self._candidates = [term.label for term in terms], candidates

    def mapped(self, function: Callable[[Any], Any]) -> Components:
        """The same labels, each with what `function` gives for it."""
        other = copy.copy(self)
        other._functions = {label: function(label) for label in self}
        return other

    def __getitem__(self, label: Any) -> Component:
        if label not in self:
            raise KeyError(self._absence(label))
        return self._functions[label if label in self._functions else self._pairs[label]]

    def __contains__(self, label: object) -> bool:
        return label in self._functions or label in self._pairs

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
