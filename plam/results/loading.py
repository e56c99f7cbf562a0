"""Results from a saved file."""

from __future__ import annotations

import os

from plam.fitting.options import whole_number
from plam.results.class_results import results_type
from plam.results.fitted import PLAMResults


def load(path: str | os.PathLike[str], *, max_bytes: int | None = None) -> PLAMResults:
    """Read a model written by `PLAMResults.save`.

    Loading runs no code from the file. Predicting evaluates the formula's expressions, such as
    ``np.log(x)``, so predict only with files that you trust.

    Parameters
    ----------
    path : str or path
    max_bytes : int, optional
        A file that would take more memory than this is refused before it is unpacked. By default that is 512
        MiB or ten times the file's size, whichever is more, which any file written by `save` stays within.

    Returns
    -------
    PLAMResults
        It does all that the original did, except to resample.

    Examples
    --------
    >>> import pathlib, tempfile, plam
    >>> data, truth = plam.simulate.example4(n=200, p=20)
    >>> results = plam.fit("y ~ s(.)", data)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     results.save(path := pathlib.Path(folder, "model.plam"))
    ...     plam.load(path).predict(data).equals(results.predict(data))
    True
    """
    from plam.results.storage import read_model

    limit = None if max_bytes is None else whole_number("max_bytes", max_bytes, 1)
    record, loocv = read_model(path, limit)
    results = object.__new__(results_type(record.family))
    results._record, results._loocv = record, loocv
    return results
