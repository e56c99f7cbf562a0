"""Which columns matter, and which act linearly? Screening and additive models for wide data."""

import importlib
from types import ModuleType

from plam._version import __version__
from plam.api import fit, screen
from plam.exceptions import (
    ConvergenceWarning,
    DataWarning,
    DroppedRowsWarning,
    ExtrapolationWarning,
    PlamError,
    PlamWarning,
    SeparationWarning,
)
from plam.results import PLAMResults, ScreeningResults, load

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "DroppedRowsWarning",
    "ExtrapolationWarning",
    "PLAMResults",
    "PlamError",
    "PlamWarning",
    "ScreeningResults",
    "SeparationWarning",
    "__version__",
    "fit",
    "load",
    "screen",
]

# Imported at first use: scikit-learn is optional, and slow to load.
_LAZY = ("simulate", "sklearn")


def __getattr__(name: str) -> ModuleType:
    if name in _LAZY:
        return importlib.import_module(f"plam.{name}")
    raise AttributeError(f"module 'plam' has no attribute {name!r}")
