"""One panel for each term's effect."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from plam._typing import FloatArray
from plam.exceptions import PlamError
from plam.fitting.options import whole_number
from plam.results.attributes import FitAttributes
from plam.results.components import Component
from plam.results.plots import canvas
from plam.results.plots.joint import JointEffect, draw_levels, draw_surface
from plam.results.record import Record
from plam.results.text import number, shorten
from plam.runtime.wording import count
from plam.terms import CyclicBasis

PER_PAGE = 30
_PANEL = (2.5, 2.1)
_RUG_MARKS = 500
_COLUMNS = 5
_LEVELS_A_COLUMN = 15
_LEVEL_LETTERS = 18


# The scale has room for this share of a factor's rows, so that one extreme level cannot flatten the rest.
_LEVELS_SHOWN = 0.99
# Bands and residuals may widen the scale by this share of the effects' range each way. Where the effects are
# small beside the noise, it first takes in most of the residuals, up to this many times that range.
_ROOM, _MOST_ROOM = 0.5, 1.0


@dataclass(frozen=True)
class _Panel:
    """`frame` has the effect and its band: on a grid, or for a pair at its rows."""

    component: Component
    frame: pd.DataFrame
    partial: FloatArray | None
    joint: JointEffect | None = None

    @classmethod
    def of(
        cls, f: Component, components: Mapping[Any, Component], alpha: float, residuals: FloatArray | None
    ) -> _Panel:
        if f.kind != "interaction":
            return cls(f, f.frame(alpha=alpha), None if residuals is None else f._effect(f._x) + residuals)
        joint = JointEffect(f, [components.get(label) for label in f._term.members], alpha)
        effect, half = joint.at(f._x[:: len(f._x) // 2000 + 1])
        return cls(
            f, pd.DataFrame({"effect": effect, "lower": effect - half, "upper": effect + half}), None, joint
        )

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
        if self.component.kind != "factor":
            return effects
        tail = (1 - _LEVELS_SHOWN) / 2
        return np.quantile(effects[self.component._x.astype(np.intp)], [tail, 1 - tail], method="nearest")


def plot_components(
    results: FitAttributes, terms: Any, residuals: bool, alpha: float, sharey: bool, page: int, ax: Any
) -> Figure:
    record, chosen = results._record, _choose(results, terms)
    pages = max(math.ceil(len(chosen) / PER_PAGE), 1)
    if whole_number("page", page, 1) > pages:
        raise PlamError(
            f"page={page} is past the end: {count(len(chosen), 'term')} fill {count(pages, 'page')}."
        )
    if not chosen:
        blank = canvas.new_figure(4, 1.5).subplots() if ax is None else canvas.given_axes(ax, 1)[0]
        return canvas.say(blank, "No term was selected." if not results.selected else "No term to draw.")
    working = record.family.partial_residuals(record.response, record.model.estimate.eta, record.weights)
    everything = [_Panel.of(f, results.components, alpha, working if residuals else None) for f in chosen]
    first = (page - 1) * PER_PAGE
    panels = everything[first : first + PER_PAGE]
    axes = _grid(panels, sharey) if ax is None else canvas.given_axes(ax, len(panels))
    shared = _limits([panel for panel in everything if not panel.is_surface] or everything)
    for axis, panel in zip(axes, panels, strict=True):
        _draw(axis, panel, shared if sharey else _limits([panel]))
    figure = canvas.finished(axes[0])
    if ax is None and len(panels) > 1:
        figure.supylabel(_scale_name(record), fontsize="medium", **canvas.LITERAL)
    elif not panels[0].is_surface:
        axes[0].set_ylabel(_scale_name(record), **canvas.LITERAL)
    if ax is None and pages > 1:
        title = f"Terms {first + 1} to {first + len(panels)} of {len(chosen)} (page={page} of {pages})"
        figure.suptitle(title, fontsize="medium")
    return figure


def _choose(results: FitAttributes, terms: Any) -> list[Component]:
    components = results.components
    if terms is None:
        # Factors go last, since the rows that hold their level names are taller.
        return sorted(
            components.values(),
            key=lambda component: (component.kind == "factor", component.kind == "interaction"),
        )
    single = not pd.api.types.is_list_like(terms) or (isinstance(terms, tuple) and terms in components)
    try:
        return [components[label] for label in ([terms] if single else terms)]
    except KeyError as error:
        raise PlamError(error.args[0]) from None


def _scale_name(record: Record) -> str:
    words = record.family.labels.effect
    return f"Effect on {words.format(shorten(record.study.response_name, 25 - len(words) // 2))}"


def _grid(panels: list[_Panel], sharey: bool) -> list[Axes]:
    """Rows of panels, in which a factor with many levels takes several columns."""
    spans = [min(math.ceil(len(_level_names(panel)) / _LEVELS_A_COLUMN), _COLUMNS) or 1 for panel in panels]
    total = sum(spans)
    columns = max(total if total <= 3 else min(math.ceil(math.sqrt(total)), _COLUMNS), *spans)
    width, height = (4.0, 3.0) if total == 1 else _PANEL
    places, upright, row, column = [], set(), 0, 0
    for panel, span in zip(panels, spans, strict=True):
        if column + span > columns:
            row, column = row + 1, 0
        places.append((row, slice(column, column := column + span)))
        if _upright(panel, 0.7 * width * span):
            upright.add(row)
    figure = canvas.new_figure(0.7 + width * columns, 0.3 + height * (row + 1) + 0.8 * len(upright))
    cells, axes = figure.add_gridspec(row + 1, columns), list[Axes]()
    first, follows_one = None, False
    for panel, place in zip(panels, places, strict=True):
        is_shared = sharey and not panel.is_surface
        axes.append(figure.add_subplot(cells[place], sharey=first if is_shared else None))
        if is_shared and follows_one and place[1].start:
            axes[-1].tick_params(labelleft=False)
            axes[-1].yaxis.get_offset_text().set_visible(False)
        first, follows_one = first or (axes[-1] if is_shared else None), is_shared
    return axes


def _limits(panels: list[_Panel]) -> tuple[float, float]:
    """Room for the effects, and for bands and residuals as far as they do not dwarf them."""
    effects = np.concatenate([panel.effects for panel in panels])
    bands = np.concatenate([panel.frame[end] for panel in panels for end in ("lower", "upper")])
    partials = [panel.partial for panel in panels if panel.partial is not None]
    middles = np.ravel(
        [np.quantile(values, [0.05, 0.95]) for values in partials] + [np.quantile(bands, [0.25, 0.75])]
    )
    low, high = effects.min(), effects.max()
    room = _MOST_ROOM * (high - low or np.ptp(middles) or 1.0)
    low, high = np.clip([min(low, middles.min()), max(high, middles.max())], low - room, high + room)
    span = high - low or 1.0
    shown = np.concatenate((effects, bands, *partials)).clip(low - _ROOM * span, high + _ROOM * span)
    # More below, for the rug.
    return shown.min() - 0.12 * span, shown.max() + 0.06 * span


def _draw(ax: Axes, panel: _Panel, limits: tuple[float, float]) -> None:
    component = panel.component
    ax.tick_params(labelsize="small")
    if not panel.is_surface:
        ax.axhline(0, color=canvas.ink(), linewidth=0.5, alpha=0.3, zorder=1)
    if panel.joint is not None:
        (draw_surface if panel.is_surface else draw_levels)(ax, panel.joint)
        note = panel.joint.title
    else:
        note = (_draw_curve if panel.levels is None else _draw_factor)(ax, panel, limits)
    if not panel.is_surface:
        ax.set_ylim(limits)
    canvas.tidy_numbers(ax.yaxis, 6)
    if panel.levels is None:
        canvas.tidy_numbers(ax.xaxis)
    else:
        _name_levels(ax, panel)
    # A power of ten, if the ticks need one, stands at the end of the label's line.
    ax.xaxis.get_majorticklabels()
    power = ax.xaxis.get_major_formatter().get_offset()
    letters = int(_width_in_points(ax) / (0.55 * canvas.font_points("medium"))) - 2 * len(power)
    ax.set_xlabel(shorten(_axis_label(panel), max(letters, 10)), **canvas.LITERAL)
    ax.set_title(note, loc="right", fontsize="small", color=canvas.colour(component.kind), pad=3)


def _axis_label(panel: _Panel) -> Any:
    """A column under a function of the dot keeps its label, but is drawn on that function's scale."""
    term, (label, basis, _) = panel.component._term, panel.component._margins[panel.axis]
    if (
        term.position is None
        or isinstance(basis, CyclicBasis)
        or term.variables[panel.axis].expression.is_column
    ):
        return label
    return term.variables[panel.axis].expression.text


