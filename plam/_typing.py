"""Names for the array types used throughout."""

from typing import Annotated, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.integer[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]
# For the kernels that are compiled before their first call: arrays with so many axes.
Floats2D: TypeAlias = Annotated[FloatArray, 2]
Floats3D: TypeAlias = Annotated[FloatArray, 3]
Ints2D: TypeAlias = Annotated[IntArray, 2]
# A response has an entry for each row: a number, or a record with named parts.
ResponseArray: TypeAlias = NDArray[Any]
