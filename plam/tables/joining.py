"""`data` and `candidates=` as one table: the rows that both have, in the order of the data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import IntArray
from plam.columns.sliced import at_rows
from plam.exceptions import DroppedRowsWarning, PlamError
from plam.runtime.wording import count, listing, quote
from plam.tables.containers import Origin, Table
from plam.tables.foreign import Container
from plam.tables.matching import (
    RowLabels,
    comparable,
    is_in_order,
    match_rows,
    may_be_positions,
    only_counts,
    samples,
)
from plam.tables.notes import DataNotes
from plam.tables.remedies import remedy

# Columns at each end of a frame, where a column of ids would have been put.
EDGE = 25


def join(data: Table, candidates: Table, report: DataNotes) -> Table:
    """The candidates come first, since the dot stands for them."""
    if not data.is_labelled or data.variants is not None:
        raise PlamError(
            "Beside candidates=, data is the table with the response and the named terms. Pass a data frame "
            "as data, and the matrix or the PLINK file as candidates=."
        )
    places = _partners(data, candidates)
    kept = np.flatnonzero(places >= 0)
    _count_rows(data, candidates, places, report)
    return Table(
        (_at_rows(candidates.parts[0], places[kept]), *(_at_rows(part, kept) for part in data.parts)),
        candidates.labels[: candidates.width].append(data.labels),
        tuple(index[kept] for index in data.row_labels) or candidates.row_labels,
        candidates.is_numbered,
        candidates.library,
        candidates.variants,
        Origin(data.index if data.row_labels else candidates.index, kept, data.library),
    )


def _at_rows(part: Any, rows: IntArray) -> Any:
    if is_in_order(rows, part.shape[0]):
        return part
    return part.take(rows) if isinstance(part, pd.DataFrame) else at_rows(part, rows)


def _partners(data: Table, candidates: Table) -> IntArray:
    """For each row of the data, its row of the candidates or −1."""
    n, m = len(data.index), len(candidates.index)
    is_by_label = bool(data.row_labels and candidates.row_labels)
    if is_by_label:
        places = match_rows(data.row_labels, candidates.row_labels, "candidates")
    else:
        places = np.arange(n) if n == m else np.full(n, -1)
    own, other = np.flatnonzero(places >= 0), places[places >= 0]
    _refuse_ignored_ids(data, "data", own, candidates, "candidates", other)
    _refuse_ignored_ids(candidates, "candidates", other, data, "data", own)
    if not is_by_label and n != m:
        bare = "candidates" if data.row_labels else "data"
        raise PlamError(
            f"data has {count(n, 'row')} and candidates has {m:,}, and {bare} has no row labels by which to "
            "match them. Give both the same rows in the same order, or label the rows of both with an index."
        )
    if is_by_label and n and not len(own):
        if len(data.index.names) == 1 and candidates.variants is not None and candidates.index.nlevels == 2:
            way_out = "Individuals' ids repeat in the .fam file, so index data by two levels, FID and IID."
        elif data.index.nlevels == 1 and data.index.isin(candidates.labels).mean() > 0.5:
            turn = remedy("transpose", candidates.library, "candidates")
            way_out = f"candidates has those labels on its columns, and needs a row for each case: {turn}."
        else:
            way_out = "Make the ids the index of both, written alike."
        shown = samples(data.row_labels, "data", candidates.row_labels, "candidates")
        raise PlamError(f"No row of data has a partner in candidates. {shown} {way_out}")
    # Filtered counts of the rows of one table lie within its whole count. Ids from 1 do not.
    counts = [only_counts(table.index) for table in (data, candidates)]
    labelled = candidates if counts[0] else data
    needed = len(labelled.index) if may_be_positions(labelled.index) else max(n, m)
    if is_by_label and counts[0] != counts[1] and len(own) < needed:
        shown = samples(data.row_labels, "data", candidates.row_labels, "candidates")
        raise PlamError(
            f"The index of {'data' if counts[0] else 'candidates'} only counts its rows, and the other "
            f"has other labels. {shown} Make the ids the index of both. If that count is the ids, give "
            "the index a name, as with .rename_axis('id')."
        )
    return places


def refuse_other_order(table: Table, name: str, column: Container, column_name: str) -> None:
    """Refuse to pair a labelled column by position with a table whose column of ids has another order."""
    n = len(table.index)
    if column.row_labels and not table.row_labels and len(column.values) == n:
        own, rows = Table((np.empty((n, 0)),), pd.Index([]), column.row_labels), np.arange(n)
        _refuse_ignored_ids(table, name, rows, own, column_name, rows)


def _refuse_ignored_ids(
    table: Table, name: str, rows: IntArray, other: Table, other_name: str, partners: IntArray
) -> None:
    """Refuse to pair these rows with those if a column of ids, left out of the index, says otherwise."""
    if (frame := table.frame) is None or (table.row_labels and not may_be_positions(table.index)):
        return
    columns = dict(_id_columns(frame))
    labellings: RowLabels = tuple(index for index in other.row_labels if not only_counts(index))
    if labellings and table.row_labels and labellings[0].equals(table.index):
        return
    if not labellings and other.frame is not None:
        shared = (ids for label, ids in _id_columns(other.frame) if label in columns)
        labellings = tuple(ids for ids in shared if ids.is_unique)
    for index in labellings:
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        found = [_column_of(level, columns, len(rows) if table.row_labels else 0) for level in levels]
        if None in found or len(set(found)) < len(found):
            continue
        if len(rows) and all(
            np.array_equal(*comparable(columns[label][rows], level[partners]))
            for label, level in zip(found, levels, strict=True)
        ):
            return
        ids = quote(found[0]) if len(found) == 1 else repr(found)
        way_out = remedy("column as index", table.library, name, ids)
        both = "" if index is not labellings[0] or _has_ids(other) else f", and do the same for {other_name}"
        raise PlamError(
            f"Rows are matched by their index, but {name} has the ids of {other_name} in a column, {ids}. "
            f"To match by those, {way_out}{both}."
        )


def _has_ids(table: Table) -> bool:
    return bool(table.row_labels) and not only_counts(table.index)


def _id_columns(frame: pd.DataFrame) -> Iterator[tuple[Any, pd.Index]]:
    """The columns near either end that hold text or whole numbers."""
    width = frame.shape[1]
    for j in sorted({*range(min(EDGE, width)), *range(max(width - EDGE, 0), width)}):
        column = frame.iloc[:, j]
        if column.dtype.kind in "iu" or pd.api.types.infer_dtype(column) == "string":
            yield frame.columns[j], pd.Index(column)


def _column_of(ids: pd.Index, columns: dict[Any, pd.Index], least: int) -> Any:
    """The label of the column that holds most of these ids, and for numbers `least` of them; or None."""
    best, most, distinct = None, 0.0, ids.unique()
    for label, column in columns.items():
        is_named = ids.name is not None and str(label).lstrip("#").casefold() == str(ids.name).casefold()
        is_text = column.dtype.kind not in "iu"
        if not (
            is_named
            or column.is_unique
            or (is_text and 2 * column.nunique() > min(len(distinct), len(column)))
        ):
            continue
        own, other = comparable(column.unique(), distinct)
        shared = int(own.isin(other).sum())
        is_ids = 2 * shared > min(len(own), len(other)) and (is_named or is_text or shared >= least)
        if is_ids and shared + is_named / 2 > most:
            best, most = label, shared + is_named / 2
    return best


def _count_rows(data: Table, candidates: Table, places: IntArray, report: DataNotes) -> None:
    """Say which rows have no partner, and which share one."""
    n, m, matched = len(places), len(candidates.index), int(np.count_nonzero(places >= 0))
    if not (data.row_labels and candidates.row_labels):
        if _has_ids(data) or _has_ids(candidates):
            bare = "candidates" if data.row_labels else "data"
            report.note(
                f"The rows of data and candidates were matched by position, since {bare} has no labels."
            )
        return
    is_used = np.zeros(m, bool)
    is_used[places[places >= 0]] = True
    sides = [
        f"{len(alone):,} of the {count(size, 'row')} of {name} ({listing(alone.tolist(), 2)})"
        for name, size, alone in (
            ("data", n, data.index[places < 0]),
            ("candidates", m, candidates.index[~is_used]),
        )
        if len(alone)
    ]
    fact = f"{count(matched, 'row')} matched by label. Set aside without a partner: {', and '.join(sides)}."
    if sides and only_counts(data.index) and only_counts(candidates.index):
        report.alert(fact, "Both indexes only count the rows: if there are ids, make them the index of both.")
    elif 2 * matched < min(n, m):
        report.alert(fact, "Check that both write their ids alike.", DroppedRowsWarning)
    elif sides:
        report.note(fact)
    if matched > is_used.sum():
        report.note(
            f"Labels repeat in data: {count(matched, 'row')} share {is_used.sum():,} rows of candidates."
        )
