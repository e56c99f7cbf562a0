"""The package's error and warnings."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep
# Packages whose frames can stand between the user's line and plam's.
_GO_BETWEENS = ("contextlib", "functools", "joblib", "sklearn")


class PlamError(ValueError):
    """Input or an option that plam cannot use. The message names the cause and the way out.

    Examples
    --------
    >>> import plam
    >>> try:
    ...     plam.fit("y ~ s(dose)", {"y": [1.0, 2.0, 3.0]})
    ... except plam.PlamError as error:
    ...     print("dose" in str(error))
    True
    """


class PlamWarning(UserWarning):
    """Something in the data or the fit that the result may depend on.

    Examples
    --------
    >>> import warnings, plam
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", plam.PlamWarning)
    """


class DroppedRowsWarning(PlamWarning):
    """Rows were left out because they lack a value.

    Examples
    --------
    >>> import warnings, plam
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", plam.DroppedRowsWarning)
    ...     plam.fit("y ~ x", {"y": [1, 3, 2, 5, None], "x": [1, 2, 3, 4, 5]}).nobs
    4
    """


class DataWarning(PlamWarning):
    """A column was left out, or the data do not look like what the formula takes them for.

    Examples
    --------
    >>> import warnings, plam
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", plam.DataWarning)
    """


class ConvergenceWarning(PlamWarning):
    """An iteration did not settle, so its results are approximate.

    Examples
    --------
    >>> import warnings, plam
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", plam.ConvergenceWarning)
    """


class ExtrapolationWarning(PlamWarning):
    """Rows to predict lie far beyond the values on which the model was fitted.

    Examples
    --------
    >>> import warnings, plam
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", plam.ExtrapolationWarning)
    """


class SeparationWarning(PlamWarning):
    """The likelihood has no finite maximum, so some estimates are held finite by a prior alone.

    Examples
    --------
    >>> import warnings, plam
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", plam.SeparationWarning)
    """


def warn(message: str, category: type[PlamWarning]) -> None:
    """Issue a warning that points at the caller's own line, however deep it arose."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and _is_library(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _is_library(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    return frame.f_code.co_filename.startswith(_PACKAGE) or package in _GO_BETWEENS


@contextmanager
def reading(subject: str, advice: str = "", errors: type[Exception] = Exception) -> Iterator[None]:
    """Meanwhile, another library's failure to deliver the data is a `PlamError`."""
    try:
        yield
    except (PlamError, MemoryError, Warning):
        raise
    except errors as error:
        cause = f"{type(error).__name__}: {str(error).strip()}"
        raise PlamError(f"{subject} cannot be read ({cause}). {advice}".strip()) from error
