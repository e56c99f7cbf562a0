"""One way to read a wide matrix in column blocks, be it dense, memory-mapped, sparse, on disk or Dask's."""

from plam.columns.gaps import Gaps
from plam.columns.view import Columns

__all__ = ["Columns", "Gaps"]
