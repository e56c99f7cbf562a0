"""The genotypes in a PLINK .bed file, as a matrix that is read by slices."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from plam._typing import BoolArray, IntArray

# What bed-reader gives for a missing genotype among 8-bit integers.
MISSING_GENOTYPE = -127
# After three bytes that name the format, each variant has whole bytes of four people each, lowest bits first.
_HEADER = 3
_CODES = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3
# The count of the first allele for each code, and the low bit of each of a byte's codes.
_COUNTS, _LOW_BITS = np.array([2, np.nan, 1, 0], np.float32), 0b01010101


@dataclass(frozen=True, eq=False)
class BedMatrix:
    """The genotypes of bed-reader's `open_bed`, as counts of an allele with NaN for a gap.

    Attributes
    ----------
    people, swapped
        The rows to read, and the variants whose other allele is counted. By default all, and none.
    """

    bed: Any
    people: IntArray | None = None
    swapped: BoolArray | None = None

    ndim = 2
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, int]:
        return self.bed.iid_count if self.people is None else len(self.people), self.bed.sid_count

    def turned(self, swapped: BoolArray) -> "BedMatrix":
        """With the other allele counted in these variants."""
        return replace(self, swapped=swapped)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        """As 8-bit integers, unless some are missing."""
        columns = range(*index[1].indices(self.shape[1]))
        if columns.step == 1 and isinstance(path := getattr(self.bed, "location", None), Path):
            counts = self._decoded(path, columns)
        else:
            counts = self.bed.read(np.s_[:, np.array(columns, np.intp)], order="F", num_threads=1)
        if self.swapped is not None:
            np.subtract(2, counts, out=counts, where=self.swapped[index[1]])
        return counts[index[0]] if self.people is None else counts.T.take(self.people[index[0]], axis=1).T

    def _decoded(self, path: Path, columns: range) -> np.ndarray:
        """A table of all bytes is six times as quick as bed-reader, and a fit makes dozens of passes."""
        size = -(-self.bed.iid_count // 4)
        packed = np.fromfile(path, np.uint8, size * len(columns), offset=_HEADER + size * columns.start)
        counts = _COUNTS if self.bed.count_A1 else 2 - _COUNTS
        if not (packed & ~(packed >> 1) & _LOW_BITS).any():
            counts = np.nan_to_num(counts).astype(np.int8)
        values = counts[_CODES].take(packed, axis=0, mode="wrap")
        return values.reshape(len(columns), 4 * size)[:, : self.bed.iid_count].T
