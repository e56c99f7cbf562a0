"""One term's panel: what it holds, and how it is drawn."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from plam._typing import FloatArray
from plam.results.components import Component, grid_of
from plam.results.plots import canvas
from plam.results.plots.joint import JointEffect, draw_levels, draw_surface
from plam.results.plots.residuals import Partial, Residuals, draw_partial
from plam.results.text import number, shorten
from plam.runtime.wording import count
from plam.terms import CyclicBasis

_STEPS = 200
_RUG_MARKS = 500
# The share of a panel's height that the classes' rugs take together.
_RUG_HEIGHT = 0.09
_LEVEL_LETTERS = 18
# The scale has room for this share of a factor's rows, so that one extreme level cannot flatten the rest.
_LEVELS_SHOWN = 0.99
# An axis leaves out this share of the rows at an end if they reach further than the others span. A normal
# sample would need a value at 6 sd for that.
_TAIL = 0.02


@dataclass(frozen=True)
class Panel:
    """`frame` has the effect and its band: on a grid, or for a pair at its rows.

    Attributes
    ----------
    curves
        The number of classes, if the frame has each one's curve below the last.
    has_marks
        Whether each class's rows are marked under those curves.
    remark
        Goes before the note above the panel.
    """

    component: Component
    frame: pd.DataFrame
    partial: Partial | None = None
    joint: JointEffect | None = None
    curves: int = 0
    has_marks: bool = True
    remark: str = ""

    @classmethod
    def of(
        cls, f: Component, components: Mapping[Any, Component], alpha: float, residuals: Residuals | None
    ) -> Panel:
        """A proxy's band would say nothing, since other columns would do as well, and so has no width."""
        joint = None
        if f.kind == "interaction":
            joint = JointEffect(f, [components.get(label) for label in f._term.members], alpha)
            effect, half = joint.at(f._x[:: len(f._x) // 2000 + 1])
            frame = pd.DataFrame({"effect": effect, "lower": effect - half, "upper": effect + half})
        else:
            frame = pd.DataFrame({"grid": (grid := grid_along(f)), **f._band(grid, alpha)})
        if f._term.is_proxy:
            return cls(f, frame.assign(lower=frame["effect"], upper=frame["effect"]), None, joint)
        return cls(f, frame, None if joint or residuals is None else residuals.around(f, grid), joint)

    @property
    def is_proxy(self) -> bool:
        return self.component._term.is_proxy

    @property
    def colour(self) -> str:
        return canvas.MUTED if self.is_proxy else canvas.colour(self.component.kind)

    @property
    def is_surface(self) -> bool:
        return self.joint is not None and self.joint.by is None

    @property
    def axis(self) -> int:
        """Which of the term's variables runs along the horizontal axis."""
        return int(self.joint is not None and self.joint.by == 0)

    @property
    def levels(self) -> tuple[Any, ...] | None:
        return self.component._margins[self.axis][2]

    @property
    def effects(self) -> FloatArray:
        """Those that the scale must hold."""
        effects = self.frame["effect"].to_numpy()
        if self.component.kind != "factor" or self.curves:
            return effects
        tail = (1 - _LEVELS_SHOWN) / 2
        return np.quantile(effects[self.component._x.astype(np.intp)], [tail, 1 - tail], method="nearest")

    @property
    def level_names(self) -> list[str]:
        return [shorten(level, _LEVEL_LETTERS) for level in self.levels or ()]

    def has_upright_names(self, inches: float) -> bool:
        """Whether the level names are too long to lie side by side."""
        names = self.level_names
        return len(names) * (max(map(len, names), default=0) + 1) > 12 * inches


def grid_along(f: Component) -> FloatArray:
    """Without a long, thin tail, which would squeeze all other rows into a corner and set the scale."""
    grid = grid_of(f._basis, _STEPS)
    if f._term.levels is not None or isinstance(f._basis, CyclicBasis):
        return grid
    low, high = np.quantile(f._x, _TAIL, method="lower"), np.quantile(f._x, 1 - _TAIL, method="higher")
    if low == high:
        return grid
    is_cut = np.array([low - grid[0], grid[-1] - high]) > high - low
    start, stop = np.where(is_cut, [low, high], grid[[0, -1]])
    return np.linspace(start, stop, _STEPS)


def draw_panel(ax: Axes, panel: Panel, limits: tuple[float, float], remark: str = "") -> None:
    """`remark` goes before the note above the panel."""
    ax.tick_params(labelsize="small")
    if panel.is_proxy:
        ax.set_facecolor("none")
        ax.spines[:].set_color(canvas.MUTED)
    if not panel.is_surface:
        ax.axhline(0, color=canvas.ink(), linewidth=0.5, alpha=0.3, zorder=1)
    if panel.joint is not None:
        (draw_surface if panel.is_surface else draw_levels)(ax, panel.joint)
        note = panel.joint.title
    elif panel.curves:
        note = _draw_classes(ax, panel)
    else:
        note = (_draw_curve if panel.levels is None else _draw_factor)(ax, panel, limits)
    if not panel.is_surface:
        ax.set_ylim(limits)
    canvas.tidy_numbers(ax.yaxis, 4 if panel.is_proxy else 6)
    if panel.levels is None:
        canvas.tidy_numbers(ax.xaxis)
        if panel.joint is None and np.array_equal(np.unique(panel.component._x), [0, 1]):
            ax.set_xticks([0, 1])
    else:
        _name_levels(ax, panel)
    # A power of ten, if the ticks need one, stands at the end of the label's line.
    ax.xaxis.get_majorticklabels()
    power = ax.xaxis.get_major_formatter().get_offset()
    letters = int(_width_in_points(ax) / (0.55 * canvas.font_points("medium"))) - 2 * len(power)
    ax.set_xlabel(_fitted_label(panel, max(letters, 10)), **canvas.LITERAL)
    note = "only a proxy" if panel.is_proxy else note
    colour = canvas.ink() if panel.curves and not panel.is_proxy else panel.colour
    ax.set_title(
        panel.remark + remark + note, loc="right", fontsize="small", color=colour, pad=3, **canvas.LITERAL
    )


def _fitted_label(panel: Panel, letters: int) -> str:
    """Where the dot's function leaves no room for the column's name, it is only called f."""
    whole, label = str(_axis_label(panel)), str(panel.component._margins[panel.axis].label)
    if len(whole) > letters and whole != label:
        return f"f({shorten(label, letters - 3)})"
    return shorten(whole, letters)


def _axis_label(panel: Panel) -> Any:
    """A column under a function of the dot keeps its label, but is drawn on that function's scale."""
    term, (label, basis, _) = panel.component._term, panel.component._margins[panel.axis]
    if (
        term.position is None
        or isinstance(basis, CyclicBasis)
        or term.variables[panel.axis].expression.is_column
    ):
        return label
    return term.variables[panel.axis].expression.text


def _draw_factor(ax: Axes, panel: Panel, limits: tuple[float, float]) -> str:
    """A level beyond the scale is a triangle at its edge."""
    frame, colour = panel.frame, panel.colour
    places, effects, size = np.arange(len(frame)), frame["effect"].to_numpy(), 5 if len(frame) <= 12 else 3
    inside = np.clip(effects, *(np.array(limits) + np.array([0.03, -0.03]) * np.ptp(limits)))
    ax.vlines(places, frame["lower"], frame["upper"], color=colour, zorder=3)
    for marker, chosen in (("o", inside == effects), ("^", inside < effects), ("v", inside > effects)):
        if chosen.any():
            ax.plot(places[chosen], inside[chosen], marker, color=colour, markersize=size, zorder=4)
    if panel.partial is not None:
        draw_partial(ax, panel.partial, limits)
    return f"{'trend' if panel.component._term.is_trend else 'factor'}, {len(frame)} levels"


def _draw_curve(ax: Axes, panel: Panel, limits: tuple[float, float]) -> str:
    term, frame, x = panel.component._term, panel.frame, panel.component._x
    colour, (start, stop) = panel.colour, frame["grid"].iloc[[0, -1]]
    ax.fill_between(
        frame["grid"], frame["lower"], frame["upper"], color=colour, alpha=0.25, linewidth=0, zorder=3
    )
    ax.plot(frame["grid"], frame["effect"], color=colour, zorder=4)
    marks = np.unique(np.quantile(x, np.linspace(0, 1, min(len(x), _RUG_MARKS)), method="nearest"))
    ink = canvas.MUTED if panel.is_proxy else canvas.ink()
    marks = marks[(start <= marks) & (marks <= stop)]
    ax.vlines(marks, 0, 0.03, transform=ax.get_xaxis_transform(), color=ink, linewidth=0.5, alpha=0.5)
    if panel.partial is not None:
        draw_partial(ax, panel.partial, limits)
    _note_tails(ax, x[x < start], x[x > stop])
    if term.kind == "linear":
        return f"linear, slope {number(term.slope, 3)}"
    return f"{'cyclic' if isinstance(term.basis, CyclicBasis) else 'nonlinear'}, edf {term.edf:.1f}"


def _draw_classes(ax: Axes, panel: Panel) -> str:
    """A curve for each class, over a rug for each; or at each of a factor's levels a point for each."""
    record, x = panel.component._term.record, panel.component._x
    assert record.classes is not None
    table, own = (
        panel.frame[["grid", "effect", "lower", "upper"]].to_numpy(),
        record.classes.of_rows(record.response),
    )
    step = _RUG_HEIGHT / panel.curves
    for k, (part, colour) in enumerate(
        zip(np.split(table, panel.curves), canvas.class_colours(record), strict=True)
    ):
        grid, effect, lower, upper = part.T
        if panel.levels is not None:
            grid = grid + 0.6 * ((k + 0.5) / panel.curves - 0.5)
            ax.vlines(grid, lower, upper, color=colour, linewidth=1)
            ax.plot(grid, effect, "o", color=colour, markersize=3.5)
            continue
        ax.fill_between(grid, lower, upper, color=colour, alpha=0.4 / panel.curves, linewidth=0, zorder=3)
        ax.plot(grid, effect, color=colour, zorder=4)
        if panel.has_marks:
            marks = np.unique(np.quantile(x[own == k], np.linspace(0, 1, _RUG_MARKS), method="nearest"))
            marks, bottom = marks[(grid[0] <= marks) & (marks <= grid[-1])], _RUG_HEIGHT - (k + 1) * step
            ax.vlines(marks, bottom, bottom + step, colour, linewidth=0.6, transform=ax.get_xaxis_transform())
    if panel.levels is None:
        _note_tails(ax, x[x < table[0, 0]], x[x > table[-1, 0]], 1 - 1.5 * _RUG_HEIGHT)
    return panel.component.kind


def _note_tails(ax: Axes, below: FloatArray, above: FloatArray, height: float = 0.04) -> None:
    """Say how many rows lie beyond the axis, and how far."""
    ends = [f"{float(f'{end(each):.4g}'):.8g}" for end, each in ((min, below), (max, above)) if len(each)]
    if ends:
        note = f"{count(len(below) + len(above), 'more row')}, out to {' and '.join(ends)}"
        place, side = (0.98, "right") if len(above) else (0.02, "left")
        ax.text(
            place, height, note, ha=side, va="bottom", transform=ax.transAxes, fontsize="x-small", alpha=0.7
        )


def _width_in_points(ax: Axes) -> float:
    return ax.bbox.width / ax.figure.dpi * 72


def _name_levels(ax: Axes, panel: Panel) -> None:
    names, room = panel.level_names, _width_in_points(ax)
    if not panel.has_upright_names(room / 72 * 10 / canvas.font_points("medium")):
        ax.set_xticks(range(len(names)), names, **canvas.LITERAL)
    else:
        size = float(np.clip(room / len(names) / 1.15, 5, canvas.font_points("small")))
        step = math.ceil(len(names) * size * 1.15 / room - 1e-9)
        ax.set_xticks(range(0, len(names), step), names[::step], rotation=90, fontsize=size, **canvas.LITERAL)
    ax.set_xlim(-0.6, len(names) - 0.4)
