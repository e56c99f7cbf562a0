"""patsy's stateful transforms, with what they learn held under plam's own names.

Each takes its state first: empty while it learns, when it fills it in. The splines are then evaluated by
patsy's public functions, with every knot and constraint given. The state's keys are part of the storage
format.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from plam._typing import FloatArray
from plam.runtime import limits

State = dict[str, Any]


def center(state: State, x: Any) -> Any:
    state.setdefault("mean", np.atleast_1d(np.mean(np.asarray(x, float), axis=0)))
    return x - _like_a_row(state["mean"], x)


def standardize(state: State, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> Any:
    if not state:
        values = np.asarray(x, float).reshape(len(x), -1)
        state.update(mean=values.mean(axis=0), squares=len(x) * values.var(axis=0), count=len(x))
    shifted = x - _like_a_row(state["mean"], x) * bool(center)
    return (
        shifted / _like_a_row(np.sqrt(state["squares"] / (state["count"] - ddof)), x) if rescale else shifted
    )


def bs(
    state: State,
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> FloatArray:
    """B-splines, which go on as straight lines past their end knots, where patsy gives up."""
    import patsy
    from scipy.interpolate import BSpline

    x = _column(x)
    if not state:
        _check_size(len(x), (df or 0) + np.size(knots) + degree)
        # patsy checks the arguments.
        patsy.bs(x, df, knots, degree, include_intercept, lower_bound, upper_bound)
        if knots is None:
            assert df is not None
            knots = np.quantile(x, np.linspace(0, 1, df - degree + 2 - bool(include_intercept))[1:-1])
        state["knots"] = np.sort(np.append(_bounds(x, lower_bound, upper_bound) * (int(degree) + 1), knots))
    every, degree = state["knots"], int(degree)
    inside = np.clip(x, every[0], every[-1])
    inner = every[degree + 1 : len(every) - degree - 1]
    basis = patsy.bs(inside, None, inner, degree, include_intercept, every[0], every[-1])
    if degree == 0 or np.array_equal(inside, x):
        return basis
    slopes = BSpline(every, np.eye(len(every) - degree - 1), degree)(inside, nu=1)
    return basis + (x - inside)[:, None] * slopes[:, -basis.shape[1] :]


def _cubic(name: str) -> Callable[..., FloatArray]:
    """cr, or the cyclic cc."""

    def spline(
        state: State,
        x: Any,
        df: int | None = None,
        knots: Any = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: Any = None,
    ) -> FloatArray:
        import patsy

        x, function = _column(x), getattr(patsy, name)
        if not state:
            _check_size(len(x), (df or 0) + np.size(knots))
            # patsy checks the arguments, and the width that it gives says how many knots it took.
            width = function(x, df, knots, lower_bound, upper_bound, constraints).shape[1]
            lower, upper = _bounds(x, lower_bound, upper_bound)
            if knots is None:
                count = (
                    width + (name == "cc") + (0 if constraints is None else len(np.atleast_2d(constraints)))
                )
                knots = np.quantile(np.unique(x[(x >= lower) & (x <= upper)]), np.linspace(0, 1, count)[1:-1])
            state["knots"] = np.unique(np.append([lower, upper], knots))
            state["constraints"] = _constraints(constraints, lambda: function(x, None, knots, lower, upper))
        every = state["knots"]
        return function(x, None, every[1:-1], every[0], every[-1], state["constraints"])

    return spline


def te(state: State, *margins: Any, constraints: Any = None) -> FloatArray:
    import patsy

    if not state:
        _check_size(len(margins[0]), math.prod(np.size(margin) // len(margin) for margin in margins))
        state["constraints"] = _constraints(constraints, lambda: patsy.te(*margins))
    return patsy.te(*margins, constraints=state["constraints"])


TRANSFORMS: dict[str, Callable[..., Any]] = {
    "center": center,
    "standardize": standardize,
    "scale": standardize,
    "bs": bs,
    "cr": _cubic("cr"),
    "cc": _cubic("cc"),
    "te": te,
}


def foreign(kind: type, state: State, /, *args: Any, **kwargs: Any) -> Any:
    """A stateful transform of the caller's own, whose state is its attributes."""
    transform = kind()
    if not state:
        transform.memorize_chunk(*args, **kwargs)
        transform.memorize_finish()
        state.update(vars(transform))
    vars(transform).update(state)
    return transform.transform(*args, **kwargs)


def _like_a_row(values: FloatArray, x: Any) -> Any:
    return values if np.ndim(x) == 2 else values[0]


def _column(x: Any) -> FloatArray:
    values = np.asarray(x, dtype=float)
    if values.size != len(values):
        raise ValueError("a spline takes one column")
    return values.ravel()


def _bounds(x: FloatArray, lower: float | None, upper: float | None) -> list[float]:
    return [float(x.min() if lower is None else lower), float(x.max() if upper is None else upper)]


def _constraints(given: Any, free: Callable[[], FloatArray]) -> FloatArray | None:
    if isinstance(given, str) and given == "center":
        return np.asarray(free()).mean(axis=0, keepdims=True)
    return None if given is None else np.atleast_2d(np.asarray(given, float))


def _check_size(rows: int, columns: int) -> None:
    if columns > limits.MAX_ORDINARY_COLUMNS or rows * columns > limits.MAX_ENTRIES:
        raise ValueError(
            f"it would have about {columns:,} columns, and the limit is {limits.MAX_ORDINARY_COLUMNS:,}, or "
            f"{limits.MAX_ENTRIES:,} values in all. Give it fewer degrees of freedom"
        )
