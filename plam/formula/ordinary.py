"""The ordinary terms: coded by patsy's rules, and kept as plain matrices."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.exceptions import PlamError
from plam.formula.syntax import OrdinaryTerm
from plam.formula.variables import Learnt, Sources, Variable, learn_variable
from plam.runtime import limits


@dataclass(frozen=True)
class FixedTerm:
    """An ordinary term's place in `Design.fixed`.

    For a lone factor, `coding` has the row of the term's columns that each of `levels` gives.
    """

    label: str
    columns: slice
    names: tuple[str, ...]
    levels: tuple[Any, ...] | None = None
    coding: FloatArray | None = None

    def level_codes(self, columns: FloatArray) -> np.ndarray:
        """The level of each row of a lone factor, read back from its `columns`."""
        assert self.coding is not None
        return np.argmax(columns @ self.coding.T - (self.coding**2).sum(axis=1) / 2, axis=1)


class Piece(NamedTuple):
    """One variable in a product, with its contrast matrix if it is a factor."""

    variable: int
    contrast: FloatArray | None


@dataclass(frozen=True)
class CodedTerm:
    """A term's columns: those numbered `kept` among its products, side by side.

    `means` are their training means, which stand in for the term where a level is unseen.
    """

    label: str
    members: tuple[int, ...]
    products: tuple[tuple[Piece, ...], ...]
    names: tuple[str, ...]
    kept: IntArray
    means: FloatArray

    def matrix(self, values: Sequence[np.ndarray]) -> FloatArray:
        n = len(values[self.members[0]])
        blocks = [np.empty((n, 0))]
        for product in self.products:
            block = np.ones((n, 1))
            for number, contrast in product:
                part = values[number] if contrast is None else contrast[values[number]]
                block = (part[:, :, None] * block[:, None, :]).reshape(n, -1)  # the first varies fastest
            blocks.append(block)
        matrix = np.hstack(blocks)[:, self.kept]
        for number in self.members:
            if values[number].ndim == 1:
                matrix[values[number] < 0] = self.means
        return matrix

    def keeping(self, columns: IntArray) -> "CodedTerm":
        names = tuple(self.names[i] for i in columns)
        return replace(self, names=names, kept=self.kept[columns], means=self.means[columns])


@dataclass(frozen=True)
class Ordinary:
    """All that the ordinary terms learnt."""

    variables: tuple[Variable, ...] = ()
    terms: tuple[CodedTerm, ...] = ()

    def matrix(self, values: Sequence[np.ndarray], n: int) -> FloatArray:
        """The intercept and the terms' columns, from the values of `variables`."""
        return np.hstack([np.ones((n, 1)), *(term.matrix(values) for term in self.terms)])

    def describe(self) -> tuple[FixedTerm, ...]:
        described, start = [], 1
        for term in self.terms:
            levels = self.variables[term.members[0]].levels if len(term.members) == 1 else None
            coding = None if levels is None else term.matrix([np.arange(len(levels))] * len(self.variables))
            described.append(
                FixedTerm(term.label, slice(start, start + len(term.names)), term.names, levels, coding)
            )
            start += len(term.names)
        return tuple(described)


def learn_variables(terms: Sequence[OrdinaryTerm], columns: Sources) -> list[Learnt]:
    learnt, width = [], 0
    for expression in dict.fromkeys(itertools.chain(*terms)):
        learnt.append(learn_variable(expression, columns, candidate=False))
        values = learnt[-1].values
        _check_columns(len(values), width := width + values.size // len(values), f"by {expression.text}")
    return learnt


def code_terms(terms: Sequence[OrdinaryTerm], learnt: Sequence[Learnt], lenient: bool) -> Ordinary:
    """Choose each term's contrasts and name its columns. The terms come out in patsy's order.

    When `lenient`, a contrast that needs a level which these rows lack gives way to the default.
    """
    if not terms:
        return Ordinary()
    import patsy

    numbers = {item.variable.expression: number for number, item in enumerate(learnt)}
    members = [tuple(numbers[expression] for expression in term) for term in terms]
    _check_width(members, learnt)
    # patsy needs only the shape of each variable, so it is shown a single row.
    factors, row = [], {}
    for number, (variable, values, _) in enumerate(learnt):
        name, levels = str(number), variable.levels
        contrast = _contrast(learnt[number], lenient)
        factors.append(patsy.LookupFactor(name, levels is not None, contrast, levels))
        row[name] = values[:1] if levels is None else [levels[0]]
    wanted = {patsy.Term([factors[number] for number in term]): term for term in members}
    (info,) = patsy.design_matrix_builders(
        [[patsy.INTERCEPT, *wanted]], lambda: [row], patsy.EvalEnvironment([])
    )
    coded = [_coded(wanted[term], info.term_codings[term], learnt) for term in info.terms[1:]]
    return Ordinary(tuple(item.variable for item in learnt), tuple(coded))


def _check_width(terms: list[tuple[int, ...]], learnt: Sequence[Learnt]) -> None:
    sizes = [len(v.levels) if v.levels is not None else values.shape[1] for v, values, _ in learnt]
    widths = [math.prod(sizes[number] for number in term) for term in terms]
    widest = ":".join(learnt[number].variable.expression.text for number in terms[np.argmax(widths)])
    _check_columns(len(learnt[0].values), sum(widths), f"{max(widths):,} of them in {widest}")


def _check_columns(rows: int, columns: int, where: str) -> None:
    advice = "Merge levels or remove terms."
    if columns > limits.MAX_ORDINARY_COLUMNS:
        raise PlamError(
            f"The ordinary terms come to as many as {columns:,} columns, {where}, and the limit is "
            f"{limits.MAX_ORDINARY_COLUMNS:,}. {advice}"
        )
    limits.check_entries(rows, columns, "The ordinary terms", advice)


def _contrast(learnt: Learnt, lenient: bool) -> Any:
    """The contrast given to C(), once it is known to suit the levels."""
    from patsy.contrasts import code_contrast_matrix

    variable, _, contrast = learnt
    if contrast is None or variable.levels is None:
        return None
    try:
        matrix = code_contrast_matrix(False, list(variable.levels), contrast).matrix
        if len(matrix) != len(variable.levels) or not np.isfinite(matrix).all():
            raise ValueError("it needs one finite row for each level")
    except Exception as error:
        if lenient:
            return None
        raise PlamError(
            f"The contrast in {variable.expression.text} does not suit the levels in use, "
            f"{list(variable.levels[:10])}: {error}."
        ) from None
    # patsy hashes what it is given, which a matrix would not allow, and calls it if it can.
    return contrast if callable(contrast) else lambda: contrast


def _coded(members: tuple[int, ...], subterms: list[Any], learnt: Sequence[Learnt]) -> CodedTerm:
    products, names = [], []
    for subterm in subterms:
        pieces, suffixes = [], []
        for factor in subterm.factors:
            number, contrast = int(factor.name()), subterm.contrast_matrices.get(factor)
            variable, values, _ = learnt[number]
            if contrast is not None:
                endings = contrast.column_suffixes
            else:
                endings = [""] if values.shape[1] == 1 else [f"[{i}]" for i in range(values.shape[1])]
            pieces.append(Piece(number, None if contrast is None else np.asarray(contrast.matrix, float)))
            suffixes.append([variable.expression.text + ending for ending in endings])
        products.append(tuple(pieces))
        names += [":".join(parts[::-1]) for parts in itertools.product(*suffixes[::-1])]
    label = ":".join(str(learnt[number].variable.expression.label) for number in members)
    return CodedTerm(
        label, members, tuple(products), tuple(names), np.arange(len(names)), np.zeros(len(names))
    )
