"""Linear maps of the rows after which they are independent."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from plam._typing import FloatArray, IntArray, ResponseArray


class RowMap:
    """The map for rows that are independent as they are, and the interface of the others.

    Attributes
    ----------
    merges_rows
        Whether several rows become one.
    inflation
        The response's standard deviation over that of the mapped rows, where no term acts.
    """

    merges_rows = False

    @property
    def inflation(self) -> float:
        return 1.0

    def apply(self, values: FloatArray) -> FloatArray:
        """Map a vector, or each column of a matrix."""
        return values

    def adjoint(self, values: FloatArray) -> FloatArray:
        """The transpose of `apply`."""
        return values

    def response(self, y: ResponseArray) -> ResponseArray:
        """`apply`, without rounding where the response is the same throughout a group."""
        return self.apply(y)

    def weights(self, weights: FloatArray) -> FloatArray:
        """The weights of the mapped rows."""
        return weights

    def places(self, rows: IntArray) -> IntArray:
        """The mapped rows that come from these rows, which hold whole groups."""
        return rows

    def subset(self, rows: IntArray) -> RowMap:
        """The same map for some of the groups."""
        return self

    @property
    def is_identity(self) -> bool:
        return not (self.merges_rows or self.mixes_rows)

    @property
    def mixes_rows(self) -> bool:
        """Whether a mapped row is a contrast of several, so that its values are not a row's."""
        return False


INDEPENDENT = RowMap()


@dataclass(frozen=True)
class _Grouped(RowMap):
    """`codes` number each row's group from 0, and `row_weights` holds the rows' weights."""

    codes: IntArray
    row_weights: FloatArray

    @cached_property
    def totals(self) -> FloatArray:
        """Each group's weight."""
        return np.bincount(self.codes, self.row_weights).astype(float)

    @cached_property
    def averaging(self) -> Any:
        """The sparse matrix that gives each group's weighted mean."""
        return sparse.csr_array(
            (self.row_weights / self.totals[self.codes], (self.codes, np.arange(len(self.codes))))
        )

    def subset(self, rows: IntArray) -> RowMap:
        return replace(
            self,
            codes=np.unique(self.codes[rows], return_inverse=True)[1],
            row_weights=self.row_weights[rows],
        )


@dataclass(frozen=True)
class GroupMeans(_Grouped):
    """A response that is the same throughout each group is one observation of the group's means."""

    merges_rows = True

    def apply(self, values: FloatArray) -> FloatArray:
        return self.averaging @ values

    def adjoint(self, values: FloatArray) -> FloatArray:
        return self.averaging.T @ values

    def response(self, y: ResponseArray) -> ResponseArray:
        return y[np.unique(self.codes, return_index=True)[1]]

    def weights(self, weights: FloatArray) -> FloatArray:
        return self.totals / np.bincount(self.codes)

    def places(self, rows: IntArray) -> IntArray:
        return np.unique(self.codes[rows])


@dataclass(frozen=True)
class RandomIntercept(_Grouped):
    """Fuller and Battese's (1973) transformation: each row less a share of its group's mean.

    `ratio` is the variance between groups over that within them, for a row of weight 1.
    """

    ratio: float

    @property
    def mixes_rows(self) -> bool:
        return True

    @cached_property
    def shares(self) -> FloatArray:
        """How much of its mean each group loses."""
        return 1 - 1 / np.sqrt(1 + self.ratio * self.totals)

    @cached_property
    def _spreading(self) -> Any:
        return sparse.csr_array((self.shares[self.codes], (np.arange(len(self.codes)), self.codes)))

    @property
    def inflation(self) -> float:
        return float(np.sqrt(1 + self.ratio * self.row_weights.mean()))

    def apply(self, values: FloatArray) -> FloatArray:
        return values - self._spreading @ (self.averaging @ values)

    def adjoint(self, values: FloatArray) -> FloatArray:
        return values - self.averaging.T @ (self._spreading.T @ values)


class ColumnsOnly(RandomIntercept):
    """The same for a response that must keep its own values. Its share is in the offset."""

    def response(self, y: ResponseArray) -> ResponseArray:
        return y


class AboutCentre(ColumnsOnly):
    """The same for a likelihood without an intercept, in which a constant must stay one.

    A group loses a share of its mean's distance from the centre: the mean of those, weighted by the shares.
    """

    def apply(self, values: FloatArray) -> FloatArray:
        means = self.averaging @ values
        return values - self._spreading @ (means - self.shares @ means / self.shares.sum())

    def adjoint(self, values: FloatArray) -> FloatArray:
        pulls = self._spreading.T @ values
        pulls = pulls - np.multiply.outer(self.shares / self.shares.sum(), pulls.sum(axis=0))
        return values - self.averaging.T @ pulls
