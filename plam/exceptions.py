"""The package's error and warnings."""

import os
import sys
import warnings
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep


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
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
