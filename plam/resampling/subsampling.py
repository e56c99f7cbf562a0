"""How often each column is selected when everything is redone on half of the rows."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from plam._typing import BoolArray, IntArray
from plam.design import Design
from plam.fitting.options import whole_number
from plam.resampling.runner import repeat
from plam.resampling.training import Fitter, by_term, count_unconverged, train
from plam.terms import State


def stability(
    design: Design,
    fit: Fitter,
    listed: IntArray,
    *,
    subsamples: int,
    random_state: int,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """The share of half-samples in which each term is `selected`, `linear` and `nonlinear`.

    There is a row for each candidate ever selected and for those at the positions `listed`, the most often
    selected first. A factor is neither linear nor nonlinear, and a pair is linear as a plain product.
    `attrs["unconverged"]` counts failed fits.
    """
    subsamples = whole_number("subsamples", subsamples, 1)
    generator = np.random.default_rng(whole_number("random_state", random_state, 0))
    # Using both halves of each split gives every row the same say, and so steadier shares.
    splits = [design.folds(2, generator) == 0 for _ in range((subsamples + 1) // 2)]
    halves = [half for first in splits for half in (first, ~first)][:subsamples]
    outcomes = repeat(
        partial(_select, fit), design, halves, n_jobs=n_jobs, progress=progress, description="Subsampling"
    )
    chosen, kinds, converged = zip(*outcomes, strict=True)
    positions = np.unique(np.concatenate((listed, *chosen)))
    counts = np.zeros((len(positions), 3))
    np.add.at(counts, np.searchsorted(positions, np.concatenate(chosen)), np.concatenate(kinds))
    table = by_term(design, positions, counts / subsamples, ["selected", "linear", "nonlinear"])
    table.attrs["unconverged"] = count_unconverged(converged, "subsamples")
    return table.sort_values("selected", ascending=False, kind="stable")


def _select(fit: Fitter, design: Design, half: BoolArray) -> tuple[IntArray, BoolArray, bool]:
    """The candidates selected, (selected, linear, nonlinear) for each, and whether the fit converged."""
    model = train(fit, design, np.flatnonzero(half))[1]
    positions, states = model.positions[model.active], model.states[model.active]
    curves = np.array([model.terms[term].is_curve(model.estimate.sizes[term]) for term in model.active], bool)
    kinds = np.column_stack((states != State.ZERO, ~curves, curves))
    kinds[states == State.FACTOR, 1:] = False
    return positions, kinds, model.estimate.converged
