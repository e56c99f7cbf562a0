"""The columns that the dot stands for, and the function that it may pass them through."""

import numpy as np

from plam._typing import BoolArray
from plam.design.candidates import Candidates
from plam.exceptions import PlamError
from plam.formula.expressions import Expression
from plam.formula.requests import Request
from plam.runtime.wording import count, listing
from plam.tables.containers import Table
from plam.tables.misread import explain_absence
from plam.tables.plain import object_index

# A function is tried on this many columns, and on parts of them.
_TRIED = 4


def dot_columns(table: Table, dot: Request) -> BoolArray:
    """The table's columns that the dot may cover."""
    chosen = np.zeros(len(table.labels), bool)
    if dot.among is None:
        table.refuse_duplicate_labels(slice(table.width))
        chosen[: table.width] = True
        return chosen
    wanted = object_index(dot.among)
    places = table.find_candidates(wanted)
    if len(absent := wanted[places < 0]):
        raise PlamError(
            f"among= lists {count(len(absent), 'label')} that the data lack: {listing(absent)}. "
            f"{explain_absence(absent[0], table)} {table.advice('present labels')}."
        )
    chosen[places] = True
    return chosen


def check_dot_function(function: Expression, candidates: Candidates, n_jobs: int | None) -> None:
    """Refuse a function that mixes rows or columns, or that has no finite value somewhere."""
    plain = candidates.plain
    covered = np.flatnonzero(~candidates.written[: plain.shape[1]])
    if not len(covered):
        return
    block = plain.through(None).take(covered[:_TRIED])
    whole = function.on_block({}, block.copy())
    parts = np.s_[::2, :], np.s_[1::3, -1:], np.s_[::-1, ::-1]
    if whole.shape != block.shape or not all(
        np.allclose(function.on_block({}, block[part].copy()), whole[part], 1e-9, 0, equal_nan=True)
        for part in parts
    ):
        raise PlamError(
            f"s({function.text}) must act on each value alone, as np.log does, but depends on other rows or "
            "columns. Compute it beforehand."
        )
    if (gaps := plain.gaps(n_jobs)) is not None:
        bad = candidates.labels[: plain.shape[1]][gaps.infinite | (gaps.missing > 0)]
        raise PlamError(
            f"s({function.text}) has no finite value in some rows of {count(len(bad), 'column')}: "
            f"{listing(bad)}. For counts with zeros write s(np.log2(. + 1)); or leave those columns out."
        )
