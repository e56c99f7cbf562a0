"""Panels with a curve for each class: of its score, or of its probability."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from plam._typing import FloatArray
from plam.exceptions import PlamError
from plam.results.components import Component
from plam.results.plots import canvas
from plam.results.plots.page import choose, draw_page
from plam.results.plots.panels import Panel, grid_along
from plam.results.plots.scales import Scale
from plam.results.text import shorten
from plam.runtime.wording import quote

if TYPE_CHECKING:
    from plam.results.class_results import ClassResults, MultinomialResults

# Probabilities are averaged over at most so many rows, evenly spaced: the error is then under 0.02.
_MOST_ROWS = 500
# The limits of a probability's axis, with room below for each class's rows.
_LIMITS = (-0.16, 1.03)


def plot_scores(
    results: MultinomialResults, terms: Any, residuals: bool, alpha: float, sharey: bool, page: int, ax: Any
) -> Figure:
    """A pair has a panel for each class, since its own has no room for more curves."""

    def panels(label: Any) -> Iterator[Panel]:
        own = [Panel.of(each[label], each, alpha, None) for each in results._scores]
        if own[0].joint is None:
            frame = pd.concat([panel.frame for panel in own], ignore_index=True)
            yield Panel(results._components[label], frame, curves=len(own), has_marks=residuals)
        else:
            for panel, name in zip(own, results._classes.labels, strict=True):
                yield replace(panel, remark=f"{shorten(name, 14)}: ")

    chosen = [panel for f in choose(results, terms) for panel in panels(f.label)]
    name = canvas.effect_name(results._record)
    return _with_legend(results, chosen, lambda own: Scale.of(own, sharey), name, terms, page, ax)


def plot_probabilities(results: ClassResults, terms: Any, page: int, ax: Any) -> Figure:
    chosen = choose(results, terms)
    if terms is not None and (pairs := [f.label for f in chosen if f.kind == "interaction"]):
        raise PlamError(
            f"{quote(pairs[0])} is a pair, and probabilities are drawn along one column. Name one of its "
            "members, or see the pair in plot_components()."
        )
    panels = [_probability_panel(results, f) for f in chosen if f.kind != "interaction"]
    return _with_legend(results, panels, lambda _: Scale(_LIMITS), "Probability", terms, page, ax)


def _with_legend(
    results: ClassResults, panels: list[Panel], scale: Any, name: str, terms: Any, page: int, ax: Any
) -> Figure:
    figure = draw_page(results, panels, [], [], scale, name, terms is None and ax is None, page, ax)
    if any(panel.curves for panel in panels):
        if ax is None:
            figure.set_figheight(figure.get_figheight() + 0.3)
            canvas.class_legend(figure, results._record, "outside lower center")
        else:
            canvas.class_legend(canvas.given_axes(ax, 1)[0], results._record, "best")
    return figure


def _probability_panel(results: ClassResults, f: Component) -> Panel:
    """Friedman's (2001) partial dependence. A pair that holds the column moves with it."""
    record, grid = results._record, grid_along(f)
    rows = slice(None, None, -(-len(f._x) // _MOST_ROWS))
    moving = [(f, f._x[rows], np.array(True))] + [
        (pair, pair._x[rows], np.array([member == f.label for member in pair._term.members]))
        for pair in results._components.values()
        if pair.kind == "interaction" and f.label in pair._term.members
    ]
    rest = record.model.estimate.eta[rows] - sum(each._effect(x) for each, x, _ in moving)

    def at(value: float) -> FloatArray:
        return rest + sum(each._effect(np.where(is_moved, value, x)) for each, x, is_moved in moving)

    logs = results._log_probabilities(np.concatenate([at(value) for value in grid]), False)
    means = np.average(np.exp(logs).reshape(len(grid), len(rest), -1), axis=1, weights=record.weights[rows])
    frame = dict.fromkeys(("effect", "lower", "upper"), means.T.ravel())
    return Panel(f, pd.DataFrame({"grid": np.tile(grid, means.shape[1]), **frame}), curves=means.shape[1])
