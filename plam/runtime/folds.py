"""Random parts of the rows, alike in the response."""

import numpy as np

from plam._typing import FloatArray, IntArray


def stratified_folds(response: FloatArray, count: int, generator: np.random.Generator) -> IntArray:
    """A fold for each row: every run of `count` rows, in order of the response, is dealt out at random.

    Classes are thus spread evenly, and where responses differ the folds do not depend on the rows' order.
    """
    n = len(response)
    order = np.lexsort((generator.random(n), response))
    deals = np.tile(np.arange(count), (-(-n // count), 1))
    # With ties there is nothing to shuffle within a run, and dealing in turn splits each class best.
    if len(np.unique(response)) > 2:
        deals = generator.permuted(deals, axis=1)
    folds = np.empty(n, dtype=np.intp)
    folds[order] = deals.ravel()[:n]
    return folds
