"""The groups' own intercepts, and predictions for a typical group, for all groups or for a row's own."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from plam._typing import FloatArray, IntArray
from plam.design.side_columns import read_side
from plam.exceptions import DataWarning, PlamError, warn
from plam.fitting.options import one_of
from plam.inference.grouping import Intercepts
from plam.results.record import Record
from plam.runtime.wording import listing
from plam.tables.plain import label_index
from plam.tables.values import read_labels

LEVELS = ("typical", "population", "group")


def group_effects(record: Record) -> pd.DataFrame:
    """See `PLAMResults.group_effects`."""
    intercepts, groups = _intercepts(record, "group_effects"), record.groups
    assert groups is not None
    index = label_index(groups.labels, None if groups.column is None else groups.column.label)
    return pd.DataFrame({"effect": intercepts.modes, "se": intercepts.errors}, index, copy=True)


def check_level(level: Any, which: str, groups: Any, data: Any) -> None:
    """Refuse what would be ignored."""
    if one_of("level", level, LEVELS) != "typical" and which == "terms":
        raise PlamError(
            f"which='terms' has the terms alone, and level={level!r} adds the groups to them. Leave one of "
            "them out; group_effects has each group's own part."
        )
    if groups is not None and (level != "group" or data is None):
        raise PlamError("groups= goes with new data and level='group'. Pass those too, or leave groups out.")


def at_level(record: Record, eta: FloatArray, level: str, data: Any, groups: Any) -> FloatArray:
    """η for a typical group, moved to that level."""
    if level == "typical" or (level == "population" and _is_marginal(record)):
        return eta
    intercepts = _intercepts(record, f"level={level!r}")
    population = record.model.for_population(eta)
    if level == "population":
        return population
    codes = _codes(record, data, groups)
    return np.where(codes >= 0, eta + intercepts.modes[codes], population)


def _is_marginal(record: Record) -> bool:
    """Whether the model has groups but no intercepts for them, and so describes the population already."""
    grouping = record.model.grouping
    return grouping is not None and (record.survival is not None or bool(np.isnan(grouping.variance)))


def _intercepts(record: Record, asked: str) -> Intercepts:
    if (grouping := record.model.grouping) is None:
        raise PlamError(f"{asked} needs a model with groups. Fit again with groups=.")
    if _is_marginal(record):
        cause = (
            "The response is the same throughout each group"
            if np.isnan(grouping.variance)
            else "With risk sets or matched sets the groups only widen the standard errors"
        )
        raise PlamError(
            f"{asked} needs an intercept for each group. {cause}, so this model has none. predict() "
            "describes the population."
        )
    if grouping.intercepts is None:
        raise PlamError(f"{asked} needs the groups' intercepts, which this older file lacks. Fit again.")
    return grouping.intercepts


def _codes(record: Record, data: Any, given: Any) -> IntArray:
    """Each row's place among the model's groups, or −1 if its group is new or missing."""
    known = record.groups
    assert known is not None
    if data is None:
        return known.codes
    if given is None and known.column is None:
        raise PlamError("The model's groups came from no column, so level='group' needs them: pass groups=.")
    given = known.column.label if given is None and known.column is not None else given
    table = record.encoder.open(data)
    values = read_side(given, "groups", table, read_labels).values
    places = {label: place for place, label in enumerate(known.labels)}
    labels = values.categories.tolist()
    if lookalikes := {str(each) for each in labels if each not in places} & set(map(str, places)):
        warn(
            f"Group {listing(sorted(lookalikes), 3)} is text in one of the tables and not in the other, and "
            "so counts as new. Give the column the type that it had in the fit.",
            DataWarning,
        )
    codes = np.array([*(places.get(label, -1) for label in labels), -1], np.intp)[values.codes]
    return table.on_given_rows(codes, -1)
