"""An interaction beyond the main effects: the tensor product of two centred bases (Wood 2006)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.design import Kind
from plam.runtime.tall import Matrix, on_rows, summed
from plam.terms.term import Basis, range_of

# A pair keeps only its smoothest products: about an 8 × 8 grid, and no more than one for so many rows.
MOST_PRODUCTS, _ROWS_A_PRODUCT = 64, 4


@dataclass(frozen=True)
class PairBasis:
    """Products of a coordinate of each margin, from smooth to rough, less their training `means`.

    Attributes
    ----------
    orders
        Shape (size, 2): the coordinates that each is the product of.
    """

    kind: ClassVar[Kind] = Kind.PAIR

    margins: tuple[Basis, Basis]
    orders: IntArray
    means: FloatArray

    @property
    def size(self) -> int:
        """Number of coordinates."""
        return len(self.means)

    @property
    def roughness(self) -> FloatArray:
        """The sum of the curvatures along the two variables."""
        return self.margins[0].roughness[self.orders[:, 0]] + self.margins[1].roughness[self.orders[:, 1]]

    def matrix(self, x: FloatArray) -> FloatArray:
        """The coordinates at `x`, shape (rows, 2). Beyond a range the product goes on, and bends hold."""
        inside = np.clip(x, *np.transpose([range_of(margin) for margin in self.margins]))
        products = self._products(inside)
        if len(beyond := np.flatnonzero((inside != x).any(axis=1))):
            products[beyond] = np.where(self.roughness == 0, self._products(x[beyond]), products[beyond])
        return products - self.means

    def _products(self, x: FloatArray) -> FloatArray:
        first, second = (self.margins[m].matrix(x[:, m])[:, self.orders[:, m]] for m in range(2))
        return first * second


def pair_basis(first: tuple[Basis, Matrix], second: tuple[Basis, Matrix]) -> tuple[PairBasis, Matrix]:
    """From each margin's basis and its coordinates on the training rows."""
    roughness = np.add.outer(first[0].roughness, second[0].roughness).ravel()
    order = np.argsort(roughness, kind="stable")
    if len(order) > (most := min(MOST_PRODUCTS, len(first[1]) // _ROWS_A_PRODUCT)):
        # Products that are equally rough, as a factor's levels make them, stay or go together.
        order = order[(roughness[order] < roughness[order[most]]) | (roughness[order] == 0)]
    orders = np.column_stack(np.divmod(order, second[0].size))
    products, n = partial(_at_rows, first[1], second[1], orders), len(first[1])
    raw = partial(products, np.zeros(len(orders)), count=len(orders))
    means = summed(lambda rows: raw(rows).sum(axis=0), n) / n
    rows: Any = np.arange(n)
    return PairBasis((first[0], second[0]), orders, means), on_rows(
        partial(products, means), rows, len(orders)
    )


def _at_rows(
    first: Matrix, second: Matrix, orders: IntArray, means: FloatArray, rows: Any, count: int
) -> FloatArray:
    one, other = (
        block[rows, : own.max() + 1][:, own]
        for block, own in zip((first, second), orders[:count].T, strict=True)
    )
    return one * other - means[:count]
