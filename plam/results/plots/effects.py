"""One panel for each term's effect."""

from __future__ import annotations

import math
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
from plam.results.record import Record
from plam.results.text import number, shorten
from plam.runtime.wording import count

PER_PAGE = 30
_PANEL = (2.5, 2.1)
_RUG_MARKS = 500
_COLUMNS = 5
_LEVELS_A_COLUMN = 15
_LEVEL_LETTERS = 18


@dataclass(frozen=True)
class _Panel:
    component: Component
    frame: pd.DataFrame
    partial: FloatArray | None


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
    working = record.family.working(record.response, record.model.estimate.eta, record.weights)[1]
    everything = [
        _Panel(f, f.frame(alpha=alpha), f._effect(f._x) + working if residuals else None) for f in chosen
    ]
    first = (page - 1) * PER_PAGE
    panels = everything[first : first + PER_PAGE]
    axes = _grid(panels, sharey) if ax is None else canvas.given_axes(ax, len(panels))
    shared = _limits(everything)
    for axis, panel in zip(axes, panels, strict=True):
        _draw(axis, panel, shared if sharey else _limits([panel]))
    figure = canvas.finished(axes[0])
    if ax is None and len(panels) > 1:
        figure.supylabel(_scale_name(record), fontsize="medium", **canvas.LITERAL)
    else:
        axes[0].set_ylabel(_scale_name(record), **canvas.LITERAL)
    if ax is None and pages > 1:
        title = f"Terms {first + 1} to {first + len(panels)} of {len(chosen)} (page={page} of {pages})"
        figure.suptitle(title, fontsize="medium")
    return figure


def _choose(results: FitAttributes, terms: Any) -> list[Component]:
    components = results.components
    if terms is None:
        # Factors go last, since the rows that hold their level names are taller.
        return sorted(components.values(), key=lambda component: component.kind == "factor")
    single = not pd.api.types.is_list_like(terms) or (isinstance(terms, tuple) and terms in components)
    try:
        return [components[label] for label in ([terms] if single else terms)]
    except KeyError as error:
        raise PlamError(error.args[0]) from None


def _scale_name(record: Record) -> str:
    link = record.family.labels.link
    return f"Effect on {link}{shorten(record.study.response_name, 24 - len(link) // 2)}"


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
    for place in places:
        axes.append(figure.add_subplot(cells[place], sharey=axes[0] if sharey and axes else None))
        if sharey and place[1].start:
            axes[-1].tick_params(labelleft=False)
            axes[-1].yaxis.get_offset_text().set_visible(False)
    return axes


def _limits(panels: list[_Panel]) -> tuple[float, float]:
    """Room for every effect, and for bands and residuals as far as they do not dwarf the effects."""
    effects = np.concatenate([panel.frame["effect"] for panel in panels])
    bands = np.concatenate([panel.frame[end] for panel in panels for end in ("lower", "upper")])
    core, rest = [effects, np.quantile(bands, [0.25, 0.75])], [bands]
    for panel in panels:
        if panel.partial is not None:
            core.append(np.quantile(panel.partial, [0.05, 0.95]))
            rest.append(panel.partial)
    low, high = np.concatenate(core).min(), np.concatenate(core).max()
    span = high - low or 1.0
    shown = np.concatenate(core + rest).clip(low - span / 2, high + span / 2)
    # More below, for the rug.
    return shown.min() - 0.12 * span, shown.max() + 0.06 * span


def _draw(ax: Axes, panel: _Panel, limits: tuple[float, float]) -> None:
    component, frame = panel.component, panel.frame
    term, colour, x = component._term, canvas.colour(component.kind), component._x
    ax.tick_params(labelsize="small")
    ax.axhline(0, color=canvas.ink(), linewidth=0.5, alpha=0.3, zorder=1)
    if term.levels is not None:
        places = np.arange(len(frame))
        size = 5 if len(frame) <= 12 else 3
        ax.vlines(places, frame["lower"], frame["upper"], color=colour, zorder=3)
        ax.plot(places, frame["effect"], "o", color=colour, markersize=size, zorder=4)
        x = x + np.random.default_rng(0).uniform(-0.25, 0.25, len(x))
        _name_levels(ax, panel)
        note = f"factor, {len(frame)} levels"
    else:
        ax.fill_between(
            frame["grid"], frame["lower"], frame["upper"], color=colour, alpha=0.25, linewidth=0, zorder=3
        )
        ax.plot(frame["grid"], frame["effect"], color=colour, zorder=4)
        marks = np.unique(np.quantile(x, np.linspace(0, 1, min(len(x), _RUG_MARKS)), method="nearest"))
        rug = {"color": canvas.ink(), "linewidth": 0.5, "alpha": 0.5}
        ax.vlines(marks, 0, 0.03, transform=ax.get_xaxis_transform(), **rug)
        canvas.tidy_numbers(ax.xaxis)
        linear = component.kind == "linear"
        note = f"linear, slope {number(term.slope, 3)}" if linear else f"nonlinear, edf {term.edf:.1f}"
    if panel.partial is not None:
        _scatter(ax, x, panel.partial, limits)
    ax.set_ylim(limits)
    canvas.tidy_numbers(ax.yaxis, 6)
    # A power of ten, if the ticks need one, stands at the end of the label's line.
    ax.xaxis.get_majorticklabels()
    power = ax.xaxis.get_major_formatter().get_offset()
    letters = int(_width_in_points(ax) / (0.55 * canvas.font_points("medium"))) - 2 * len(power)
    ax.set_xlabel(shorten(component.label, max(letters, 10)), **canvas.LITERAL)
    ax.set_title(note, loc="right", fontsize="small", color=colour, pad=3)


def _scatter(ax: Axes, x: FloatArray, partial: FloatArray, limits: tuple[float, float]) -> None:
    style, margin = canvas.dots(len(x)), 0.02 * (limits[1] - limits[0])
    below, above = partial < limits[0], partial > limits[1]
    ax.scatter(x[~below & ~above], partial[~below & ~above], zorder=2, **style)
    style.update(s=14, alpha=0.8)
    for beyond, edge, marker in ((below, limits[0] + 2.5 * margin, "v"), (above, limits[1] - margin, "^")):
        if beyond.any():
            ax.scatter(x[beyond], np.full(beyond.sum(), edge), marker=marker, **style)


def _width_in_points(ax: Axes) -> float:
    return ax.bbox.width / ax.figure.dpi * 72


def _level_names(panel: _Panel) -> list[str]:
    return [shorten(level, _LEVEL_LETTERS) for level in panel.component._term.levels or ()]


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
