"""Model selection: a file for each route from a design to an estimate."""

from plam.selection.routes import select_model

__all__ = ["select_model"]
