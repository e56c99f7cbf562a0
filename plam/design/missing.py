"""The one mask of rows, fixed before anything is learnt."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from plam._typing import BoolArray, FloatArray, IntArray
from plam.columns.gaps import Gaps
from plam.design.inputs import FILLS
from plam.design.raw_columns import RawColumns
from plam.exceptions import DroppedRowsWarning, PlamError
from plam.runtime.wording import count, listing, quote
from plam.tables.containers import Table
from plam.tables.misread import shifted_header
from plam.tables.notes import DataNotes
from plam.tables.values import Values, gaps_in, infinite_columns, refuse_infinities

Labelled = Sequence[tuple[Any, Values]]


class Dropped(NamedTuple):
    """How many rows were dropped for gaps in predictors, and the gaps in each column that has any."""

    rows: int
    gaps: dict[Any, int]


class Mask(NamedTuple):
    """The raw columns at the rows in use, and the numeric ones that still have gaps."""

    raw: RawColumns
    gappy: IntArray
    dropped: Dropped | None = None


def mask_rows(
    table: Table,
    raw: RawColumns,
    written: set[int],
    essential: Labelled,
    predictors: Labelled,
    weights: FloatArray | None,
    missing: str,
    report: DataNotes,
    n_jobs: int | None,
    presume_finite: bool = False,
) -> Mask:
    """Decide which rows are used. `essential` columns (response, weights, offset) are never imputed."""
    essential = [*essential, *((label, v) for label, v in predictors if isinstance(v, pd.Index))]
    rows = _rows_with_essentials(table, raw, essential, predictors, weights, missing, report)
    if len(rows) < len(table.index):
        raw = raw.at_rows(rows)
    for label, values in (*essential, *predictors):
        refuse_infinities(values[rows], label)
    no_gaps = np.empty(0, int)
    if len(rows) == 0:
        return Mask(raw, no_gaps)
    by_row = np.zeros(len(rows), int)
    wide = None if presume_finite else raw.numeric.gaps(n_jobs)
    raw, by_column = _survey(raw, wide, by_row, table, written, report)
    narrow = {label: gaps_in(values)[rows] for label, values in predictors}
    for label, gaps in narrow.items():
        if gaps.all():
            raise _empty(label)
        by_row += gaps
    if not by_row.any():
        return Mask(raw, no_gaps)
    gappy = np.flatnonzero(by_column)
    labels = [*narrow, *table.labels[raw.positions[gappy]].tolist()]
    counts = np.array([*(gaps.sum() for gaps in narrow.values()), *by_column[gappy]])
    worst = listing([labels[i] for i in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]])
    lost = int(np.count_nonzero(by_row))
    if missing in FILLS:
        how = " as their columns' lowest" if missing == "low" else ""
        report.note(f"{count(int(counts.sum()), 'missing value')} imputed{how}, in {worst}.")
        return Mask(raw, gappy[gappy < raw.numeric.shape[1]])
    if missing == "raise":
        raise _refused(lost, worst)
    if 2 * lost > len(rows):
        raise PlamError(
            f"Dropping the rows with missing values would lose {lost:,} of {count(len(rows), 'row')}. "
            f'The gaps are in {worst}, worst first. Pass missing="impute" to fill them, "low" if they are '
            "below detection, or leave those columns out."
        )
    report.alert(
        f"{lost:,} of {count(len(table.index), 'row')} dropped for missing values in {worst}.",
        'Pass missing="impute" to keep them.',
        DroppedRowsWarning,
    )
    complete = np.flatnonzero(by_row == 0)
    return Mask(
        raw.at_rows(complete), no_gaps, Dropped(lost, dict(zip(labels, counts.tolist(), strict=True)))
    )


def _rows_with_essentials(
    table: Table,
    raw: RawColumns,
    essential: Labelled,
    predictors: Labelled,
    weights: FloatArray | None,
    missing: str,
    report: DataNotes,
) -> IntArray:
    n = len(table.index)
    weightless = np.zeros(n, bool) if weights is None else weights == 0
    if weightless.any():
        report.note(f"{count(int(weightless.sum()), 'row')} with zero weight set aside.")
    gaps = {label: gaps_in(values) & ~weightless for label, values in essential}
    lacking = np.logical_or.reduce(list(gaps.values()))
    if lacking.any():
        for label, column in gaps.items():
            if column.all():
                raise _empty(label)
        empty = _wholly_empty(np.flatnonzero(lacking), raw, [essential[0], *predictors])
        if empty.any():
            report.alert(f"{count(int(empty.sum()), 'empty row')} set aside.", category=DroppedRowsWarning)
        if lost := int((lacking & ~empty).sum()):
            labels = listing([label for label, column in gaps.items() if (column & ~empty).any()])
            if missing == "raise":
                raise _refused(lost, labels)
            report.alert(
                f"{lost:,} of {count(n, 'row')} dropped for missing values in {labels}.",
                category=DroppedRowsWarning,
            )
    return np.flatnonzero(~(lacking | weightless))


def _wholly_empty(rows: IntArray, raw: RawColumns, columns: Labelled) -> BoolArray:
    """A mask of those among `rows` that have no value in any column of the model."""
    empty = np.zeros(raw.numeric.shape[0], bool)
    part = raw.at_rows(rows)
    gaps = part.numeric.gaps()
    empty[rows] = (part.codes < 0).all(axis=1) & ((gaps.row_missing if gaps else 0) == part.numeric.shape[1])
    for _, values in columns:
        empty &= gaps_in(values)
    return empty


def _survey(
    raw: RawColumns, gaps: Gaps | None, by_row: IntArray, table: Table, written: set[int], report: DataNotes
) -> tuple[RawColumns, IntArray]:
    """The columns that are not empty, and the gaps in each. Adds each row's gaps to `by_row`."""
    n, width = raw.numeric.shape
    by_column = np.zeros(len(raw.positions), int)
    if gaps is None and not (raw.codes < 0).any():
        return raw, by_column
    if gaps is not None:
        if gaps.infinite.any():
            raise infinite_columns(
                table.labels[raw.positions[:width][gaps.infinite]], table.advice("infinite as missing")
            )
        by_column[:width] = gaps.missing
        by_row += gaps.row_missing
    by_column[width:] = (raw.codes < 0).sum(axis=0)
    empty = by_column == n
    by_row += (raw.codes < 0).sum(axis=1) - empty.sum()
    if not empty.any():
        return raw, by_column
    positions = raw.positions[empty]
    if needed := written.intersection(positions.tolist()):
        raise _empty(table.labels[min(needed)])
    report.alert(
        f"{count(len(positions), 'empty column')} set aside: {listing(table.labels[positions])}.",
        shifted_header(table, positions.max()),
    )
    return raw.at_columns(~empty), by_column[~empty]


def _empty(label: Any) -> PlamError:
    return PlamError(f"Column {quote(label)} has no values in the rows in use. Fill it, or use another.")


def _refused(rows: int, labels: str) -> PlamError:
    return PlamError(
        f'There are missing values in {count(rows, "row")}, in {labels}, and missing="raise". Fill them, or '
        'pass missing="drop" or missing="impute".'
    )
