"""Where columns lie on a genome, and which alleles they count."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Loci:
    """For each column, the place of its chromosome among `chromosomes`, and its position on that."""

    chromosomes: tuple[str, ...]
    codes: IntArray
    positions: FloatArray

    @classmethod
    def of(cls, chromosomes: Any, positions: Any) -> Loci:
        """From a chromosome's name and a position for each column."""
        codes, names = pd.factorize(chromosomes)
        return cls(tuple(map(str, names)), codes, np.asarray(positions, float))

    def take(self, columns: IntArray) -> Loci:
        """Of these columns alone."""
        return replace(self, codes=self.codes[columns], positions=self.positions[columns])


@dataclass(frozen=True, eq=False)
class Variants:
    """Columns of a PLINK file.

    Attributes
    ----------
    has_id
        Whether the label is the variant's own id. Otherwise it was made from its position and alleles.
    loci
        A position that is not known is 0, as in PLINK.
    alleles, pairs
        The names of all alleles; and among them each variant's counted allele and its other, shape (p, 2).
    """

    labels: pd.Index
    has_id: BoolArray
    loci: Loci
    alleles: tuple[str, ...]
    pairs: IntArray

    def take(self, columns: IntArray) -> Variants:
        """Of these columns alone."""
        return Variants(
            self.labels[columns],
            self.has_id[columns],
            self.loci.take(columns),
            self.alleles,
            self.pairs[columns],
        )
