"""Cutting a formula into tokens, and pointing at a part of it."""

import re
from typing import NamedTuple

from plam.exceptions import PlamError
from plam.runtime import limits

_TOKEN = re.compile(
    r"""
    "(?:[^"\\]|\\.)*" | '(?:[^'\\]|\\.)*'      # a string
    | \*\* | [=!<>]=
    | [\w.]+
    | \S
    """,
    re.VERBOSE | re.DOTALL,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_CONTEXT = 30  # characters shown on each side of the caret


class Span(NamedTuple):
    """A stretch of a formula."""

    formula: str
    start: int
    stop: int

    @property
    def text(self) -> str:
        return self.formula[self.start : self.stop]

    def through(self, last: "Span") -> "Span":
        return Span(self.formula, self.start, last.stop)

    def error(self, message: str) -> PlamError:
        """An error that shows the formula with carets under this stretch."""
        stop = min(self.stop, self.start + 2 * _CONTEXT)
        left, right = max(self.start - _CONTEXT, 0), stop + _CONTEXT
        before = ("..." if left else "") + self.formula[left : self.start]
        after = self.formula[self.start : right] + ("..." if right < len(self.formula) else "")
        line = re.sub(r"\s", " ", before + after)
        return PlamError(f"{message}\n    {line}\n    {' ' * len(before)}{'^' * max(stop - self.start, 1)}")


def tokenize(formula: str) -> tuple[list[Span], dict[int, int]]:
    """The tokens, and for each opening bracket the number of the token that closes it."""
    if len(formula) > limits.MAX_FORMULA_LENGTH:
        raise PlamError(
            f"The formula has {len(formula):,} characters and the limit is {limits.MAX_FORMULA_LENGTH:,}. "
            "Write s(.) for all the remaining columns."
        )
    tokens: list[Span] = []
    partners: dict[int, int] = {}
    unclosed: list[int] = []
    for number, match in enumerate(_TOKEN.finditer(formula)):
        token, text = Span(formula, *match.span()), match.group()
        tokens.append(token)
        if text in _CLOSERS:
            unclosed.append(number)
            if len(unclosed) > limits.MAX_NESTING:
                raise token.error(f"Brackets are nested more than {limits.MAX_NESTING} deep.")
        elif text in _CLOSERS.values():
            if not unclosed or _CLOSERS[tokens[unclosed[-1]].text] != text:
                raise token.error("This bracket closes nothing.")
            partners[unclosed.pop()] = number
        elif text in ("'", '"'):
            raise token.error('This quote is never closed. Write a label that holds one as Q("it\'s").')
        elif text in "`“”‘’":
            raise token.error('Only straight quotes can be used. Write an awkward label as Q("a b").')
    if unclosed:
        raise tokens[unclosed[-1]].error("This bracket is never closed.")
    return tokens, partners
