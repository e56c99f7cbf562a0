"""Matrices with very many rows: evaluated when they are needed, and worked on a piece at a time."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.runtime import regimes

# A stretch of a few dozen columns stays in the processor's caches. At a power of two, the columns would
# compete for the same places there.
_STRETCH = 8200
# A stretch of many columns is cut to so many values, but not so short that Python's share of the time shows.
_PIECE_VALUES, _SHORTEST_STRETCH = 2**22, 2050
# Cross-products by whole columns hold two panels of them, and evaluate each about half as often as there are.
_MOST_PANELS = 8


def stretches(n: int, width: int = 1) -> list[slice]:
    """Consecutive slices of n rows of so many columns; just one unless the rows are many."""
    if n < regimes.LAZY_ROWS:
        return [slice(0, n)]
    step = min(max(_PIECE_VALUES // max(width, 1), _SHORTEST_STRETCH), _STRETCH)
    return [slice(start, start + step) for start in range(0, n, step)]


class _Part(NamedTuple):
    """`width` columns, of which `evaluate(source[rows], count)` gives the first `count` at least.

    If it `mixes_rows`, a few rows cost as much as all.
    """

    evaluate: Callable[[FloatArray, int], FloatArray]
    source: FloatArray
    width: int
    mixes_rows: bool = False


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
        self.mixes_rows = any(part.mixes_rows for part in parts)

    @property
    def source(self) -> FloatArray | None:
        """The vector of which every column is a function, if there is one."""
        first = self.parts[0].source
        is_shared = all(part.source is first for part in self.parts)
        return first if is_shared and first.ndim == 1 and first.dtype.kind == "f" else None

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
        for stretch in [slice(None)] if self.mixes_rows else stretches(len(values)):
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

    def panels(self) -> list[slice]:
        """Consecutive slices of the columns, which cut no part."""
        width = max(_PIECE_VALUES // len(self), -(-self.shape[1] // _MOST_PANELS), 1)
        firsts = self._starts[np.unique(self._starts // width, return_index=True)[1]].tolist()
        return [slice(*ends) for ends in itertools.pairwise(sorted({*firsts, self.shape[1]}))]

    def __array__(self, dtype: Any = None, copy: Any = None) -> FloatArray:
        return np.asarray(self[:], dtype)

    def __matmul__(self, coef: FloatArray) -> FloatArray:
        return times(self, coef)

    def __rmatmul__(self, vector: FloatArray) -> FloatArray:
        return by_column(lambda rows, piece: vector[rows] @ piece, self)


Matrix: TypeAlias = FloatArray | LazyMatrix


def on_rows(evaluate: Callable[[FloatArray, int], FloatArray], x: FloatArray, width: int) -> Matrix:
    """`evaluate(x, width)`, put off if the rows are many."""
    return LazyMatrix([_Part(evaluate, x, width)]) if len(x) >= regimes.LAZY_ROWS else evaluate(x, width)


def beside(blocks: Sequence[Matrix]) -> Matrix:
    """The blocks `side_by_side`, but lazily if the rows are many."""
    if len(blocks[0]) < regimes.LAZY_ROWS and not any(isinstance(block, LazyMatrix) for block in blocks):
        return side_by_side(blocks)
    parts: list[_Part] = []
    for block in blocks:
        parts += block.parts if isinstance(block, LazyMatrix) else [_Part(_itself, block, block.shape[1])]
    return LazyMatrix(parts)


def stored_if_small(matrix: Matrix) -> Matrix:
    """A lazy matrix as an array, if that takes little memory. It is then not evaluated again and again."""
    return matrix[:] if len(matrix) * matrix.shape[1] <= regimes.STORED_VALUES else matrix


def mapped(function: Callable[[FloatArray], FloatArray], matrix: Matrix) -> Matrix:
    """`function` of each column by itself. It may mix the rows, and change their number."""
    if not isinstance(matrix, LazyMatrix):
        return np.asfortranarray(function(matrix))
    rows: Any = np.arange(len(function(matrix[:, :1])))
    return LazyMatrix(
        [
            _Part(functools.partial(_mapped, function, LazyMatrix([part])), rows, part.width, True)
            for part in matrix.parts
        ]
    )


def _mapped(function: Callable[[FloatArray], FloatArray], block: Matrix, rows: Any, count: int) -> FloatArray:
    return function(block[:, :count]).take(rows, axis=0)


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


def summed(function: Callable[[slice], FloatArray], n: int, width: int = 1) -> FloatArray:
    """The sum of `function` over the stretches of n rows."""
    return functools.reduce(np.add, map(function, stretches(n, width)))


def stacked(function: Callable[[slice], FloatArray], n: int, width: int = 1) -> FloatArray:
    """`function` of each stretch of n rows, one below the other."""
    return np.concatenate(list(map(function, stretches(n, width))))


def pieces(matrix: Matrix) -> Iterator[tuple[slice, slice]]:
    """The rows and columns of pieces that cover the matrix, each of which is cheap to evaluate."""
    if isinstance(matrix, LazyMatrix) and matrix.mixes_rows:
        return ((slice(None), panel) for panel in matrix.panels())
    return ((rows, slice(0, matrix.shape[1])) for rows in stretches(*matrix.shape))


def by_column(
    function: Callable[[slice, FloatArray], FloatArray], matrix: Matrix, shape: tuple[int, ...] = ()
) -> FloatArray:
    """Sums over the rows, of that shape for each column. `function(rows, piece)` gives a piece's share."""
    total = np.zeros((*shape, matrix.shape[1]))
    for rows, columns in pieces(matrix):
        total[..., columns] += function(rows, matrix[rows, columns])
    return total


