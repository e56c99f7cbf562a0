"""A pair's panel: its effect together with its members' own, as a curve for each level or as a surface."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from scipy.spatial import cKDTree

from plam._typing import FloatArray
from plam.results.components import Component, grid_of
from plam.results.plots import canvas
from plam.results.text import shorten
from plam.results.wald import critical_value, row_variances

_STEPS = 80
# A surface is blank further than this from every row, in units of the two ranges.
_TOO_FAR = 0.08
# Of a factor's levels, the commonest are drawn.
_MOST_LEVELS = 12


@dataclass(frozen=True)
class JointEffect:
    """A pair, and the component of each member that has one."""

    pair: Component
    mains: Sequence[Component | None]
    alpha: float

    def at(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The sum of the effects at rows of two values, and half the width of its band: 0 for a proxy."""
        record, matrix = self.pair._term.record, self.pair._matrix(x) @ self.pair._term.selector
        for main, values in zip(self.mains, x.T, strict=True):
            matrix += 0.0 if main is None else main._matrix(values) @ main._term.selector
        se = np.sqrt(row_variances(matrix, record.model.estimate.covariance))
        half = critical_value(self.alpha, record.df_test) * se * (not self.pair._term.is_proxy)
        return matrix @ record.model.estimate.coef, half

    @cached_property
    def by(self) -> int | None:
        return self.pair._term.discrete_member

    @property
    def title(self) -> str:
        return f"{'pair and main effects' if any(self.mains) else 'pair'}, edf {self.pair._term.edf:.1f}"


def draw_levels(ax: Axes, joint: JointEffect) -> None:
    """A curve for each level, as far as that level's rows reach."""
    assert joint.by is not None
    rows, (label, _, names) = joint.pair._x, joint.pair._margins[joint.by]
    _, basis, levels = joint.pair._margins[1 - joint.by]
    values, counts = np.unique(rows[:, joint.by], return_counts=True)
    shown = np.sort(values[np.argsort(-counts, kind="stable")[:_MOST_LEVELS]])
    is_few = len(shown) <= len(canvas.LEVEL_COLOURS)
    colours: Any = (
        canvas.LEVEL_COLOURS if is_few else mpl.colormaps["viridis"](np.linspace(0, 0.9, len(shown)))
    )
    if joint.pair._term.is_proxy:
        colours = mpl.colormaps["gray"](np.linspace(0.3, 0.75, len(shown)))
    is_discrete, lines = (
        levels is not None or basis.size == len(np.unique(rows[:, 1 - joint.by])) - 1 == 1,
        [],
    )
    for place, (value, colour) in enumerate(zip(shown, colours, strict=False)):
        seen = np.unique(rows[rows[:, joint.by] == value, 1 - joint.by])
        x = seen if is_discrete else np.linspace(seen[0], seen[-1], 200)
        effect, half = joint.at(np.insert(x[:, None], joint.by, value, axis=1))
        if is_discrete:
            x = x + 0.2 * ((place + 0.5) / len(shown) - 0.5) * (
                1.0 if levels else np.ptp(rows[:, 1 - joint.by])
            )
            ax.vlines(x, effect - half, effect + half, color=colour)
        elif is_few:
            ax.fill_between(x, effect - half, effect + half, color=colour, alpha=0.2, linewidth=0)
        lines += ax.plot(
            x, effect, "o-" if is_discrete else "-", color=colour, markersize=3, linewidth=1.2, zorder=4
        )
    title = shorten(label, 16) + (f" ({len(shown)} of {len(values)})" if len(shown) < len(values) else "")
    legend = ax.legend(
        lines,
        ["level"] * len(lines),
        title=title,
        fontsize="x-small" if is_few else "xx-small",
        title_fontsize="x-small",
        ncols=1 + (len(shown) > 3) + (len(shown) > 8),
        frameon=False,
        handlelength=1.2,
        columnspacing=0.8,
        labelspacing=0.2,
    )
    legend.get_title().set(**canvas.LITERAL)
    for text, value in zip(legend.get_texts(), shown, strict=True):
        text.set(text=f"{value:g}" if names is None else shorten(names[int(value)], 12), **canvas.LITERAL)


def draw_surface(ax: Axes, joint: JointEffect) -> None:
    """Colours and contours, blank where there are no rows."""
    rows, steps = joint.pair._x, [grid_of(basis, _STEPS) for _, basis, _ in joint.pair._margins]
    grid = np.column_stack([each.ravel() for each in np.meshgrid(*steps)])
    ranges = np.ptp(grid, axis=0)
    # Between the few values of a discrete variable nothing is missing.
    reach = np.maximum(_TOO_FAR * ranges, [np.median(np.diff(np.unique(column))) for column in rows.T])
    is_far = cKDTree(rows / reach).query(grid / reach)[0] > 1
    effect = np.ma.masked_array(joint.at(grid)[0], is_far).reshape(_STEPS, _STEPS)
    size = float(np.abs(effect).max())
    colours = "gray" if joint.pair._term.is_proxy else "RdBu_r"
    image = ax.pcolormesh(*steps, effect, cmap=colours, vmin=-size, vmax=size, rasterized=True)
    ax.contour(*steps, effect, 6, colors="k", linewidths=0.4, alpha=0.5)
    ax.figure.colorbar(image, ax=ax, pad=0.02).ax.tick_params(labelsize="small")
    ax.set_ylabel(shorten(joint.pair._margins[1][0], 22), **canvas.LITERAL)
    ax.grid(False)
