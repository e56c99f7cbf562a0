"""Reading a formula: patsy's algebra of terms, with s(...) and the dot added.

patsy's own parser cannot serve: it overflows the stack at 500 terms, and loses what is subtracted
from a dot.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from plam.exceptions import PlamError
from plam.formula.expressions import Expression
from plam.formula.names import Names
from plam.formula.requests import OPTIONS, Request, RequestKey, read_request
from plam.formula.tokens import Span, tokenize
from plam.runtime import limits

OrdinaryTerm = tuple[Expression, ...]  # the variables of one interaction

_OPERATORS = frozenset(("+", "-", "*", "/", ":", "**", "~"))
# The last has the names that R gives them.
_SURV_ARGUMENTS = (("time", "event"), ("start", "stop", "event"), ("time", "time2", "event"))
_NO_INTERCEPT = "The intercept cannot be removed: every curve is centred, so the model needs one."


@dataclass(frozen=True)
class Formula:
    """What a formula asks for.

    Attributes
    ----------
    written
        The single candidates, with the members of `pairs` that are not ordinary terms.
    mentioned
        The labels that the dot passes over.
    event, start
        Of Surv(time, event) or Surv(start, stop, event). The time or the stop is the `response`.
    """

    response: Expression
    terms: tuple[OrdinaryTerm, ...]
    written: tuple[Request, ...]
    dot: Request | None
    mentioned: tuple[Any, ...]
    pairs: tuple[Request, ...] = ()
    event: Expression | None = None
    strata: tuple[Expression, ...] = ()
    start: Expression | None = None
    strata_span: Span | None = None


@dataclass
class _Sum:
    """The value of a part of the right-hand side. Dictionaries serve as ordered sets."""

    terms: dict[frozenset[Expression], OrdinaryTerm] = field(default_factory=dict)
    requests: dict[RequestKey, tuple[Request, Span]] = field(default_factory=dict)
    strata: tuple[Expression, ...] = ()
    intercept: bool = False


def read_formula(text: str, names: Names, k: int | None) -> Formula:
    """Parse `text`; `k` is the basis size for an s(...) that states none."""
    tokens = [token.text for token in tokenize(text)[0]]
    for at, token in enumerate(tokens):
        if token in ("|", "||") and tokens[max(at - 3, 0) : at] in [[sign, "(", "1"] for sign in "~+"]:
            raise PlamError(
                f"(1 | {tokens[at + 1]}) asks for a random intercept. Leave it out of the formula, and pass "
                f'groups="{tokens[at + 1]}".'
            )
    return _Parser(text, names, k).formula()


class _Parser:
    """Recursive descent. From loosest to tightest: + and -, * and /, the colon, **."""

    def __init__(self, text: str, names: Names, k: int | None) -> None:
        self.tokens, self.partners = tokenize(text)
        self.tokens.append(Span(text, len(text), len(text)))
        self.names, self.k = names, k
        self.at = 0
        self.removed: list[Expression] = []
        self.event: Expression | None = None
        self.start: Expression | None = None
        self.strata_span: Span | None = None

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
        outcomes = list(filter(None, (response, self.event)))
        members = [member for request, _ in right.requests.values() for member in request.members]
        if any(frozenset([each]) in right.terms or each in members for each in outcomes):
            raise self._span(0, tilde).error("The response is also among the terms. Remove it from them.")
        for key, (request, span) in right.requests.items():
            if key is not None and frozenset(request.members) in right.terms:
                text = ", ".join(member.text for member in request.members)
                raise span.error(
                    f"{text.replace(', ', ':') if request.partner else text} is both an ordinary term and a "
                    "candidate. To keep it in the model and let the data choose its shape, write "
                    f"s({text}, force=True) alone."
                )
        terms, dot = tuple(right.terms.values()), right.requests.pop(None, (None,))[0]
        used = [*outcomes, *self.removed, *members, *right.strata, *(e for term in terms for e in term)]
        used += filter(None, [self.start])
        written, pairs = self._with_main_effects(right)
        mentioned = tuple(source.label for expression in used for source in expression.sources)
        strata = tuple(dict.fromkeys(right.strata))
        return Formula(
            response, terms, written, dot, mentioned, pairs, self.event, strata, self.start, self.strata_span
        )

    def _with_main_effects(self, right: _Sum) -> tuple[tuple[Request, ...], tuple[Request, ...]]:
        """The single candidates and the pairs. A pair's members join the first, or are ordinary terms."""
        singles = {key: request for key, (request, _) in right.requests.items() if request.partner is None}
        # g is the same variable as an ordinary C(g).
        ordinary = {term[0].alias: term[0] for term in right.terms.values() if len(term) == 1}
        ordinary |= {key.alias: key for key in singles if isinstance(key, Expression)}
        pairs = []
        for request, span in right.requests.values():
            if request.partner is None:
                continue
            first, second = (ordinary.get(member.alias, member) for member in request.members)
            for member, period in ((first, request.period), (second, None)):
                if member in self.removed:
                    raise span.error(
                        f"{member.text} is subtracted, but this pair needs it. Keep one of them."
                    )
                main = None
                if frozenset([member]) not in right.terms:
                    main = singles.setdefault(member, Request(member, request.k, period=period))
                if period is not None and (main is None or main.period != period):
                    raise span.error(
                        f"{member.text} has another period, or none, elsewhere in the formula. Write it as "
                        f"s({member.text}, period={period:g}) there."
                    )
            pairs.append(replace(request, expression=first, partner=second))
        return tuple(singles.values()), tuple(pairs)

    def _response(self, stop: int) -> Expression:
        span = self._span(0, stop)
        if (arguments := self._call("Surv", 0, stop)) is not None:
            for names in _SURV_ARGUMENTS:
                given = dict(zip(names, arguments[0], strict=False)) | arguments[1]
                if len(arguments[0]) + len(arguments[1]) == len(names) and set(given) == set(names):
                    *starts, time, self.event = (self.names.bind(given[name]) for name in names)
                    self.start = starts[0] if starts else None
                    return time
            raise span.error(
                "Surv() takes a time and an event, as in Surv(time, status == 2), or a start, a stop and an "
                "event. Only right censoring is supported."
            )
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
        total.strata += part.strata
        _extend(total, part.terms.values(), span)
        for key, (request, place) in part.requests.items():
            if total.requests.setdefault(key, (request, place))[0] != request:
                raise place.error("This candidate is already in the formula, with other options. Keep one.")

    def _subtract(self, total: _Sum, part: _Sum, span: Span) -> None:
        if part.intercept:
            raise span.error(_NO_INTERCEPT)
        if part.strata:
            raise span.error("strata() cannot be subtracted. Leave it out.")
        if None in part.requests:
            raise span.error("The dot cannot be subtracted. Name the columns to leave out.")
        for key in part.terms:
            total.terms.pop(key, None)
        alone = [term[0] for term in part.terms.values() if len(term) == 1]
        for candidate in (*alone, *part.requests):
            total.requests.pop(candidate, None)
            self.removed += [candidate] if isinstance(candidate, Expression) else []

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
            return _Sum(requests={request.key: (request, span)})
        if (arguments := self._call("strata", first, self.at)) is not None:
            if not arguments[0] or arguments[1]:
                raise span.error("strata() takes one column or more, as in strata(centre).")
            self.strata_span = span
            return _Sum(strata=tuple(self.names.bind_labels(each) for each in arguments[0]))
        expression = self.names.bind(span)
        return _Sum(terms={frozenset([expression]): (expression,)})

    def _request(self, start: int, stop: int, whole: Span) -> Request:
        """The inside of s(...)."""
        subjects, options = self._arguments(start, stop, whole)
        if not subjects:
            raise whole.error("s() needs a column or an expression first, as in s(x) or s(.).")
        for name, span in options.items():
            if name not in OPTIONS:
                raise span.error(f"The options of s() are {', '.join(OPTIONS[:-1])} and {OPTIONS[-1]}.")
        return read_request(subjects, options, whole, self.names, self.k)

    def _call(self, name: str, start: int, stop: int) -> tuple[list[Span], dict[str, Span]] | None:
        """The arguments, if these tokens are a call of `name` and not a column's label."""
        span = self._span(start, stop)
        is_call = self.tokens[start].text == name and self.partners.get(start + 1) == stop - 1
        return self._arguments(start + 2, stop - 1, span) if is_call and not self.names.column(span) else None

    def _arguments(self, start: int, stop: int, whole: Span) -> tuple[list[Span], dict[str, Span]]:
        """Those given by position, and by name."""
        ordered, named = list[Span](), dict[str, Span]()
        while start < stop:
            comma = self._find((",",), start, stop)
            if comma - start > 2 and self.tokens[start + 1].text == "=":
                if self.tokens[start].text in named:
                    raise self._span(start, comma).error("This option is given twice. Give each once.")
                named[self.tokens[start].text] = self._span(start + 2, comma)
            elif comma == start or named or self._find(("=",), start, comma) < comma:
                raise whole.error("Give a column or an expression first, and then options by name, as k=8.")
            else:
                ordered.append(self._span(start, comma))
            start = comma + 1
        return ordered, named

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
            "s(...) and the dot cannot be part of an ordinary interaction. Write a pair as s(a, b) or s(a, "
            "by=g), or pass interactions=True to search for pairs."
        )
    if any(part.strata for part in parts):
        raise span.error("strata() cannot be part of an interaction. Write x:C(g) beside it.")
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
