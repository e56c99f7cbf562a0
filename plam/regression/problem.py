"""A response, its family and the columns that may explain it, as plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from plam._typing import BoolArray, FloatArray, IntArray
from plam.design import Kind
from plam.design.row_maps import INDEPENDENT, RowMap
from plam.families import Family, robust_scale
from plam.regression.gram import Gram
from plam.runtime.linalg import DEPENDENT
from plam.terms import State, Terms


class Observations(Protocol):
    """What a problem needs to know of the rows."""

    @property
    def response(self) -> FloatArray: ...
    @property
    def weights(self) -> FloatArray: ...
    @property
    def offset(self) -> FloatArray: ...
    @property
    def fixed(self) -> FloatArray: ...
    @property
    def row_map(self) -> RowMap: ...


class Rows(NamedTuple):
    """`Observations` from bare arrays."""

    response: FloatArray
    weights: FloatArray
    offset: FloatArray
    fixed: FloatArray
    row_map: RowMap = INDEPENDENT


@dataclass(frozen=True)
class Problem:
    """What every fit works on.

    A *structure* is an integer array of sizes: term j uses the first `sizes[j]` of its coordinates. So 0 is
    zero, 1 is a line and more is a curve; a factor uses all of its coordinates or none.

    Attributes
    ----------
    matrix
        Fortran-ordered: the orthonormalised intercept and ordinary terms, then each term's coordinates.
    starts
        Term j owns the columns from `starts[j]` up to `starts[j + 1]`.
    roughness
        The diagonal of D, for each column.
    kinds, states
        Each term's `Kind`; and its `State` at every size, where term j at size m is entry `first_state[j] +
        m`.
    n
        The number of rows in the data; `matrix` has fewer after `compressed`.
    floor
        The noise variance that rounding alone would give.
    row_map
        What made these rows from the data's.
    """

    family: Family
    response: FloatArray
    weights: FloatArray
    offset: FloatArray
    matrix: FloatArray
    starts: IntArray
    roughness: FloatArray
    kinds: IntArray
    states: IntArray
    forced: BoolArray
    n: int
    floor: float
    row_map: RowMap

    @classmethod
    def of(cls, data: Observations, terms: Terms, family: Family) -> Problem:
        """The problem of explaining `data` by its ordinary terms and `terms`."""
        fixed = data.fixed @ fixed_transform(data.fixed)
        starts = np.cumsum([fixed.shape[1], *(term.basis.size for term in terms.members)])
        deviations = (data.response - data.offset) - np.median(data.response - data.offset)
        spread = robust_scale(np.abs(deviations) * np.sqrt(data.weights))
        rows = data.row_map
        matrix = np.asfortranarray(rows.apply(side_by_side([fixed, *terms.blocks])))
        return cls(
            family,
            rows.response(data.response),
            rows.weights(data.weights),
            rows.apply(data.offset),
            matrix,
            starts,
            np.concatenate([np.zeros(starts[0]), *(term.basis.roughness for term in terms.members)]),
            np.array([term.kind for term in terms.members], dtype=np.int8),
            np.array([state for term in terms.members for state in term.states], dtype=np.int8),
            _still_forced(fixed, terms),
            len(matrix),
            1e-12 * spread**2,
            rows,
        )

    @property
    def fixed_count(self) -> int:
        """Number of columns that are always in: the intercept and the ordinary terms."""
        return int(self.starts[0])

    @cached_property
    def widths(self) -> IntArray:
        """Each term's number of coordinates."""
        return np.diff(self.starts)

    @cached_property
    def first_state(self) -> IntArray:
        """Where each term's entries in `states` begin."""
        return self.starts[:-1] - self.starts[0] + np.arange(len(self.widths))

    @cached_property
    def is_factor(self) -> BoolArray:
        """The terms that use all of their coordinates or none."""
        return self.kinds == Kind.FACTOR

    def is_curve(self, sizes: IntArray) -> BoolArray:
        """The terms that a structure makes nonlinear."""
        return self.states[self.first_state + sizes] == State.NONLINEAR

    @cached_property
    def owner(self) -> IntArray:
        """The term of each column after the fixed ones."""
        return np.repeat(np.arange(len(self.widths)), self.widths)

    @cached_property
    def smallest(self) -> IntArray:
        """The structure that holds only what is forced."""
        return np.where(self.is_factor, self.widths, 1) * self.forced

    @cached_property
    def gram(self) -> Gram:
        """Cross-products under the user's weights."""
        return Gram(self.matrix, self.weights, self.starts)

    @cached_property
    def total_weight(self) -> float:
        """The sum of the data's weights, read from the intercept so that it survives compression."""
        return float(self.weights @ self.matrix[:, 0] ** 2)

    @cached_property
    def mean_squares(self) -> FloatArray:
        """Each column's weighted mean square: for a term's coordinate, about its variance."""
        return np.einsum("i,ij,ij->j", self.weights, self.matrix, self.matrix) / self.total_weight

    @cached_property
    def _place(self) -> IntArray:
        return np.arange(self.starts[0], self.starts[-1]) - self.starts[self.owner]

    def columns(self, sizes: IntArray) -> IntArray:
        """The columns that a structure uses, the fixed ones first."""
        used = np.flatnonzero(self._place < sizes[self.owner]) + self.fixed_count
        return np.concatenate((np.arange(self.fixed_count), used))

    def unpenalised(self, detect_linear: bool) -> IntArray:
        """The structure that no penalty reaches: without `detect_linear`, forced terms may curve freely."""
        return self.smallest if detect_linear else self.widths * self.forced

    def whole(self, sizes: IntArray) -> IntArray:
        """The structure with every curve given its whole basis."""
        return np.where(sizes > 1, self.widths, sizes)

    def least_df(self, sizes: IntArray) -> int:
        """The degrees of freedom of a structure's terms at their smoothest, when a curve has two."""
        return int(np.where(self.is_factor, sizes, np.minimum(sizes, 2)).sum())

    def per_term(self, values: FloatArray) -> FloatArray:
        """Sum a value for each column over each term."""
        return np.bincount(self.owner, values[self.fixed_count :], len(self.widths)).astype(float, copy=False)

    def per_column(self, values: FloatArray) -> FloatArray:
        """Repeat a value for each term over its columns. The fixed columns get zero."""
        return np.concatenate((np.zeros(self.fixed_count), values[self.owner]))

    def effect_variances(self, coef: FloatArray) -> FloatArray:
        """The mean square of each term's contribution to the linear predictor."""
        variances = np.zeros(len(self.widths))
        for term in np.flatnonzero(self.per_term(np.abs(coef))):
            own = slice(self.starts[term], self.starts[term + 1])
            variances[term] = self.weights @ (self.matrix[:, own] @ coef[own]) ** 2
        return variances / self.total_weight

    def information(self, eta: FloatArray, columns: IntArray) -> FloatArray:
        """The expected information about those columns' coefficients, short of the dispersion."""
        chosen = self.matrix[:, columns]
        return (chosen.T * self.family.information(eta, self.weights)) @ chosen

    def neg2_profile_loglik(self, eta: FloatArray) -> float:
        """See `Family.neg2_profile_loglik`."""
        return self.family.neg2_profile_loglik(self.response, eta, self.weights, self.n, self.floor)

    def dispersion(self, eta: FloatArray, df: float) -> float:
        """See `Family.dispersion`."""
        return self.family.dispersion(self.response, eta, self.weights, self.n, df)

    def compressed(self) -> Problem:
        """A tall least-squares problem as a square one with the same coefficients and sums of squares."""
        width = self.matrix.shape[1]
        if not self.family.is_least_squares or len(self.matrix) < 4 * width + 500:
            return self
        # Centred, the response loses no digits to its mean when it is squared.
        centre = self.family.start(self.response, self.weights, self.offset)
        products = np.zeros((width + 1, width + 1))
        for start in range(0, len(self.matrix), 4096):
            rows = slice(start, start + 4096)
            scaled = side_by_side(
                [
                    self.matrix[rows],
                    (self.response[rows] - self.offset[rows] - centre * self.matrix[rows, 0])[:, None],
                ]
            )
            scaled *= np.sqrt(self.weights[rows])[:, None]
            products += scaled.T @ scaled
        products[np.diag_indices(width + 1)] *= 1 + 1e-13
        root, failed = lapack.dpotrf(products, clean=True)
        if failed:
            return self
        response = root[:, -1] + centre * root[:, 0]
        return replace(
            self,
            response=response,
            weights=np.ones(width + 1),
            offset=np.zeros(width + 1),
            matrix=root[:, :-1],
        )


def _still_forced(fixed: FloatArray, terms: Terms) -> BoolArray:
    """The forced terms that add something to the orthonormal `fixed`. The others are in the model already."""
    forced = np.array([term.forced for term in terms.members], dtype=bool)
    for term in np.flatnonzero(forced):
        block = terms.blocks[term]
        least = block if terms.members[term].kind == Kind.FACTOR else block[:, :1]
        rest = least - fixed @ (fixed.T @ least) / len(fixed)
        forced[term] = np.sum(rest**2) > DEPENDENT * np.sum(least**2)
    return forced


def side_by_side(blocks: Sequence[FloatArray]) -> FloatArray:
    """Join blocks of columns in Fortran order, where picking columns is cheap."""
    joined = np.empty((len(blocks[0]), sum(block.shape[1] for block in blocks)), order="F")
    return np.concatenate(blocks, axis=1, out=joined)


def fixed_transform(fixed: FloatArray) -> FloatArray:
    """The triangular T for which `fixed @ T` has orthogonal columns of mean square 1, the first all ones.

    Ordinary terms come in any units, timestamps beside doses, which cross-products could not bear.
    """
    transform = np.eye(fixed.shape[1])
    if fixed.shape[1] > 1:
        means = fixed[:, 1:].mean(axis=0)
        triangle = np.linalg.qr(fixed[:, 1:] - means, mode="r")
        transform[1:, 1:] = lapack.dtrtri(triangle)[0] * np.sqrt(len(fixed))
        transform[0, 1:] = -means @ transform[1:, 1:]
    return transform
