"""Python expressions over columns, and the state that patsy's transforms learn inside them."""

import functools
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from plam._typing import FloatArray
from plam.exceptions import PlamError
from plam.formula import transforms
from plam.formula.environment import Borrowed, Environment
from plam.formula.transforms import State
from plam.runtime.wording import as_term, quote
from plam.tables.values import Values, as_series

PATSY_NAMES = frozenset(
    ("center", "standardize", "scale", "bs", "cr", "cc", "te")  # noqa: RUF005
    + ("Treatment", "Sum", "Poly", "Helmert", "Diff", "ContrastMatrix")
)

_C_OF_COLUMN = ("C(_column0)", "C(_column0,")


class Source(NamedTuple):
    """A column that an expression reads; `categorical` when it is given straight to C()."""

    label: Any
    categorical: bool = False


class Categories(NamedTuple):
    """What C() returns."""

    data: Any
    contrast: Any = None
    levels: Any = None


def placeholder(number: int) -> str:
    """The name under which an expression's code knows one of its sources."""
    return f"_column{number}"


@dataclass(frozen=True)
class Expression:
    """One variable of a formula. Two are equal when they compute the same, however they are spelt."""

    code: str
    sources: tuple[Source, ...]
    text: str = field(compare=False)
    constants: dict[str, Any] = field(default_factory=dict, compare=False)
    functions: tuple[str, ...] = field(default=(), compare=False)  # names that are the caller's own
    borrowed: Borrowed = field(default_factory=Borrowed, compare=False)  # those of them still at hand

    @classmethod
    def of_column(cls, label: Any, text: str | None = None) -> "Expression":
        return cls(placeholder(0), (Source(label),), text or str(label))

    @property
    def is_column(self) -> bool:
        return self.code == placeholder(0)

    @property
    def label(self) -> Any:
        """A plain column keeps its own label."""
        return self.sources[0].label if self.is_column else self.text

    @property
    def alias(self) -> Any:
        """The same for a column and for C() of it; for any other expression, itself."""
        return self.sources[0].label if self.is_column or self.code.startswith(_C_OF_COLUMN) else self

    def wrapped(self, period: float) -> "Expression":
        """The phase of this value in a cycle."""
        return replace(self, code=f"({self.code}) % {period!r}")

    def at_column(self, label: Any) -> "Expression":
        """An expression of the dot, with that column in the dot's place."""
        text = re.sub(r"(?<![\w.])\.(?![\w.])", lambda _: as_term(label), self.text)
        return replace(self, sources=(Source(label),), text=text)

    def on_block(self, environment: Environment, block: FloatArray) -> FloatArray:
        """An expression of the dot, on many columns at once."""
        return np.asarray(self._run([block], _refuse_state, environment, ""), dtype=float)

    def learn(self, columns: Mapping[Source, Values]) -> tuple[Any, tuple[State, ...]]:
        """The value on the training rows, and what each stateful transform learnt, in call order."""
        states: list[State] = []
        return self._evaluate(columns, functools.partial(_learn, states), {}), tuple(states)

    def replay(
        self, columns: Mapping[Source, Values], states: tuple[State, ...], environment: Environment
    ) -> Any:
        """The value on other rows."""
        return self._evaluate(columns, functools.partial(_replay, iter(states)), environment)

    def _evaluate(
        self, columns: Mapping[Source, Values], stateful: Callable[..., Any], environment: Environment
    ) -> Any:
        if self.is_column:
            return columns[self.sources[0]]
        values = [as_series(columns[source], source.categorical) for source in self.sources]
        return self._run(values, stateful, environment, self._advice(columns))

    def _run(
        self, values: list[Any], stateful: Callable[..., Any], environment: Environment, advice: str
    ) -> Any:
        namespace = {**_standard_names(), **self.constants}
        for name in self.functions:
            if name not in self.borrowed and name not in environment:
                raise PlamError(
                    f"The term {self.text} uses your own {quote(name)}, which is not stored with the model. "
                    f"Define or import {name} where you call predict."
                )
            namespace[name] = self.borrowed[name] if name in self.borrowed else environment[name]
        for name, value in namespace.items():
            if hasattr(value, "__patsy_stateful_transform__"):
                namespace[name] = functools.partial(stateful, _transform(value))
        namespace |= {placeholder(number): value for number, value in enumerate(values)}
        try:
            with np.errstate(all="ignore"):  # values that are not finite are refused by name afterwards
                return eval(self.code, namespace)
        except Exception as error:
            raise PlamError(
                f"The term {self.text} cannot be computed ({type(error).__name__}: {error}).{advice}"
            ) from None

    def _advice(self, columns: Mapping[Source, Values]) -> str:
        if "^" in self.code:
            return " Write a power as I(x**2)."
        for source in self.sources:
            if isinstance(columns[source], pd.Categorical) and not source.categorical:
                return f" Note that {as_term(source.label)} holds categories, not numbers."
        return ""


@functools.cache
def _standard_names() -> dict[str, Any]:
    from patsy import builtins

    return {"np": np, "C": _categories, "I": builtins.I, **{n: getattr(builtins, n) for n in PATSY_NAMES}}


def _categories(data: Any, contrast: Any = None, levels: Any = None) -> Categories:
    inner = data if isinstance(data, Categories) else Categories(data)
    return Categories(
        inner.data,
        inner.contrast if contrast is None else contrast,
        inner.levels if levels is None else list(levels),
    )


def _refuse_state(transform: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    raise ValueError("a function of the dot must act on each value alone, as np.log does")


def _learn(states: list[State], transform: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    states.append(state := State())
    return transform(state, *args, **kwargs)


def _replay(states: Iterator[State], transform: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return transform(dict(next(states)), *args, **kwargs)


def _transform(function: Any) -> Callable[..., Any]:
    """plam's own form of one of patsy's stateful transforms, under whatever name it was imported."""
    for name, transform in transforms.TRANSFORMS.items():
        if function is _standard_names()[name]:
            return transform
    return functools.partial(transforms.foreign, function.__patsy_stateful_transform__)
