"""Reading a formula: patsy's algebra of terms, with s(...) and the dot added.

patsy's own parser cannot serve: it overflows the stack at 500 terms, and loses what is subtracted
from a dot.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from plam.exceptions import PlamError
from plam.formula.expressions import Expression
from plam.formula.names import Names
from plam.formula.tokens import Span, tokenize
from plam.runtime import limits

OrdinaryTerm = tuple[Expression, ...]  # the variables of one interaction

_OPERATORS = frozenset(("+", "-", "*", "/", ":", "**", "~"))
_NO_INTERCEPT = "The intercept cannot be removed: every curve is centred, so the model needs one."


@dataclass(frozen=True)
class Request:
    """One s(...) or dot: `expression` is None for the dot."""

    expression: Expression | None
    k: int
    forced: bool = False
    may_curve: bool = True


@dataclass(frozen=True)
class Formula:
    """What a formula asks for. `mentioned` holds the labels that the dot passes over."""

    response: Expression
    terms: tuple[OrdinaryTerm, ...]
    written: tuple[Request, ...]
    dot: Request | None
    mentioned: tuple[Any, ...]


@dataclass
class _Sum:
    """The value of a part of the right-hand side. Dictionaries serve as ordered sets."""

    terms: dict[frozenset[Expression], OrdinaryTerm] = field(default_factory=dict)
    requests: dict[Expression | None, tuple[Request, Span]] = field(default_factory=dict)
    intercept: bool = False


def read_formula(text: str, names: Names, k: int) -> Formula:
    """Parse `text`; `k` is the basis size for an s(...) that states none."""
    tokens = [token.text for token in tokenize(text)[0]]
    for at, token in enumerate(tokens):
        if token in ("|", "||") and tokens[max(at - 3, 0) : at] in [[sign, "(", "1"] for sign in "~+"]:
            raise PlamError(
                f"(1 | {tokens[at + 1]}) asks for a random intercept. Leave it out of the formula, and pass "
                f'groups="{tokens[at + 1]}".'
            )
    return _Parser(text, names, k).formula()


def checked_k(k: Any, error: Callable[[str], PlamError] = PlamError) -> int:
    """The basis size as an int, if it is within the limits."""
    if not isinstance(k, int | np.integer) or not limits.MIN_K <= k <= limits.MAX_K:
        raise error(f"k must be a whole number from {limits.MIN_K} to {limits.MAX_K}, not {k!r}.")
    return int(k)


class _Parser:
    """Recursive descent. From loosest to tightest: + and -, * and /, the colon, **."""

    def __init__(self, text: str, names: Names, k: int) -> None:
        self.tokens, self.partners = tokenize(text)
        self.tokens.append(Span(text, len(text), len(text)))
        self.names, self.k = names, k
        self.at = 0
        self.removed: list[Expression] = []

    def formula(self) -> Formula:
        end = len(self.tokens) - 1
        tilde = self._find(("~",), 0, end)
        if tilde in (0, end):
            raise self._span(0, max(tilde, 1)).error(
                'A formula has a response, a tilde and then the terms, as in "y ~ s(.)".'
            )
        response = self._response(tilde)
        self.at = tilde + 1
        right = self._sum()
        self._expect(end)
        if frozenset([response]) in right.terms or response in right.requests:
            raise self._span(0, tilde).error("The response is also among the terms. Remove it from them.")
        for expression, (_, span) in right.requests.items():
            if expression is not None and frozenset([expression]) in right.terms:
                raise span.error(
                    f"{expression.text} is both an ordinary term and a candidate. To keep it in the model "
                    f"and let the data choose its shape, write s({expression.text}, force=True) alone."
                )
        terms = tuple(right.terms.values())
        used = [response, *self.removed, *filter(None, right.requests), *(e for term in terms for e in term)]
        dot = right.requests.pop(None, (None,))[0]
        written = tuple(request for request, _ in right.requests.values())
        return Formula(response, terms, written, dot, tuple(s.label for e in used for s in e.sources))

    def _response(self, stop: int) -> Expression:
        span = self._span(0, stop)
        if self.names.column(span) is None and (self._find(("+", ","), 0, stop) < stop or span.text == "."):
            raise span.error("There can be only one response. For the sum of two columns, write I(a + b).")
        return self.names.bind(span)

    def _sum(self) -> _Sum:
        total = _Sum()
        sign = self._take("+", "-") or "+"
        while sign:
            first = self.at
            if self._peek() in ("+", "-") and self.tokens[self.at + 1].text == "1":
                sign = "-" if self._take("+", "-") != sign else "+"  # patsy's "x + -1"
            if self._take("0"):
                part, sign = _Sum(intercept=True), "+" if sign == "-" else "-"
            else:
                part = self._product()
            (self._add if sign == "+" else self._subtract)(total, part, self._span(first, self.at))
            sign = self._take("+", "-")
        return total

    def _add(self, total: _Sum, part: _Sum, span: Span) -> None:
        total.intercept |= part.intercept
        _extend(total, part.terms.values(), span)
        for key, (request, place) in part.requests.items():
            if total.requests.setdefault(key, (request, place))[0] != request:
                raise place.error("This candidate is already in the formula, with other options. Keep one.")

    def _subtract(self, total: _Sum, part: _Sum, span: Span) -> None:
        if part.intercept:
            raise span.error(_NO_INTERCEPT)
        if None in part.requests:
            raise span.error("The dot cannot be subtracted. Name the columns to leave out.")
        for key in part.terms:
            total.terms.pop(key, None)
        alone = [term[0] for term in part.terms.values() if len(term) == 1]
        for expression in (*alone, *filter(None, part.requests)):
            total.requests.pop(expression, None)
            self.removed.append(expression)

    def _product(self) -> _Sum:
        first, left = self.at, self._interaction()
        while operator := self._take("*", "/"):
            right = self._interaction()
            span = self._span(first, self.at)
            _check_ordinary(span, left, right)
            outer = list(left.terms.values())
            if operator == "*":
                _extend(left, right.terms.values(), span)
            else:
                outer = [tuple(expression for term in outer for expression in term)]
            _extend(left, _cross(outer, right, span), span)
        return left

    def _interaction(self) -> _Sum:
        first, left = self.at, self._power()
        while self._take(":"):
            right = self._power()
            span = self._span(first, self.at)
            _check_ordinary(span, left, right)
            left = _extend(_Sum(), _cross(list(left.terms.values()), right, span), span)
        return left

    def _power(self) -> _Sum:
        first, base = self.at, self._operand()
        while self._take("**"):
            power = self._peek()
            if not (power.isascii() and power.isdigit() and len(power) < 9 and int(power) > 0):
                raise self.tokens[self.at].error(
                    "** needs a positive whole number. For a power, write I(x**p)."
                )
            self.at += 1
            span = self._span(first, self.at)
            _check_ordinary(span, base)
            if len(base.terms) == 1 and int(power) > 1:
                raise span.error(f"In a formula ** crosses terms. For a power, write I({span.text}).")
            factors, latest = list(base.terms.values()), base
            for _ in range(1, min(int(power), len(factors), limits.MAX_INTERACTION_ORDER + 1)):
                latest = _extend(_Sum(), _cross(factors, latest, span), span)
                _extend(base, latest.terms.values(), span)
        return base

    def _operand(self) -> _Sum:
        first = self.at
        if self._take("("):
            inner = self._sum()
            self._expect(self.partners[first])
            self.at += 1
            return inner
        self.at = self._find((*_OPERATORS, ")"), first, len(self.tokens) - 1)
        if self.at == first:
            raise self.tokens[first].error("A term is missing here.")
        span = self._span(first, self.at)
        if span.text == "1":
            return _Sum(intercept=True)
        if span.text == ".":
            return _Sum(requests={None: (Request(None, k=2, may_curve=False), span)})
        if self.tokens[first].text == "s" and self.tokens[first + 1].text == "(":
            request = self._request(first + 2, self.partners[first + 1], span)
            self.at = self.partners[first + 1] + 1
            return _Sum(requests={request.expression: (request, span)})
        expression = self.names.bind(span)
        return _Sum(terms={frozenset([expression]): (expression,)})

    def _request(self, start: int, stop: int, whole: Span) -> Request:
        """The inside of s(...)."""
        comma = self._find((",",), start, stop)
        if comma == start or self._find(("=",), start, comma) < comma:
            raise whole.error("s() needs a column or an expression first, as in s(x) or s(.).")
        subject, options = self._span(start, comma), {}
        while comma + 1 < stop:
            start, comma = comma + 1, self._find((",",), comma + 1, stop)
            name = self.tokens[start].text
            if comma - start < 3 or self.tokens[start + 1].text != "=":
                raise whole.error(
                    "s() takes one variable: surfaces are not supported. Write s(a) + s(b), and give "
                    "options by name, as in s(a, k=8)."
                )
            if name not in ("k", "force") or name in options:
                raise self._span(start, comma).error("The options of s() are k and force, once each.")
            options[name] = self.names.value(self._span(start + 2, comma))
        k, forced = checked_k(options.get("k", self.k), whole.error), options.get("force", False)
        if not isinstance(forced, bool | np.bool_):
            raise whole.error(f"force must be True or False, not {forced!r}.")
        return Request(None if subject.text == "." else self.names.bind(subject), k, bool(forced))

    def _peek(self) -> str:
        return self.tokens[self.at].text

    def _take(self, *texts: str) -> str:
        """Step over the next token if it is one of these, and return it."""
        text = self._peek()
        if text not in texts:
            return ""
        self.at += 1
        return text

    def _expect(self, position: int) -> None:
        if self.at != position:
            raise self.tokens[self.at].error(
                "A formula has only one tilde." if self._peek() == "~" else "A + or - is missing before this."
            )

    def _find(self, texts: tuple[str, ...], start: int, stop: int) -> int:
        """The first of these tokens outside any bracket, or `stop`."""
        while start < stop and self.tokens[start].text not in texts:
            start = self.partners.get(start, start) + 1
        return start

    def _span(self, start: int, stop: int) -> Span:
        return self.tokens[start].through(self.tokens[stop - 1])


def _check_ordinary(span: Span, *parts: _Sum) -> None:
    if any(part.requests for part in parts):
        raise span.error(
            "s(...) and the dot cannot be part of an interaction: the model is additive. "
            "Write an ordinary term such as a:g, or a product such as s(a * b)."
        )
    if any(part.intercept for part in parts):
        raise span.error("The intercept cannot be part of an interaction.")


def _cross(left: list[OrdinaryTerm], right: _Sum, span: Span) -> Iterable[OrdinaryTerm]:
    for one in left:
        for other in right.terms.values():
            term = tuple(dict.fromkeys(one + other))
            if len(term) > limits.MAX_INTERACTION_ORDER:
                raise span.error(f"An interaction can have at most {limits.MAX_INTERACTION_ORDER} variables.")
            yield term


def _extend(total: _Sum, terms: Iterable[OrdinaryTerm], span: Span) -> _Sum:
    for term in terms:
        total.terms.setdefault(frozenset(term), term)
        if len(total.terms) > limits.MAX_ORDINARY_COLUMNS:
            raise span.error(
                f"The formula has more than {limits.MAX_ORDINARY_COLUMNS:,} ordinary terms, which are never "
                "screened. Write the columns as candidates, with s(...) or the dot."
            )
    return total
