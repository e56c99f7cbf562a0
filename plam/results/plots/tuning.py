"""The search over (λ1, λ2)."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, PowerNorm, to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from plam._typing import FloatArray, IntArray
from plam.design.numbering import is_pair
from plam.exceptions import PlamError
from plam.penalised.path import Path
from plam.results.attributes import FitAttributes
from plam.results.plots import canvas
from plam.results.record import Record
from plam.results.text import number

_KINDS = ("zero", "linear", "nonlinear", "factor", "interaction")
_CRITERIA = {
    "ebic": "eBIC",
    "bic": "BIC",
    "gcv": "GCV criterion",
    "cv": "Held-out deviance",
    "projection": "Share of the average\nthat the short model misses",
}
# These keep λ2 / λ1 along a row, and have a score that means something by itself.
_ON_RAYS = ("cv", "projection")
_MOST_TERMS = 25
# Scores that span more than this factor get a logarithmic axis.
_LOG_RANGE = 30


def plot_path(results: FitAttributes) -> Figure:
    record = results._record
    model, path = record.model, record.model.estimate.path
    if path is None:
        if model.options.tuning.lambdas is not None:
            raise PlamError(
                "This fit was given lambdas=, so it searched no path. Leave lambdas out to see one."
            )
        raise PlamError(
            "No candidate could enter this fit, so it searched no path. It needs a term under s() that "
            "is not constant and survives the screen."
        )
    row, column = path.best
    kinds, final = _kinds(path.sizes, record), _kinds(model.estimate.sizes, record)
    kinds = np.where(np.isnan(path.scores)[..., None], np.nan, kinds)
    kinds = kinds[:, : np.flatnonzero(np.isfinite(path.scores).any(axis=0))[-1] + 1]
    terms = _by_interest(results, np.nansum(kinds[row] > 0, axis=0) + np.nansum(kinds[:, column] > 0, axis=0))
    shown, height = terms[:_MOST_TERMS], 0.2 * max(min(len(terms), _MOST_TERMS), 4)

    figure = canvas.new_figure(8, 4.2 + height)
    cells = figure.add_gridspec(2, 1, height_ratios=(2.7, 1.1 + height))
    above, below = (figure.add_subfigure(cells[part]) for part in (0, 1))
    _draw_scores(above.subplots(), path, kinds.shape[1])
    name, second = _second_axis(path)
    charts = [(kinds[row], path.lambda1[row], column, "$\\lambda_1$", f"{name} = {second[row]:.2g}")]
    if len(second) > 1:
        charts.append(
            (kinds[:, column], second, row, name, f"$\\lambda_1$ = {path.lambda1[row, column]:.2g}")
        )
    axes = below.subplots(1, len(charts) + 1, sharey=True, width_ratios=[*(12, 6)[: len(charts)], 1])
    for ax, (states, values, best, label, title) in zip(axes, charts, strict=False):
        _draw_states(ax, states[:, shown], f"At {title}")
        _mark_values(ax.xaxis, values[: len(states)], label, 6 if ax is axes[0] else 3)
        ax.axvline(best, color=canvas.ink(), linestyle="--", linewidth=1)
    _draw_states(axes[-1], final[None, shown], "Final")
    axes[-1].set_xticks([])
    if len(shown):
        labels = zip(
            record.study.labels_at(model.positions[shown]), model.positions[shown].tolist(), strict=True
        )
        canvas.label_rows(
            axes[0], [f"{label} (proxy)" if j in model.proxies else label for label, j in labels]
        )
    else:
        axes[0].set_yticks([])

    notes = [f"{len(shown)} of {len(terms)} terms are shown."] if len(shown) < len(terms) else []
    if np.isnan(path.scores[:, : kinds.shape[1]]).any():
        notes.append("Blank points were not searched.")
    if changed := np.count_nonzero(final != kinds[row, column]):
        notes.append(f"The final fit changes {changed} of the chosen point's terms.")
    present = [k for k in range(len(_KINDS)) if k == 0 or k in final[shown] or k in kinds[..., shown]]
    handles: list[Any] = [Patch(color=_colours()[k], label=_KINDS[k]) for k in present]
    handles.append(Line2D([], [], color=canvas.ink(), linestyle="--", linewidth=1, label="chosen"))
    style: dict[str, Any] = {"frameon": False, "fontsize": "small", "title_fontsize": "small"}
    figure.legend(handles=handles, loc="outside lower center", ncols=6, title=" ".join(notes), **style)
    return canvas.finished(axes[0])


def _kinds(sizes: IntArray, record: Record) -> IntArray:
    """Places in `_KINDS`."""
    return np.where(
        is_pair(record.model.positions), 4, np.where(record.is_factor, 3, np.minimum(sizes, 2))
    ) * (sizes > 0)


def _by_interest(results: FitAttributes, presence: IntArray) -> IntArray:
    """The selected terms by falling effect, then the others that ever enter, by how long they stay."""
    model = results._record.model
    places = {position: place for place, position in enumerate(model.positions.tolist())}
    selected = np.array(
        [places[term.position] for term in results._terms if term.position is not None], np.intp
    )
    others = np.setdiff1d(np.flatnonzero(presence), selected)
    return np.concatenate((selected, others[np.argsort(-presence[others], kind="stable")]))


def _second_axis(path: Path) -> tuple[str, FloatArray]:
    """What is constant along a row of the grid."""
    if path.criterion in _ON_RAYS and path.lambda1[0, 0]:
        return "$\\lambda_2 / \\lambda_1$", path.lambda2[:, 0] / path.lambda1[:, 0]
    return "$\\lambda_2$", path.lambda2[:, 0]


def _draw_scores(ax: Axes, path: Path, columns: int) -> None:
    scores, (row, column), name = path.scores[:, :columns], path.best, _CRITERIA[path.criterion]
    if path.criterion not in _ON_RAYS:
        # The search drops constants from its criterion, so only differences mean anything.
        scores, name = scores - np.nanmin(scores), f"{name} above its best"
    _mark_values(ax.xaxis, path.lambda1[row, :columns], "$\\lambda_1$ (penalty on size)", 8)
    if len(scores) == 1:
        ax.plot(scores[0], ".-", color=canvas.colour("linear"))
        ax.axvline(column, color=canvas.ink(), linestyle="--", linewidth=1)
        ax.set_ylabel(name)
        if path.criterion == "projection" and scores.min() > 0:
            ax.set_yscale("log" if scores.max() > _LOG_RANGE * scores.min() else "linear")
        return
    # The root spends the colours near the minimum, where the choice is made.
    norm = PowerNorm(0.5, float(np.nanmin(scores)), float(np.nanmax(scores)))
    image = ax.imshow(scores, cmap="cividis_r", norm=norm, aspect="auto", interpolation="nearest")
    ax.plot(column, row, "*", markersize=13, markerfacecolor="white", markeredgecolor="black")
    label, values = _second_axis(path)
    _mark_values(ax.yaxis, values, f"{label} (on curvature)", 8)
    ax.grid(False)
    bar = ax.figure.colorbar(image, ax=ax, label=name, pad=0.02)
    ticks = np.unique(norm.inverse(np.linspace(0, 1, 5)))
    bar.set_ticks(list(ticks), labels=[number(tick, 3) for tick in ticks], fontsize="small")


def _colours() -> list[Any]:
    return [to_rgba(canvas.ink(), 0.1), *map(canvas.colour, _KINDS[1:])]


def _draw_states(ax: Axes, states: Any, title: str) -> None:
    """`states` has shape (points, terms), and NaN where the search had stopped."""
    points, terms = states.shape
    if terms:
        edges = np.arange(points + 1) - 0.5, np.arange(terms + 1) - 0.5
        ax.pcolormesh(*edges, states.T, cmap=ListedColormap(_colours()), vmin=-0.5, vmax=len(_KINDS) - 0.5)
        ax.hlines(edges[1][1:-1], -0.5, points - 0.5, color=ax.get_facecolor(), linewidth=1.5)
    ax.set_xlim(-0.5, points - 0.5)
    ax.set_title(title, fontsize="medium")
    ax.tick_params(axis="y", which="both", length=0)
    ax.grid(False)


def _mark_values(axis: Any, values: FloatArray, label: str, most: int) -> None:
    """Label the steps of a geometric grid, drawn at 0, 1, …, with their values."""
    step = -(-len(values) // most)
    axis.set_ticks(
        range(0, len(values), step), [f"{value:.2g}" for value in values[::step]], fontsize="small"
    )
    axis.set_label_text(label)
