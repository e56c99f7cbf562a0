"""Every candidate's probability and slope against its position."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from plam._typing import FloatArray, IntArray
from plam.posterior.signals import LIKELY, Signal
from plam.results.effects import effect_table
from plam.results.plots import canvas
from plam.results.positions import Positions, positions_of
from plam.results.record import Record
from plam.results.text import shorten
from plam.results.wald import critical_value
from plam.runtime import regimes

_SIZE = (9.0, 5.0)
# Up to so many columns can each be named on the axis.
_MOST_NAMED = 50
_MOST_SIGNALS_NAMED = 12
# Of the points in one cell of this grid, one is drawn. A cell is smaller than a point.
_CELLS = (1500, 250)
# As shares of the axis: the gap between chromosomes, and the least room for the columns without a position.
_GAP, _LEAST_OTHERS = 0.006, 0.04
_SIGNAL = canvas.COLOURS["nonlinear"]


class _Layout(NamedTuple):
    """Each candidate's place on the axis and its stretch of that; and each stretch's name and middle."""

    x: FloatArray
    stretches: IntArray
    names: list[str]
    middles: list[float]


def plot_effects(record: Record, along: Any) -> Figure:
    table, study = effect_table(record, "plot_effects()"), record.study
    if table.empty:
        return canvas.say(canvas.new_figure(4, 1.5).subplots(), "The model has no candidates.")
    positions = positions_of(study, along)
    is_named = positions.is_order and len(table) <= _MOST_NAMED
    layout = _lay_out(
        positions._replace(values=np.arange(len(table), dtype=float)) if is_named else positions
    )
    top, bottom = canvas.new_figure(_SIZE[0], _SIZE[1] + 0.8 * is_named).subplots(2, sharex=True)
    signals = [s for s in record.posterior("plot_effects()").signals if s.members[0] < len(table)]
    likely = (signal.members.tolist() for signal in signals if signal.probability >= LIKELY)
    members = np.array([j for j in itertools.chain(*likely) if j < len(table)], np.intp)
    _draw_points(top, layout, table["probability"].to_numpy(), members, len(table) <= _CELLS[0])
    _draw_sets(top, layout.x, signals)
    if record.shape:
        _draw_class_slopes(bottom, layout, table, record)
    else:
        _draw_slopes(bottom, layout, table, members)
    top.axhline(LIKELY, color=canvas.ink(), linestyle="--", linewidth=0.7, alpha=0.5)
    top.set(ylim=(-0.03, 1.14), yticks=np.linspace(0, 1, 6), ylabel="Probability of an effect")
    bottom.set_ylabel(f"{canvas.effect_name(record)}\nfor one sd", **canvas.LITERAL)
    canvas.tidy_numbers(bottom.yaxis, 6)
    _name_axis(bottom, positions, layout, study.labels if is_named else None)
    top.figure.align_ylabels()
    if signals and not is_named:
        _name_signals(top, layout.x, signals, study.labels)
    return canvas.finished(top)


def _lay_out(positions: Positions) -> _Layout:
    """Chromosomes end to end, and then the candidates without a position, in their order."""
    x, names, middles = positions.values.copy(), list(positions.chromosomes), []
    stretches = np.zeros(len(x), np.intp) if positions.codes is None else positions.codes.copy()
    others = np.flatnonzero(np.isnan(x))
    if names:
        ends = pd.Series(x).groupby(stretches).agg(["min", "max"]).loc[0:].to_numpy()
        lengths = np.diff(ends).ravel()
        steps = lengths + (_GAP * lengths.sum() or 1.0)
        starts = np.cumsum(steps) - steps
        x, middles = x + (starts - ends[:, 0])[stretches], (starts + lengths / 2).tolist()
    if len(others):
        last, span = np.nanmax(x), np.nanmax(x) - np.nanmin(x) or 1.0
        room = span * min(max(len(others) / len(x), _LEAST_OTHERS), 0.25)
        start = last + _LEAST_OTHERS * span
        x[others], stretches[others] = start + room * (np.arange(len(others)) + 0.5) / len(others), -1
        names, middles = [*names, "other"], [*middles, start + room / 2]
    return _Layout(x, stretches, names, middles)


def _visible(x: FloatArray, y: FloatArray) -> IntArray:
    """The points that are not hidden behind another, so that a million are as quick to draw as a few."""
    known = np.flatnonzero(~np.isnan(y))
    if len(known) <= _CELLS[0]:
        return known
    across, up = (
        ((values - values.min()) / (np.ptp(values) or 1.0) * (cells - 1)).astype(np.intp)
        for values, cells in zip((x[known], y[known]), _CELLS, strict=True)
    )
    return known[np.unique(across * _CELLS[1] + up, return_index=True)[1]]


def _draw_points(ax: Axes, layout: _Layout, y: FloatArray, members: IntArray, has_stems: bool) -> None:
    """Neighbouring chromosomes in two shades, and the `members` in a colour of their own."""
    shown = _visible(layout.x, y)
    size = 4.0 if len(y) <= _MOST_NAMED else 2.5
    for shade, colour in enumerate((canvas.COLOURS["linear"], canvas.SKY_BLUE)):
        part = shown[layout.stretches[shown] % 2 == shade]
        x, is_many = layout.x[part], len(shown) > regimes.VECTOR_POINTS
        ax.plot(x, y[part], "o", color=colour, markersize=size, markeredgewidth=0, rasterized=is_many)
        if has_stems:
            ax.vlines(x, 0, y[part], colour, linewidth=0.6, alpha=0.4)
    ax.plot(layout.x[members], y[members], "o", color=_SIGNAL, markersize=4, zorder=4)


def _draw_slopes(ax: Axes, layout: _Layout, table: pd.DataFrame, members: IntArray) -> None:
    """With 95% intervals for a few columns, and among many for those that are likely on their own."""
    slope, half = table["slope"].to_numpy(), critical_value(0.05, np.inf) * table["se"].to_numpy()
    is_few = len(table) <= _MOST_NAMED
    ax.axhline(0, color=canvas.ink(), linewidth=0.5, alpha=0.5, zorder=1)
    _draw_points(ax, layout, slope, members, not is_few and len(table) <= _CELLS[0])
    barred = np.flatnonzero(is_few | (table["probability"] >= LIKELY))
    colours = np.where(np.isin(barred, members), _SIGNAL, canvas.COLOURS["linear"]).tolist()
    ax.vlines(layout.x[barred], (slope - half)[barred], (slope + half)[barred], colours, linewidth=0.9)


def _draw_class_slopes(ax: Axes, layout: _Layout, table: pd.DataFrame, record: Record) -> None:
    ax.axhline(0, color=canvas.ink(), linewidth=0.5, alpha=0.5, zorder=1)
    size, is_many = 4.0 if len(table) <= _MOST_NAMED else 3.0, table["slope"].size > regimes.VECTOR_POINTS
    for slope, colour in zip(table["slope"].to_numpy().T, canvas.class_colours(record), strict=True):
        shown = _visible(layout.x, slope)
        ax.plot(layout.x[shown], slope[shown], "o", color=colour, ms=size, mew=0, rasterized=is_many)
    canvas.class_legend(ax.figure.canvas.figure, record, "outside lower center")


def _draw_sets(ax: Axes, x: FloatArray, signals: list[Signal]) -> None:
    """A set's own probability stands over its leader, since its members may each have little."""
    handles = []
    if any(signal.probability >= LIKELY for signal in signals):
        handles.append(Line2D([], [], marker="o", linestyle="", color=_SIGNAL, ms=4, label="in a finding"))
    if sets := [signal for signal in signals if len(signal.members) > 1]:
        places, heights = x[[signal.members[0] for signal in sets]], [signal.probability for signal in sets]
        ax.vlines(places, 0, heights, canvas.MUTED, linewidth=0.6)
        label = "this column or a stand-in"
        handles += ax.plot(places, heights, "D", color=canvas.ink(), ms=5, mfc="none", mew=0.8, label=label)
    if handles:
        canvas.legend_above(ax, handles)


