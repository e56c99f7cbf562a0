"""The container: a zip of one JSON document and the arrays to which it points."""

from __future__ import annotations

import contextlib
import io
import json
import math
import os
import secrets
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from plam._version import __version__
from plam.exceptions import PlamError
from plam.tables.plain import MALFORMED

FORMAT, VERSION = "plam", 3
DOCUMENT = "model.json"
_POINTER = "$array"
# Parsed JSON takes about this many times the memory of its text.
_JSON_GROWTH = 10
# Any file may unpack to this much. A larger model is written uncompressed, so that its file vouches for it.
_USUAL_BYTES = 2**29
# RuntimeError is how zipfile meets encryption, and OSError how it meets an offset outside the file.
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, SyntaxError, *MALFORMED)


def write_archive(path: str, document: dict[str, Any], check: Callable[[str], object]) -> None:
    """Write beside `path`, `check` that file, and then rename it, so that no reader meets half a file."""
    arrays: dict[str, np.ndarray] = {}

    def pointer(array: np.ndarray) -> dict[str, str]:
        arrays[name := f"arrays/{len(arrays)}.npy"] = array
        return {_POINTER: name}

    header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    text = json.dumps(header | document, default=pointer, allow_nan=False)
    size = _JSON_GROWTH * len(text) + sum(array.nbytes + 256 for array in arrays.values())
    method = zipfile.ZIP_DEFLATED if size < _USUAL_BYTES else zipfile.ZIP_STORED
    target = os.path.realpath(path)
    if not os.path.isdir(folder := os.path.dirname(target)):
        raise FileNotFoundError(f"Cannot save to {path!r}: there is no folder {folder!r}.")
    temporary = os.path.join(folder, f".plam-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                _add(archive, DOCUMENT, text.encode(), method)
                for name, array in arrays.items():
                    np.save(buffer := io.BytesIO(), array, allow_pickle=False)
                    _add(archive, name, buffer.getvalue(), method)
            file.flush()
            os.fsync(file.fileno())
        check(temporary)
        with contextlib.suppress(FileNotFoundError):
            os.chmod(temporary, os.stat(target).st_mode)
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(temporary)


def _add(archive: zipfile.ZipFile, name: str, content: bytes, method: int) -> None:
    # A ZipInfo carries no time of day, so one model always gives the same bytes.
    archive.writestr(zipfile.ZipInfo(name), content, method, compresslevel=1)


def read_archive(path: str, max_bytes: int | None) -> dict[str, Any]:
    """The document with its arrays in place, once its size and version are known to be right."""
    with open(path, "rb") as file:
        try:
            return _read(
                file, path, max_bytes or max(_USUAL_BYTES, _JSON_GROWTH * os.fstat(file.fileno()).st_size)
            )
        except PlamError:
            raise
        except _UNREADABLE as error:
            raise PlamError(
                f"{path!r} is a damaged or truncated plam model ({error}). Copy or save it again."
            ) from None


def _read(file: IO[bytes], path: str, max_bytes: int) -> dict[str, Any]:
    foreign = PlamError(f"{path!r} is not a plam model. plam.load reads only what results.save wrote.")
    if file.read(2) != b"PK":
        raise foreign
    with zipfile.ZipFile(file) as archive:
        if DOCUMENT not in archive.namelist():
            raise foreign
        size = sum(m.file_size * (_JSON_GROWTH if m.filename == DOCUMENT else 1) for m in archive.infolist())
        if size > max_bytes:
            raise PlamError(
                f"{path!r} is too large: it would unpack to {size:,} bytes, and the limit is {max_bytes:,}. "
                "If you trust the file, raise max_bytes=."
            )
        text = _member(archive, DOCUMENT)
        header = json.loads(text)
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise foreign
        if type(version := header.get("version")) is not int or version < 1:
            raise ValueError("it states no valid version")
        if version > VERSION:
            raise PlamError(
                f"{path!r} has format version {version}, which is newer than the {VERSION} that plam "
                f"{__version__} reads. Upgrade plam."
            )
        unread = set(archive.namelist())

        def array(name: str) -> np.ndarray:
            unread.remove(name)  # one that served twice would take memory twice
            return _array(_member(archive, name))

        return json.loads(text, object_hook=lambda node: array(node[_POINTER]) if _POINTER in node else node)


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    member = archive.getinfo(name)
    # zipfile unpacks the other methods without regard to the size that a member states.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed by a method other than deflate")
    with archive.open(member) as stream:
        return stream.read(member.file_size)


def _array(content: bytes) -> np.ndarray:
    """`np.load` would take memory for whatever shape the header claims."""
    stream = io.BytesIO(content)
    if npy.read_magic(stream) != (1, 0):
        raise ValueError("an array is not in version 1.0 of numpy's format")
    shape, _, dtype = npy.read_array_header_1_0(stream)
    if dtype.kind not in "biufU" or math.prod(shape) * max(dtype.itemsize, 1) != len(content) - stream.tell():
        raise ValueError("an array has the wrong type or length")
    return np.load(io.BytesIO(content), allow_pickle=False)
