"""Where columns lie on a genome."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import FloatArray, IntArray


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