def _name_signals(ax: Axes, x: FloatArray, signals: list[Signal], labels: pd.Index) -> None:
    """The likeliest first, each where it covers no other name, if there is such a place."""
    ax.figure.canvas.figure.draw_without_rendering()
    taken: list[Any] = []
    for signal in signals[:_MOST_SIGNALS_NAMED]:
        leader, others = signal.members[0], len(signal.members) - 1
        name = shorten(labels[leader], 20) + (f" or {others:,} more" if others else "")
        for side, shift in itertools.product(("center", "left", "right"), (6, -12)):
            text = ax.annotate(
                name,
                (x[leader], signal.probability),
                ({"center": 0, "left": 4, "right": -4}[side], shift),
                textcoords="offset points",
                ha=side,
                fontsize="x-small",
                in_layout=False,
                **canvas.LITERAL,
            )
            box = text.get_window_extent().padded(1)
            if ax.bbox.x0 <= box.x0 and box.x1 <= ax.bbox.x1 and not box.count_overlaps(taken):
                taken.append(box)
                break
            text.remove()


def _name_axis(ax: Axes, positions: Positions, layout: _Layout, labels: pd.Index | None) -> None:
    low, high = layout.x.min(), layout.x.max()
    margin = max(0.015, 0.5 / len(layout.x)) * (high - low or 1.0)
    ax.set_xlim(low - margin, high + margin)
    if labels is not None:
        names = [shorten(label, 20) for label in labels]
        ax.set_xticks(layout.x, names, rotation=90, fontsize="small", **canvas.LITERAL)
        return
    ax.set_xlabel(shorten(positions.name, 60), **canvas.LITERAL)
    ticks = list(zip(layout.middles, (shorten(name, 10) for name in layout.names), strict=True))
    if not positions.chromosomes:
        start, stop = float(np.nanmin(positions.values)), float(np.nanmax(positions.values))
        steps = MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(start, stop)
        ticks = [
            (step, f"{step + 0:,.12g}" if abs(step) >= 1e4 else f"{step + 0:.12g}")
            for step in steps
            if start - margin <= step <= stop + margin
        ] + ticks
    # From the right, so that "other" stays. A letter takes about a hundredth of the axis.
    kept: list[tuple[float, str]] = []
    for place, name in reversed(ticks):
        if not kept or kept[-1][0] - place > 0.0055 * (len(name) + len(kept[-1][1]) + 1) * (high - low):
            kept.append((place, name))
    ax.set_xticks(
        [place for place, _ in kept[::-1]],
        [name for _, name in kept[::-1]],
        fontsize="small",
        **canvas.LITERAL,
    )
