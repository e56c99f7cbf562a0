"""Carry a ranking over, by label, to the design of a later fit."""

from __future__ import annotations

import ast
import contextlib
from typing import Any

import numpy as np
import pandas as pd

from plam.design import Design
from plam.exceptions import PlamError
from plam.formula.tokens import tokenize
from plam.runtime.wording import as_term, listing
from plam.screening import Screening


def carry_over(screening: Screening, labels: pd.Index, design: Design) -> Screening:
    """The ranking of `labels` in the design's candidate numbers, less those that the formula sets aside."""
    candidates = design.candidates
    places = candidates.labels.get_indexer(labels)
    ranked = places >= 0
    top = screening.order[: screening.count]
    lost = labels[screening.kept[~ranked[screening.kept]]]
    if unaccounted := _unmentioned(lost.tolist(), design):
        raise PlamError(
            f"The ranking keeps {listing(unaccounted)}, which this fit has neither as a candidate nor as an "
            f"ordinary term. Fit the same columns with s(.), or write '- {as_term(unaccounted[0])}' in the "
            "formula to go without one."
        )
    unseen = np.setdiff1d(np.arange(len(candidates)), places[ranked], assume_unique=True)
    if (strangers := unseen[~candidates.forced[unseen]]).size:
        raise PlamError(
            f"The ranking never saw {listing(candidates.labels[strangers].tolist())}, so it cannot say what "
            "to keep. Screen with the same formula, leave those out, or write s(x, force=True)."
        )
    utility = np.zeros(len(candidates))
    utility[places[ranked]] = screening.utility[ranked]
    order = places[screening.order]
    stays = order >= 0
    return Screening(
        screening.method,
        utility,
        np.concatenate((order[stays], unseen)),
        int(np.count_nonzero(ranked[top])),
        np.flatnonzero(candidates.forced),
        screening.found_sizes[stays[: len(screening.found_sizes)]],
    )


def _unmentioned(labels: list[Any], design: Design) -> list[Any]:
    """The labels that the formula neither uses nor subtracts, bare or under Q()."""
    if not labels:
        return []
    words = [token.text for token in tokenize(design.formula)[0]]
    mentioned: set[Any] = {word for word, after in zip(words, [*words[1:], ""], strict=True) if after != "("}
    for before, word in zip(words, words[2:], strict=False):
        if before == "Q":
            with contextlib.suppress(ValueError, SyntaxError):
                mentioned.add(ast.literal_eval(word))
    return [label for label in labels if label not in mentioned]
