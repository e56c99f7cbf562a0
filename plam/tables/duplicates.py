"""Finding repeated labels among very many, in a fraction of the time that screening takes."""

from typing import Any

import numpy as np
import pandas as pd

from plam._typing import IntArray
from plam.runtime import regimes
from plam.runtime.jit import kernel


def duplicated_labels(labels: pd.Index) -> list[Any]:
    """The labels that occur more than once."""
    if (
        len(labels) > regimes.HASHED_LABELS
        and labels.inferred_type == "string"
        and not _has_repeats(_hashes(labels))
    ):
        return []
    return [] if labels.is_unique else labels[labels.duplicated()].unique().tolist()


def _hashes(labels: pd.Index) -> IntArray:
    if getattr(labels.dtype, "storage", None) == "pyarrow" and not labels.hasnans:
        # Hashing Arrow's buffers in place saves making a Python string of each label.
        strings = labels.array.__arrow_array__().cast("large_string").combine_chunks()
        _, offsets, text = strings.buffers()
        bounds = np.frombuffer(offsets, np.int64)[strings.offset :][: len(labels) + 1]
        return _hash_strings(np.frombuffer(text, np.uint8), bounds)
    return np.fromiter(map(hash, labels.to_numpy()), np.int64, len(labels))


@kernel
def _hash_strings(text: IntArray, bounds: IntArray) -> IntArray:
    """The FNV-1a hash of each ``text[bounds[i]:bounds[i + 1]]``, its high bits folded into the low."""
    hashes = np.empty(len(bounds) - 1, np.int64)
    for i in range(len(hashes)):
        value = np.uint64(0xCBF29CE484222325)
        for j in range(bounds[i], bounds[i + 1]):
            value = (value ^ np.uint64(text[j])) * np.uint64(0x100000001B3)
        hashes[i] = value ^ (value >> np.uint64(32))
    return hashes


@kernel
def _has_repeats(hashes: IntArray) -> bool:
    size = 1
    while size < 2 * len(hashes):
        size *= 2
    slots = np.full(size, -1, np.int32)
    for i in range(len(hashes)):
        slot = hashes[i] & (size - 1)
        while slots[slot] >= 0:
            if hashes[slots[slot]] == hashes[i]:
                return True
            slot = (slot + 1) & (size - 1)
        slots[slot] = i
    return False
