"""What s(...) asks for: its arguments, checked."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from plam.exceptions import PlamError
from plam.formula.expressions import Expression
from plam.formula.names import Names
from plam.formula.tokens import Span, tokenize
from plam.runtime import limits

OPTIONS = ("k", "force", "period", "by", "among")

# A candidate is known by its expression, a pair by its two in either order, and the dot by None.
RequestKey: TypeAlias = Expression | frozenset[Expression] | None


@dataclass(frozen=True)
class Request:
    """One s(...) or dot.

    Attributes
    ----------
    expression, partner
        None for the dot; and the second member of a pair, which with `is_by` multiplies a curve in the first.
    k
        None if the data are to choose.
    among, through
        The labels to which the dot is confined, and the function that its columns pass through.
    """

    expression: Expression | None
    k: int | None
    forced: bool = False
    may_curve: bool = True
    period: float | None = None
    partner: Expression | None = None
    is_by: bool = False
    among: tuple[Any, ...] | None = None
    through: Expression | None = None

    @property
    def members(self) -> tuple[Expression, ...]:
        return tuple(filter(None, (self.expression, self.partner)))

    @property
    def key(self) -> RequestKey:
        return self.expression if self.partner is None else frozenset(self.members)


def checked_k(k: Any, error: Callable[[str], PlamError] = PlamError) -> int | None:
    """The basis size as an int, if it is within the limits; or None."""
    if k is not None and (not isinstance(k, int | np.integer) or not limits.MIN_K <= k <= limits.MAX_K):
        raise error(f"k must be a whole number from {limits.MIN_K} to {limits.MAX_K}, not {k!r}.")
    return None if k is None else int(k)


def read_request(
    subjects: Sequence[Span], options: dict[str, Span], whole: Span, names: Names, k: int | None
) -> Request:
    """`subjects` are the arguments given by position. `k` serves if the options state none."""
    variables = [*subjects, *([options["by"]] if "by" in options else [])]
    if len(variables) > 2:
        raise whole.error("s() takes one variable or two. Write each pair by itself: s(a, b) + s(a, c).")
    values = {name: names.value(span) for name, span in options.items() if name != "by"}
    k, forced = checked_k(values.get("k", k), whole.error), values.get("force", False)
    if not isinstance(forced, bool | np.bool_):
        raise whole.error(f"force must be True or False, not {forced!r}.")
    if any(_has_dot(span, names) for span in variables):
        if len(variables) > 1 or "period" in options:
            raise whole.error(
                "The dot takes no period and no partner. Write s(x, period=...) for one column; to search "
                "for pairs, pass interactions=True."
            )
        among = _labels(values["among"], options["among"]) if "among" in options else None
        through = None if subjects[0].text == "." else names.bind_dot(subjects[0])
        return Request(None, k, bool(forced), among=among, through=through)
    if "among" in options:
        raise whole.error("among= confines the dot, as in s(., among=labels). Leave it out here.")
    period = values.get("period")
    if period is not None and (
        isinstance(period, bool) or not isinstance(period, numbers.Real) or not 0 < float(period) < math.inf
    ):
        raise whole.error(f"period must be a positive number, such as 24 for hours, not {period!r}.")
    if len(variables) == 2 and variables[1].text.isdigit():
        raise whole.error(f"Give options by name, as in s({subjects[0].text}, k={variables[1].text}).")
    first, *others = map(names.bind, variables)
    if first in others:
        raise whole.error(f"A pair needs two different variables. For a curve, write s({first.text}).")
    return Request(
        first,
        k,
        bool(forced),
        period=None if period is None else float(period),
        partner=others[0] if others else None,
        is_by="by" in options,
    )


def _has_dot(span: Span, names: Names) -> bool:
    if span.text != "." and names.column(span) is not None:
        return False
    return any(token.text == "." for token in tokenize(span.text)[0])


def _labels(given: Any, span: Span) -> tuple[Any, ...]:
    """A list of labels, or a Series that marks them."""
    if isinstance(given, pd.Series) and pd.api.types.is_bool_dtype(given) and not given.hasnans:
        given = given.index[given.to_numpy(bool)]
    if not pd.api.types.is_list_like(given) or getattr(given, "ndim", 1) != 1:
        raise span.error(f'among= takes a list of labels, such as ["a", "b"], not {type(given).__name__}.')
    labels = tuple(given.tolist() if hasattr(given, "tolist") else given)
    if not labels or not all(map(pd.api.types.is_hashable, labels)):
        raise span.error("among= needs one label or more, each that of a column.")
    if all(isinstance(label, bool) for label in labels):
        raise span.error("among= takes labels, and these are True and False. Write data.columns[mask].")
    return labels
