"""Reading a document's fields, each checked for its type and shape."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import BoolArray, FloatArray, IntArray
from plam.design.numbering import is_pair, variables_of
from plam.tables.plain import labels_from_plain


class Fields:
    """One JSON object. In a shape, None stands for any length."""

    def __init__(self, node: Any, name: str = "") -> None:
        self._node, self._name = node, name

    def require(self, key: str, condition: Any) -> None:
        if not condition:
            raise ValueError(f"the field {self._name}{key} is missing or not valid")

    def has(self, key: str) -> bool:
        """Whether a field that may be null is not."""
        self.require(key, key in self._node)
        return self._node[key] is not None

    def value(self, key: str, *kinds: type) -> Any:
        self.require(key, type(self._node.get(key)) in kinds)
        return self._node[key]

    def part(self, key: str) -> Fields:
        return Fields(self.value(key, dict), f"{self._name}{key}.")

    def parts(self, key: str) -> list[Fields]:
        return [Fields(node, f"{self._name}{key}.") for node in self.items(key, dict)]

    def items(self, key: str, kind: type) -> tuple[Any, ...]:
        self.require(key, all(type(item) is kind for item in self.value(key, list)))
        return tuple(self._node[key])

    def choice(self, key: str, choices: Collection[str]) -> str:
        self.require(key, self.value(key, str) in choices)
        return self._node[key]

    def real(self, key: str) -> float:
        value = self.value(key, float, int, str)
        self.require(key, not isinstance(value, str) or value in ("nan", "inf", "-inf"))
        return float(value)

    def labels(self, key: str, most: int) -> pd.Index:
        return labels_from_plain(self.value(key, dict), most)

    def reals(self, key: str, *shape: int | None, finite: bool = True) -> FloatArray:
        array = self._array(key, "f", shape).astype(float, copy=False)
        self.require(key, not finite or np.isfinite(array).all())
        return array

    def halves(self, key: str, *shape: int | None) -> FloatArray:
        """Finite reals, left in half precision."""
        array = self._array(key, "f", shape).astype(np.float16, copy=False)
        self.require(key, np.isfinite(array).all())
        return array

    def integers(self, key: str, *shape: int | None, below: float = np.inf, least: int = 0) -> IntArray:
        array = self._array(key, "i", shape)
        self.require(key, ((array >= least) & (array < below)).all())
        return array

    def positions(self, key: str, count: float) -> IntArray:
        """Different numbers below `count`."""
        array = self.integers(key, None, below=count).astype(np.intp)
        self.require(key, len(np.unique(array)) == len(array))
        return array

    def terms(self, key: str, p: int, ordinary: int, repeats: bool = False) -> IntArray:
        """Numbers of terms: the p candidates, or pairs of those and the `ordinary` variables."""
        array = self.integers(key, None).astype(np.intp) if repeats else self.positions(key, np.inf)
        self.require(key, (array[~is_pair(array)] < p).all() and (variables_of(array) < p + ordinary).all())
        return array

    def flags(self, key: str, *shape: int | None) -> BoolArray:
        return self._array(key, "b", shape)

    def _array(self, key: str, kind: str, shape: tuple[int | None, ...]) -> np.ndarray:
        array = self.value(key, np.ndarray)
        self.require(key, array.dtype.kind == kind and array.ndim == len(shape))
        self.require(key, all(want in (None, has) for want, has in zip(shape, array.shape, strict=True)))
        return array
