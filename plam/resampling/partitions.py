"""What a user may give as `folds=`, as rows to hold out and rows to train on."""

from __future__ import annotations

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from plam._typing import IntArray
from plam.design import Design
from plam.exceptions import DataWarning, PlamError, warn
from plam.families.outcomes import observed
from plam.fitting.options import whole_number
from plam.runtime.wording import quote
from plam.tables.containers import aligned, read_column
from plam.tables.plain import same_labels


class Split(NamedTuple):
    """Positions in a design. `training` is None for all other rows, lest n folds hold n² numbers."""

    held_out: IntArray
    training: IntArray | None = None


def read_folds(folds: Any, design: Design, random_state: int) -> tuple[list[Any], list[Split]]:
    """The name and the rows of each fold, from a number, a label for each row or a splitter."""
    names, splits = _read(folds, design, random_state)
    for held_out, training in splits if design.groups is not None else ():
        assert design.groups is not None
        codes = design.groups.codes
        shared = np.intersect1d(
            codes[held_out], np.delete(codes, held_out) if training is None else codes[training]
        )
        if len(shared):
            raise PlamError(
                f"folds= trains on group {quote(design.groups.categories[shared[0]])} and also holds some of "
                "it out, which would flatter the model. Give a number of folds, labels that keep each group "
                "whole, or a splitter such as GroupKFold."
            )
    if design.survival is not None and (codes := design.unit_codes) is not None:
        sizes, rows = np.bincount(codes), [codes[split.held_out] for split in splits]
        parted = sum(
            np.count_nonzero(np.bincount(own, minlength=len(sizes))[own] < sizes[own]) for own in rows
        )
        if 2 * parted > sum(map(len, rows)):
            warn(
                "folds= splits most of the small strata, whose rows are compared only with one another, so "
                "the model will look worse than it is. Give a number, or labels that keep each whole.",
                DataWarning,
            )
    return names, splits


def _read(folds: Any, design: Design, random_state: int) -> tuple[list[Any], list[Split]]:
    if isinstance(folds, str) or folds is None:
        raise PlamError(
            f"folds={folds!r} is not a number of folds, a label for each row or a scikit-learn splitter. "
            "For labels in a column, pass the column itself: folds=data[name]."
        )
    if callable(getattr(type(folds), "split", None)):
        splits = _of_splitter(folds, design)
        return list(range(len(splits))), splits
    is_count = isinstance(folds, numbers.Number)
    codes, names = pd.factorize(_dealt(folds, design, random_state) if is_count else _aligned(folds, design))
    if (codes < 0).any():
        raise PlamError(
            f"folds has no label for row {design.index[codes < 0].tolist()[0]!r}. Give each row one."
        )
    if len(names) < 2:
        raise PlamError(
            "folds gives every row the same label, which leaves none to train on. Give two or more."
        )
    return names.tolist(), [Split(np.flatnonzero(codes == code)) for code in range(len(names))]


def _dealt(count: Any, design: Design, random_state: int) -> IntArray:
    count, codes = whole_number("folds", count, 2), design.unit_codes
    if count > (n := design.units if codes is None else codes.max() + 1):
        units = "small strata" if n < design.units else "rows" if design.groups is None else "groups"
        raise PlamError(f"folds={count} is more than the {n} {units} in use. Give fewer, or use loocv().")
    generator = np.random.default_rng(whole_number("random_state", random_state, 0))
    return design.folds(count, generator)


def _aligned(labels: Any, design: Design) -> Any:
    """The labels of the rows in use, from those of the caller's rows or of the rows in use."""
    given, n, column = design.rows_given, len(design.response), read_column(labels, "folds")
    labels = column.values
    if column.row_labels:
        # A column of the data themselves must work even where their index has repeats.
        if len(labels) == given and same_labels(column.row_labels[0][design.rows], design.index):
            return labels[design.rows]
        return aligned(column, "folds", (design.index,), n)
    if len(labels) not in (given, n):
        raise PlamError(
            f"The data have {given:,} rows, but folds has {len(labels):,} labels. Give one a row."
        )
    return labels[design.rows] if len(labels) == given else labels


def _of_splitter(splitter: Any, design: Design) -> list[Split]:
    n, name = len(design.response), type(splitter).__name__
    way_out = "Give a fold label for each row instead; group labels hold out one group at a time."
    try:
        groups = () if (codes := design.unit_codes) is None else (codes,)
        y = observed(design.response).copy()
        pairs = list(splitter.split(np.zeros((n, 1)), y, *groups))
        splits = [Split(np.arange(n)[held_out], np.arange(n)[training]) for training, held_out in pairs]
    except (ValueError, TypeError, IndexError) as error:
        raise PlamError(f"{name} could not split the {n:,} rows in use ({error}). {way_out}") from error
    if not splits or not all(len(split.held_out) for split in splits):
        raise PlamError(f"{name} gave no folds, or one that holds out no row. {way_out}")
    if any(np.isin(split.held_out, np.asarray(split.training)).any() for split in splits):
        raise PlamError(f"{name} trains on rows that it also holds out. {way_out}")
    return splits
