"""Matrices with very many rows: evaluated when they are needed, and worked on a stretch of rows at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from plam._typing import FloatArray
from plam.runtime import regimes

# A stretch of a few dozen columns stays in the processor's caches. At a power of two, the columns would
# compete for the same places there.
_STRETCH = 8200


def stretches(n: int) -> list[slice]:
    """Consecutive slices of n rows; just one unless they are many."""
    if n < regimes.LAZY_ROWS:
        return [slice(0, n)]
    return [slice(start, start + _STRETCH) for start in range(0, n, _STRETCH)]


class _Part(NamedTuple):
    """`width` columns, of which `evaluate(source[rows], count)` gives the first `count` at least."""

    evaluate: Callable[[FloatArray, int], FloatArray]
    source: FloatArray
    width: int


class LazyMatrix:
    """Columns that are functions of a few vectors. Indexing gives an array, and `@` needs none.

    Examples
    --------
    >>> powers = on_rows(lambda x, count: np.vander(x, count, True), np.arange(30_000.0), 3)
    >>> powers[1:4, 2], (powers @ np.ones(3))[:3]
    (array([1., 4., 9.]), array([1., 3., 7.]))
    """

    __array_ufunc__ = None  # numpy then leaves `vector @ self` to this class

    def __init__(self, parts: Sequence[_Part]) -> None:
        self.parts, self._starts = parts, np.cumsum([0, *(part.width for part in parts)])
        self.shape = len(parts[0].source), int(self._starts[-1])

    @property
    def source(self) -> FloatArray | None:
        """The vector of which every column is a function, if there is one."""
        first = self.parts[0].source
        return first if first.ndim == 1 and all(part.source is first for part in self.parts) else None

    def at(self, x: FloatArray) -> FloatArray:
        """The rows that these values of the `source` would have."""
        return side_by_side([part.evaluate(x, part.width) for part in self.parts])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> FloatArray:
        """Some rows, and some columns of them. They come in Fortran order."""
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        wanted = np.arange(self.shape[1])[columns]
        shares = [
            (part.evaluate, part.source[rows], _compact(places), _compact(own), max(own) + 1)
            for part, places, own in self._shares(wanted.ravel())
        ]
        values = np.empty((len(self.parts[0].source[rows]), wanted.size), order="F")
        for stretch in stretches(len(values)):
            for evaluate, source, places, own, count in shares:
                values[stretch, places] = evaluate(source[stretch], count)[:, own]
        return values if wanted.ndim else values[:, 0]

    def _shares(self, columns: Any) -> Iterable[tuple[_Part, list[int], list[int]]]:
        """Each part that has some of the columns, their places among those, and their places in it."""
        shares: dict[int, tuple[_Part, list[int], list[int]]] = {}
        owners = self._starts.searchsorted(columns, "right") - 1
        for place, (owner, own) in enumerate(
            zip(owners.tolist(), (columns - self._starts[owners]).tolist(), strict=True)
        ):
            share = shares.setdefault(owner, (self.parts[owner], [], []))
            share[1].append(place)
            share[2].append(own)
        return shares.values()

    def __array__(self, dtype: Any = None, copy: Any = None) -> FloatArray:
        return np.asarray(self[:], dtype)

    def __matmul__(self, coef: FloatArray) -> FloatArray:
        return times(self, coef)

    def __rmatmul__(self, vector: FloatArray) -> FloatArray:
        return summed(lambda rows: vector[rows] @ self[rows], len(self))


Matrix: TypeAlias = FloatArray | LazyMatrix


def on_rows(evaluate: Callable[[FloatArray, int], FloatArray], x: FloatArray, width: int) -> Matrix:
    """`evaluate(x, width)`, put off if the rows are many."""
    return LazyMatrix([_Part(evaluate, x, width)]) if len(x) >= regimes.LAZY_ROWS else evaluate(x, width)


def beside(blocks: Sequence[Matrix]) -> Matrix:
    """The blocks `side_by_side`, but lazily if the rows are many."""
    if len(blocks[0]) < regimes.LAZY_ROWS:
        return side_by_side(blocks)
    parts: list[_Part] = []
    for block in blocks:
        parts += block.parts if isinstance(block, LazyMatrix) else [_Part(_itself, block, block.shape[1])]
    return LazyMatrix(parts)


def for_each_predictor(block: Matrix, count: int) -> Matrix:
    """The Kronecker product with an identity of that size: every row and column once for each predictor."""
    evaluate = functools.partial(_interleaved, block, count)
    rows: Any = np.arange(len(block) * count)
    return on_rows(evaluate, rows, block.shape[1] * count)


def _interleaved(block: Matrix, count: int, rows: Any, width: int) -> FloatArray:
    values = np.zeros((len(rows), block.shape[1], count))
    values[np.arange(len(rows)), :, rows % count] = block[rows // count]
    return values.reshape(len(rows), block.shape[1] * count)


def side_by_side(blocks: Sequence[Matrix]) -> FloatArray:
    """Join blocks of columns in Fortran order, where picking columns is cheap."""
    joined = np.empty((len(blocks[0]), sum(block.shape[1] for block in blocks)), order="F")
    return np.concatenate(blocks, axis=1, out=joined)


def _compact(places: list[int]) -> slice | list[int]:
    """Neighbours as a slice, which is indexed without a copy."""
    first, stop = places[0], places[0] + len(places)
    return slice(first, stop) if places == list(range(first, stop)) else places


def _itself(block: FloatArray, count: int) -> FloatArray:
    return block


def summed(function: Callable[[slice], FloatArray], n: int) -> FloatArray:
    """The sum of `function` over the stretches of n rows."""
    return functools.reduce(np.add, map(function, stretches(n)))


def stacked(function: Callable[[slice], FloatArray], n: int) -> FloatArray:
    """`function` of each stretch of n rows, one below the other."""
    return np.concatenate(list(map(function, stretches(n))))


def cross_products(
    matrix: Matrix, weights: FloatArray | None = None, columns: Any = slice(None)
) -> FloatArray:
    """ZᵀWZ, for those columns of the matrix."""
    if weights is not None and len(weights) >= regimes.LAZY_ROWS and (weights == 1).all():
        weights = None
    roots = None if weights is None else np.sqrt(weights)

    def part(rows: slice) -> FloatArray:
        scaled = matrix[rows, columns]
        if roots is not None:
            scaled = scaled * roots[rows, None]
        return scaled.T @ scaled

    return summed(part, len(matrix))


def times(matrix: Matrix, coef: FloatArray, columns: Any = slice(None)) -> FloatArray:
    """Those columns of the matrix times `coef`. A lazy one's that have no coefficient are not evaluated."""
    if not isinstance(matrix, LazyMatrix):
        return matrix[:, columns] @ coef
    used = np.unique(np.nonzero(coef)[0])
    chosen = np.arange(matrix.shape[1])[columns][used]
    return stacked(lambda rows: matrix[rows, chosen] @ coef[used], len(matrix))


def quadratic_forms(matrix: FloatArray, middle: FloatArray) -> FloatArray:
    """zᵀMz for each row z."""
    return stacked(lambda rows: np.einsum("ji,ji->i", matrix[rows].T, middle @ matrix[rows].T), len(matrix))