def _by_panel(matrix: LazyMatrix, columns: IntArray) -> list[IntArray]:
    """The places among those columns of the ones in each panel."""
    owners = np.searchsorted([panel.stop for panel in matrix.panels()], columns, "right")
    return [np.flatnonzero(owners == owner) for owner in np.unique(owners)]


def cross_products(
    matrix: Matrix, weights: FloatArray | None = None, columns: Any = slice(None)
) -> FloatArray:
    """ZᵀWZ, for those columns of the matrix."""
    if weights is not None and len(weights) >= regimes.LAZY_ROWS and (weights == 1).all():
        weights = None
    roots = None if weights is None else np.sqrt(weights)

    def scaled(rows: slice, columns: Any) -> FloatArray:
        return matrix[rows, columns] if roots is None else matrix[rows, columns] * roots[rows, None]

    chosen = np.arange(matrix.shape[1])[columns]
    if not (isinstance(matrix, LazyMatrix) and matrix.mixes_rows):
        return summed(lambda rows: (piece := scaled(rows, columns)).T @ piece, len(matrix), len(chosen))
    products, panels = np.empty((len(chosen),) * 2), _by_panel(matrix, chosen)
    for count, own in enumerate(panels):
        first = scaled(slice(None), chosen[own])
        products[np.ix_(own, own)] = first.T @ first
        for other in panels[:count]:
            block = first.T @ scaled(slice(None), chosen[other])
            products[np.ix_(own, other)], products[np.ix_(other, own)] = block, block.T
    return products


def times(matrix: Matrix, coef: FloatArray, columns: Any = slice(None)) -> FloatArray:
    """Those columns of the matrix times `coef`. A lazy one's that have no coefficient are not evaluated."""
    if not isinstance(matrix, LazyMatrix):
        return matrix[:, columns] @ coef
    used = np.unique(np.nonzero(coef)[0])
    chosen, coef = np.arange(matrix.shape[1])[columns][used], coef[used]
    if matrix.mixes_rows and len(used):
        return functools.reduce(
            np.add, (matrix[:, chosen[own]] @ coef[own] for own in _by_panel(matrix, chosen))
        )
    return stacked(lambda rows: matrix[rows, chosen] @ coef, len(matrix), len(used))


def quadratic_forms(matrix: FloatArray, middle: FloatArray) -> FloatArray:
    """zᵀMz for each row z."""
    return stacked(lambda rows: np.einsum("ji,ji->i", matrix[rows].T, middle @ matrix[rows].T), len(matrix))
