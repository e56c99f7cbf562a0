"""What is done to a design before any route sees it: its weights, its separated levels and its groups."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from plam.design import Design
from plam.families import Family
from plam.families.catalogue import screened_parts
from plam.inference.mixed_model import Decorrelated, decorrelate
from plam.regression.separation import ordinary_codes, softened
from plam.runtime.limits import within_memory
from plam.screening import Screening, default_keep, screen_design
from plam.screening.ranking import in_turn
from plam.selection import select_model
from plam.selection.settings import Options, Task, Tuning


def with_selection_weights(design: Design, family: Family) -> Design:
    """The design with weights whose unit cannot decide a selection. A plain regression keeps the user's."""
    if not len(design.candidates):
        return design
    return replace(design, weights=family.selection_weights(design.response, design.weights))


def prepare(design: Design, family: Family, options: Options, n_jobs: int | None) -> Decorrelated:
    """The design as the routes fit it.

    The variances within and between groups depend on the terms, so they come from two quick selections. The
    first keeps the variance between groups that it started with: noise that took some of it would let in
    more.
    """
    design = with_selection_weights(design, family)
    codes = [codes for _, codes, _ in ordinary_codes(design)]
    design = replace(design, response=softened(family, design.response, codes))
    null = current = decorrelate(design, family)
    if not null.design.row_map.mixes_rows or not len(design.candidates):
        return current
    tuning = Tuning("adaptive_lasso", options.tuning.detect_linear, "ebic", True, None)
    quick = Options(options.family, "iterative", None, None, tuning, options.random_state)
    for least in (null.between, 0.0):
        found = select_model(Task(current.design, current.family, quick, n_jobs))
        if not (sizes := found.estimate.sizes).any():
            return null
        blocks = [block[:, :size] for block, size in zip(found.survivors.terms.blocks, sizes, strict=True)]
        current = decorrelate(design, family, np.hstack(blocks)).with_between(least)
    return current


@within_memory()
def prepared_screening(
    design: Design,
    family: Family,
    method: str,
    keep: int | None,
    threshold: float | None,
    n_jobs: int | None,
    progress: bool | None,
) -> Screening:
    """The screen by itself, on the design with its weights and groups allowed for."""
    screenings = []
    for own, response in screened_parts(family, design.response):
        prepared = decorrelate(with_selection_weights(replace(design, response=response), own), own)
        screenings.append(
            screen_design(prepared.design, prepared.family, method, keep, threshold, n_jobs, progress)
        )
    if len(screenings) == 1:
        return screenings[0]
    return in_turn(screenings, keep or default_keep(prepared.design.scanned.numeric.shape[0]), threshold)