def _draw_factor(ax: Axes, panel: _Panel, limits: tuple[float, float]) -> str:
    """A level beyond the scale is a triangle at its edge."""
    frame, colour, x = panel.frame, canvas.colour("factor"), panel.component._x
    places, effects, size = np.arange(len(frame)), frame["effect"].to_numpy(), 5 if len(frame) <= 12 else 3
    inside = np.clip(effects, *(np.array(limits) + np.array([0.03, -0.03]) * np.ptp(limits)))
    ax.vlines(places, frame["lower"], frame["upper"], color=colour, zorder=3)
    for marker, chosen in (("o", inside == effects), ("^", inside < effects), ("v", inside > effects)):
        if chosen.any():
            ax.plot(places[chosen], inside[chosen], marker, color=colour, markersize=size, zorder=4)
    if panel.partial is not None:
        _scatter(ax, x + np.random.default_rng(0).uniform(-0.25, 0.25, len(x)), panel.partial, limits)
    return f"{'trend' if panel.component._term.is_trend else 'factor'}, {len(frame)} levels"


def _draw_curve(ax: Axes, panel: _Panel, limits: tuple[float, float]) -> str:
    term, frame, x = panel.component._term, panel.frame, panel.component._x
    colour = canvas.colour(term.kind)
    ax.fill_between(
        frame["grid"], frame["lower"], frame["upper"], color=colour, alpha=0.25, linewidth=0, zorder=3
    )
    ax.plot(frame["grid"], frame["effect"], color=colour, zorder=4)
    marks = np.unique(np.quantile(x, np.linspace(0, 1, min(len(x), _RUG_MARKS)), method="nearest"))
    ax.vlines(
        marks, 0, 0.03, transform=ax.get_xaxis_transform(), color=canvas.ink(), linewidth=0.5, alpha=0.5
    )
    if panel.partial is not None:
        _scatter(ax, x, panel.partial, limits)
    if term.kind == "linear":
        return f"linear, slope {number(term.slope, 3)}"
    return f"{'cyclic' if isinstance(term.basis, CyclicBasis) else 'nonlinear'}, edf {term.edf:.1f}"


