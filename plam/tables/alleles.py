"""Reading one PLINK file as another was read: the same variants, with the same allele counted."""

from dataclasses import replace

import numpy as np
import pandas as pd

from plam._typing import BoolArray, IntArray
from plam.exceptions import PlamError
from plam.runtime.wording import count, quote
from plam.tables.containers import Table
from plam.tables.loci import Variants
from plam.tables.plain import object_index

# What PLINK writes for an allele that nobody in the file carries.
_UNKNOWN = ("0", ".")
# PLINK writes these chromosomes by number or by name.
_CHROMOSOMES = {"23": "X", "24": "Y", "25": "XY", "26": "MT", "M": "MT"}
_SHOWN = 3


def harmonised(table: Table, known: Variants) -> Table:
    """The table with the `known` variants under their labels, and their alleles turned round where swapped.

    A table that does not say what it counts is taken as it is.
    """
    if (found := table.variants) is None:
        return table
    places = _places(known, found)
    known, places = known.take(np.flatnonzero(places >= 0)), places[places >= 0]
    ours, theirs = _allele_codes(known, found.take(places))
    is_same, is_swapped = _agree(ours, theirs), _agree(ours, theirs[:, ::-1])
    if len(odd := np.flatnonzero(~(is_same | is_swapped))):
        raise _other_alleles(known.take(odd), found.take(places[odd]))
    swapped = np.zeros(table.width, bool)
    swapped[places[~is_same]] = True
    labels = table.labels
    if not labels[places].equals(known.labels):
        renamed = labels.to_numpy(object, copy=True)
        renamed[places] = known.labels
        labels = object_index(renamed)
    return replace(
        table, parts=(table.parts[0].turned(swapped), *table.parts[1:]), labels=labels, variants=None
    )


def _places(known: Variants, found: Variants) -> IntArray:
    """Of each known variant among those found, or −1: by id, and by position if either side has none."""
    places = _unique_matches(known.labels, found.labels)
    if known.has_id.all() and found.has_id.all():
        return places
    # Several variants may share a position, and their alleles then tell them apart.
    for with_alleles in (True, False):
        lost = np.flatnonzero((places < 0) & (known.loci.positions > 0))
        if not len(lost):
            break
        is_free = np.isin(found.loci.positions, known.loci.positions[lost])
        is_free[places[places >= 0]] = False
        free = np.flatnonzero(is_free)
        keys = _keys(known.take(lost), with_alleles)
        matches = np.append(free, -1)[_unique_matches(keys, _keys(found.take(free), with_alleles))]
        is_match = (
            (matches >= 0) & ~keys.duplicated(keep=False) & ~(known.has_id[lost] & found.has_id[matches])
        )
        places[lost[is_match]] = matches[is_match]
    return places


def _unique_matches(wanted: pd.Index, offered: pd.Index) -> IntArray:
    single = np.flatnonzero(~offered.duplicated(keep=False))
    return np.append(single, -1)[offered[single].get_indexer(wanted)]


def _keys(variants: Variants, with_alleles: bool) -> pd.Index:
    names = [name.upper().removeprefix("CHR") for name in variants.loci.chromosomes]
    chromosomes = np.array([_CHROMOSOMES.get(name, name) for name in names], object)[variants.loci.codes]
    fields = [chromosomes, variants.loci.positions]
    if with_alleles:
        fields += list(np.sort(_upper(variants)[variants.pairs], axis=1).T)
    return object_index(" ".join(map(str, key)) for key in zip(*fields, strict=True))


def _upper(variants: Variants) -> np.ndarray:
    return np.array([allele.upper() for allele in variants.alleles], object)


def _allele_codes(first: Variants, second: Variants) -> tuple[IntArray, IntArray]:
    """The pairs of both in one numbering, with −1 for an unknown allele."""
    names = np.concatenate((_upper(first), _upper(second)))
    codes = np.where(pd.Index(names).isin(_UNKNOWN), -1, pd.factorize(names)[0])
    return codes[first.pairs], codes[len(first.alleles) + second.pairs]


def _agree(first: IntArray, second: IntArray) -> BoolArray:
    return np.asarray(((first == second) | (first < 0) | (second < 0)).all(axis=1))


def _other_alleles(known: Variants, found: Variants) -> PlamError:
    def pair(variants: Variants, j: int) -> str:
        return "/".join(variants.alleles[code][:12] for code in variants.pairs[j])

    size = len(known.labels)
    cases = "; ".join(
        f"{quote(known.labels[j])} is {pair(found, j)} here and {pair(known, j)} in the model"
        for j in range(min(size, _SHOWN))
    )
    return PlamError(
        f"The file has other alleles than the model for {count(size, 'variant')}: {cases}. If they were read "
        "from the other strand, turn them with plink --flip. Otherwise they are other variants: remove them "
        "with plink --exclude, and predict with average=True."
    )
