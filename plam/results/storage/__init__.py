"""Models on disk, in the format that docs/storage.md describes."""

from __future__ import annotations

import os
from collections.abc import Sequence

from plam.exceptions import PlamError
from plam.resampling import CrossValidation
from plam.results.record import Record
from plam.results.storage.archive import read_archive, write_archive
from plam.results.storage.migrations import migrated
from plam.results.storage.reading import from_document
from plam.results.storage.writing import to_document
from plam.tables.plain import MALFORMED


def write_model(path: str | os.PathLike[str], record: Record, loocv: Sequence[CrossValidation]) -> None:
    name, document = _checked(path), None
    try:
        document = to_document(record, loocv)
        write_archive(name, document, lambda written: read_model(written, None))
    except MALFORMED as error:
        if document is None and isinstance(error, PlamError):
            raise
        raise PlamError(
            f"This model cannot be saved in a form that load would read ({error}). Give the rows and columns "
            "plain labels, or use pickle."
        ) from None


def read_model(path: str | os.PathLike[str], max_bytes: int | None) -> tuple[Record, list[CrossValidation]]:
    name = _checked(path)
    document = read_archive(name, max_bytes)
    try:
        return from_document(migrated(document))
    except MALFORMED as error:
        raise PlamError(f"{name!r} is a damaged plam model: {error}. Save the model again.") from None


def _checked(path: str | os.PathLike[str]) -> str:
    if not isinstance(path, str | os.PathLike):
        raise PlamError(f"path must be the name of a file, not {type(path).__name__}.")
    return os.path.expanduser(os.fsdecode(path))
