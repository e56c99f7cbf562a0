"""Terms that one number describes, a row each: a forest plot for findings, and plain bars for proxies."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from plam.results.components import Component
from plam.results.plots import canvas
from plam.results.text import shorten
from plam.results.wald import critical_value, row_variances

# In inches: a forest's width, a row's height, the room for an axis, and the width of a column of bars.
WIDTH, _ROW, _AXIS, _BARS_WIDTH = 6.0, 0.2, 0.7, 3.7
# Up to so many bars stand in one column.
_FEWEST_BARS = 6
# Counts of an allele. A gap that is filled with the median may hold a half.
_GENOTYPES = (0.0, 0.5, 1.0, 1.5, 2.0)
# The axis reaches at most this many times as far as a typical interval, which one wild term cannot change.
_REACH = 4.0


class Interval(NamedTuple):
    """A row of the forest. Unless its effect `is_per_unit`, its name has the two values."""

    name: str
    kind: str
    is_per_unit: bool
    effect: float
    half_width: float


def is_discrete(f: Component) -> bool:
    """Whether it has two values, or is a line in the count of an allele."""
    if f.kind == "interaction":
        return False
    values = np.unique(f._x)
    return len(values) == 2 or (f.kind == "linear" and bool(np.isin(values, _GENOTYPES).all()))


def is_straight(f: Component) -> bool:
    return f.kind == "linear" or is_discrete(f)


def interval(f: Component, alpha: float) -> Interval:
    """The effect of the higher value against the lower, or of one more allele."""
    values, term = np.unique(f._x), f._term
    is_unit = term.levels is None and bool(np.isin(values, _GENOTYPES).all())
    low, high = f._matrix(np.array([0.0, 1.0]) if is_unit else values)
    se = math.sqrt(row_variances((high - low)[None], term.covariance)[0])
    return Interval(
        shorten(f.label, 28) if is_unit else _contrast_name(f),
        f.kind,
        is_unit,
        float((high - low) @ term.coef),
        critical_value(alpha, term.df) * se,
    )


def _contrast_name(f: Component) -> str:
    low, high = (shorten(level, 10) for level in f._term.levels or map("{:g}".format, np.unique(f._x)))
    return f"{shorten(f.label, 20)}: {high} vs {low}"


def height(rows: int) -> float:
    """Of a forest, in inches."""
    return _AXIS + _ROW * rows if rows else 0.0


def draw_forest(figure: FigureBase, rows: list[Interval], name: str, width: float) -> None:
    """Highest effect first. One beyond the scale is a triangle at its edge, with its value."""
    rows = sorted(rows, key=lambda row: -row.effect)
    ax = figure.add_subplot(figure.add_gridspec(1, max(int(width / WIDTH), 1))[0])
    effects, halves = np.array([(row.effect, row.half_width) for row in rows]).T
    reach = _REACH * np.median(np.abs(effects) + halves)
    low, high = np.clip([min((effects - halves).min(), 0), max((effects + halves).max(), 0)], -reach, reach)
    colours = [canvas.colour(row.kind) for row in rows]
    ax.hlines(range(len(rows)), effects - halves, effects + halves, colours)
    for place, (effect, colour) in enumerate(zip(effects, colours, strict=True)):
        shown = min(max(effect, low), high)
        marker = "o" if shown == effect else ">" if shown < effect else "<"
        ax.plot(shown, place, marker, color=colour, markersize=5)
        if shown != effect:
            side, shift = ("right", -6) if shown < effect else ("left", 6)
            ax.annotate(
                f"{effect:.3g}",
                (shown, place),
                (shift, 1),
                textcoords="offset points",
                ha=side,
                fontsize="x-small",
            )
    margin = 0.04 * (high - low or 1.0)
    ax.set_xlim(low - margin, high + margin)
    _finish(ax, [row.name for row in rows])
    ax.set_xlabel(name + (", per unit" if any(row.is_per_unit for row in rows) else ""), **canvas.LITERAL)


def _bars_a_column(count: int, width: float) -> int:
    return math.ceil(count / min(int(width / _BARS_WIDTH), math.ceil(count / _FEWEST_BARS) or 1))


def bars_height(count: int, width: float) -> float:
    """Of so many bars in a figure of that width, in inches."""
    return height(_bars_a_column(count, width))


def draw_bars(figure: FigureBase, proxies: list[Component], name: str, width: float) -> None:
    """Each proxy's effect for one standard deviation, without an interval."""
    length, cells = (
        _bars_a_column(len(proxies), width),
        figure.add_gridspec(1, int(width / _BARS_WIDTH), wspace=0.06),
    )
    reach = 1.05 * max(f._term.effect for f in proxies) or 1.0
    for column, start in enumerate(range(0, len(proxies), length)):
        ax, part = figure.add_subplot(cells[column]), proxies[start : start + length]
        rises = [np.diff(f._effect(np.array([f._x.min(), f._x.max()])))[0] for f in part]
        sizes = np.sign(rises) * [f._term.effect for f in part]
        ax.barh(range(len(part)), sizes, 0.5, color=canvas.MUTED, alpha=0.6, linewidth=0)
        _finish(ax, [_contrast_name(f) if f.kind == "factor" else shorten(f.label, 28) for f in part])
        ax.set(xlim=(-reach, reach), ylim=(length - 0.5, -0.5), facecolor="none")
        ax.spines[["left", "top", "right"]].set_visible(False)
        ax.set_xlabel(f"{name}, for one sd" if not column else "", fontsize="small", **canvas.LITERAL)


def _finish(ax: Axes, names: list[str]) -> None:
    ax.axvline(0, color=canvas.ink(), linewidth=0.5, alpha=0.5, zorder=1)
    canvas.label_rows(ax, names, max(map(len, names)) * 2)
    canvas.tidy_numbers(ax.xaxis)
    ax.grid(axis="y", color=canvas.MUTED, alpha=0.15, linewidth=0.6)
    ax.set_axisbelow(True)
    ax.tick_params(axis="x", labelsize="small")