def _scatter(ax: Axes, x: FloatArray, partial: FloatArray, limits: tuple[float, float]) -> None:
    style, margin = canvas.dots(len(x)), 0.02 * (limits[1] - limits[0])
    below, above = partial < limits[0], partial > limits[1]
    ax.scatter(x[~below & ~above], partial[~below & ~above], zorder=2, **style)
    style.update(canvas.dots(30 * int(np.count_nonzero(below | above))), s=14)
    for beyond, edge, marker in ((below, limits[0] + 2.5 * margin, "v"), (above, limits[1] - margin, "^")):
        if beyond.any():
            ax.scatter(x[beyond], np.full(beyond.sum(), edge), marker=marker, **style)


def _width_in_points(ax: Axes) -> float:
    return ax.bbox.width / ax.figure.dpi * 72


def _level_names(panel: _Panel) -> list[str]:
    return [shorten(level, _LEVEL_LETTERS) for level in panel.levels or ()]


def _upright(panel: _Panel, inches: float) -> bool:
    """Whether the level names are too long to lie side by side."""
    names = _level_names(panel)
    return len(names) * (max(map(len, names), default=0) + 1) > 12 * inches


def _name_levels(ax: Axes, panel: _Panel) -> None:
    names, room = _level_names(panel), _width_in_points(ax)
    if not _upright(panel, room / 72 * 10 / canvas.font_points("medium")):
        ax.set_xticks(range(len(names)), names, **canvas.LITERAL)
    else:
        size = float(np.clip(room / len(names) / 1.15, 5, canvas.font_points("small")))
        step = math.ceil(len(names) * size * 1.15 / room - 1e-9)
        ax.set_xticks(range(0, len(names), step), names[::step], rotation=90, fontsize=size, **canvas.LITERAL)
    ax.set_xlim(-0.6, len(names) - 0.4)
