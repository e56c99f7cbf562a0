"""Where the candidates lie: on a genome, along a spectrum, or just in their order."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from plam._typing import FloatArray, IntArray
from plam.exceptions import PlamError
from plam.results.record import Study
from plam.runtime.wording import listing, quote
from plam.tables.foreign import as_pandas
from plam.tables.loci import Loci

# As in c4_30512345, chr4:30512345:A:G, S4_30512345, 4A_305 and cX_44_DXMit130.
_LOCUS = re.compile(r"(?:chr|c|s)?(\d{1,2}[a-d]?|[xyzw]|mt)[_:](\d+(?:\.\d+)?)(?:[_:].*)?", re.IGNORECASE)
# As in nm1100, 1100.5 and x_001: one number, amid the same text in every label.
_NUMBERED = re.compile(r"(\D*)(\d+(?:\.\d+)?)(\D*(?:-1)?)")
# A pattern must fit this share of the labels. The rest may be covariates, such as age and sex.
_MOST = 0.8
# So many labels are tried before all are.
_SAMPLE = 200


class Positions(NamedTuple):
    """Each candidate's position, or NaN.

    Attributes
    ----------
    name
        For the axis.
    codes
        On a genome, the place of each candidate's chromosome among `chromosomes`, or −1.
    is_order
        Whether the positions only count the columns.
    """

    name: str
    values: FloatArray
    chromosomes: tuple[str, ...] = ()
    codes: IntArray | None = None
    is_order: bool = False


def positions_of(study: Study, along: Any) -> Positions:
    """From `along`, or else from the PLINK file, the labels or the order of the columns."""
    labels = study.labels
    if along is not None:
        return _given(labels, as_pandas(along))
    if (known := study.variants) is not None and known.loci.positions.any():
        places = labels.get_indexer(known.labels)
        if len(own := np.flatnonzero(places >= 0)):
            return _on_genome(known.loci.take(own), places[own], len(labels))
    order = Positions("Column", np.arange(1.0, len(labels) + 1), is_order=True)
    return _loci_in(labels) or _numbers_in(labels) or order


def _given(labels: pd.Index, along: Any) -> Positions:
    if not isinstance(along, pd.Series) and not (isinstance(along, pd.DataFrame) and along.shape[1] == 2):
        raise PlamError(
            "along takes a Series of positions, or a DataFrame of two columns, the chromosome and the "
            "position on it. Index it by the candidates' labels, as in pd.Series(positions, index=X.columns)."
        )
    along = along.dropna()
    places = labels.get_indexer(along.index)
    along, places = along[places >= 0], places[places >= 0]
    if along.empty:
        raise PlamError(
            f"along has no position for any candidate. Index it by their labels: {listing(labels, 3)}."
        )
    if np.bincount(places).max() > 1:
        twice = along.index[along.index.duplicated()].unique()
        raise PlamError(f"along has more than one position for {listing(twice)}. Keep one for each label.")
    column = along if isinstance(along, pd.Series) else along.iloc[:, 1]
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if (wrong := np.flatnonzero(~np.isfinite(numbers))).size:
        raise PlamError(
            f"along gives {quote(along.index[wrong[0]])} the position {quote(column.iloc[wrong[0]])}, which "
            "is not a finite number. For a genome, pass two columns: the chromosome, and then the position."
        )
    if isinstance(along, pd.DataFrame):
        return _on_genome(Loci.of(along.iloc[:, 0], numbers), places, len(labels))
    return Positions(
        "Position" if along.name is None else str(along.name), _spread(numbers, places, len(labels))
    )


def _spread(values: Any, places: IntArray, size: int, gap: float = np.nan) -> Any:
    spread = np.full(size, gap)
    spread[places] = values
    return spread


def _on_genome(loci: Loci, places: IntArray, size: int) -> Positions:
    """With the chromosomes in their natural order, in which 2 comes before 10 and numbers before X."""
    names, values = loci.chromosomes, _spread(loci.positions, places, size)
    used = sorted(np.unique(loci.codes).tolist(), key=lambda code: _natural(names[code]))
    if len(used) == 1:
        return Positions(f"Position on chromosome {names[used[0]]}", values)
    codes = _spread(np.arange(len(used)), np.array(used), len(names), -1)[loci.codes]
    return Positions(
        "Chromosome", values, tuple(names[code] for code in used), _spread(codes, places, size, -1)
    )


def _natural(name: str) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _matches(pattern: re.Pattern[str], labels: pd.Index) -> tuple[IntArray, list[re.Match[str]]] | None:
    """The labels that fit the pattern, and how; None unless most do."""
    for tried in (labels[:: len(labels) // _SAMPLE + 1], labels):
        found = [pattern.fullmatch(str(label)) for label in tried.tolist()]
        places = np.flatnonzero([match is not None for match in found])
        if len(places) < max(_MOST * len(tried), 2):
            return None
    return places, list(filter(None, found))


def _loci_in(labels: pd.Index) -> Positions | None:
    if (found := _matches(_LOCUS, labels)) is None:
        return None
    places, matches = found
    chromosomes = np.array([match[1] for match in matches], object)
    return _on_genome(Loci.of(chromosomes, [float(match[2]) for match in matches]), places, len(labels))


def _numbers_in(labels: pd.Index) -> Positions | None:
    """Numbers that rise or fall throughout. Others, such as those of rs123 and otu456, are only names."""
    if (found := _matches(_NUMBERED, labels)) is None:
        return None
    places, matches = found
    middle = matches[len(matches) // 2]
    is_alike = np.array([match[1] == middle[1] and match[3] == middle[3] for match in matches])
    numbers = np.array([float(match[2]) for match in matches])[is_alike]
    steps = np.diff(numbers)
    if len(numbers) < _MOST * len(labels) or not ((steps > 0).all() or (steps < 0).all()):
        return None
    words, is_order = f"{middle[1]}{middle[3]}".strip(" _.-:"), bool((steps == 1).all())
    name = "Number in the label" + (f" ({words})" if words else "")
    return Positions(name, _spread(numbers, places[is_alike], len(labels)), is_order=is_order)
