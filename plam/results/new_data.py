"""The rows to predict as one table, with their variants read as the model's were."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import BoolArray
from plam.design import Encoder
from plam.design.numbering import is_pair, members_of
from plam.exceptions import DataWarning, PlamError, warn
from plam.formula.expressions import Source
from plam.posterior.averaging import Average
from plam.results.effects import effect_table
from plam.results.record import Record
from plam.runtime.wording import count, listing
from plam.tables.alleles import harmonised
from plam.tables.containers import Table
from plam.tables.joining import join
from plam.tables.notes import DataNotes
from plam.tables.opening import open_table

# With more of its variants absent, the file is of another array, or names them otherwise.
_MOST_ABSENT = 0.25


def with_candidates(data: Any, candidates: Any) -> Any:
    """Both as one table, or whichever was given."""
    if data is None or candidates is None:
        return candidates if data is None else data
    table = join(open_table(data, one_row=True), open_table(candidates, one_row=True), DataNotes())
    assert table.origin is not None
    if len(alone := table.origin.index.delete(table.origin.kept)):
        warn(
            f"The prediction is NaN for {count(len(alone), 'row')} of data without a partner in candidates: "
            f"{listing(alone.tolist(), 3)}.",
            DataWarning,
        )
    return table


def table_for(record: Record, encoder: Encoder, data: Any, all_columns: bool = False) -> Table:
    """The data, with the variants that the encoder reads, or all of the model's, as they were in training."""
    table, known = encoder.open(data), record.study.variants
    if known is None:
        return _as_once_labelled(table, record.study.labels)
    if not all_columns:
        sources = [item.source for item in encoder.inputs] + [encoder.offset]
        labels = [source.label for source in sources if isinstance(source, Source)]
        known = known.take(np.flatnonzero(known.labels.isin(labels)))
    return harmonised(table, known)


def _as_once_labelled(table: Table, labels: pd.Index) -> Table:
    """A model without alleles knows a file's only variant without an id by PLINK's dot."""
    if table.variants is None or np.count_nonzero(~table.variants.has_id) != 1 or "." not in labels:
        return table
    place = int(np.argmin(table.variants.has_id))
    return replace(table, labels=table.labels.delete(place).insert(place, "."))


def without_absent_variants(record: Record, table: Table) -> tuple[Table, Average]:
    """The average with the training mean, which is zero, for the part of each variant that the table lacks.

    The table gets a constant column in each one's place.
    """
    average, encoder, known = (
        record.posterior("average=True").average,
        record.wide_encoder,
        record.study.variants,
    )
    assert encoder is not None
    if known is None or not table.is_labelled:
        return table, average
    is_absent = (table.find_candidates(encoder.labels) < 0) & encoder.labels.isin(known.labels)
    is_absent &= ~encoder.labels.isin(encoder.terms.named_labels)
    if not is_absent.any():
        return table, average
    absent, table_of_effects = encoder.labels[is_absent], effect_table(record, "average=True")
    # The posterior mean of a squared slope adds up over columns that can stand in for one another.
    squares = np.nan_to_num((table_of_effects["slope"] ** 2 + table_of_effects["se"] ** 2).to_numpy())
    squares = squares.reshape(len(squares), -1).sum(axis=1)
    lost = squares[: len(is_absent)][is_absent]
    share = lost.sum() / (squares.sum() or 1.0)
    fact = (
        f"The data lack {len(absent):,} of the model's {count(len(known.labels), 'variant')}, with "
        f"{f'{share:.1%}' if share >= 0.001 else 'under 0.1%'} of its squared effects: "
        f"{listing(absent[np.argsort(-lost, kind='stable')], 3)}."
    )
    if len(absent) > _MOST_ABSENT * len(known.labels):
        raise PlamError(
            f"{fact} average=True can do without a quarter at most. Check that both files name their "
            "variants alike, or fit again on the variants that they share."
        )
    warn(f"{fact} Each counts as its mean in the training rows.", DataWarning)
    scaling = average.slopes.scaling[is_absent]
    stand_ins = np.broadcast_to(
        np.clip(1.0, scaling["minimum"], scaling["maximum"]), (len(table.index), len(absent))
    )
    table = replace(table, parts=(*table.parts, stand_ins), labels=table.labels.append(absent))
    return table, replace(_silenced(average, is_absent), unseen=average.unseen + float(lost.sum()))


def _silenced(average: Average, is_absent: BoolArray) -> Average:
    """With zeros for the coefficients of these plain columns, and of their pairs."""
    absent, slopes = np.flatnonzero(is_absent), average.slopes
    stays = np.array([not np.isin(members_of(term.position), absent).any() for term in average.terms], bool)
    sizes = np.array([term.basis.size for term in average.terms], np.intp)
    return replace(
        average,
        coef=(average.coef.T * np.repeat(stays, sizes)).T,
        tails=(average.tails.T * np.repeat(stays, 1 + is_pair(average.positions))).T,
        slopes=replace(
            slopes, mean=(slopes.mean.T * ~is_absent).T, deviations=(slopes.deviations.T * ~is_absent).T
        ),
    )
