"""Saying why a column is not there: a misspelling, or a file that was read wrongly."""

import difflib
import re
from typing import Any

import pandas as pd

from plam.runtime.wording import as_term, listing, quote
from plam.tables.containers import Table
from plam.tables.remedies import remedy
from plam.tables.strings import fold, parse_numbers

_MARKS = {"\ufeff": "utf-8-sig", "ï»¿": "utf-8-sig", "ÿþ": "utf-16", "þÿ": "utf-16"}
_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
_TOP = 20  # rows and columns searched for a header that was read as data


def explain_absence(label: Any, table: Table) -> str:
    """The message for a column that the data lack."""
    name, labels = str(label), table.labels.tolist()
    texts = list(map(str, labels))
    cause = (
        _encoding(name, texts)
        or _separator(name, texts)
        or _elsewhere(name, table)
        or _nearest(name, texts, labels)
        or _no_header(texts)
        or (f"The columns are {listing(labels)}." if labels else "They have no columns at all.")
    )
    return f"The data have no column {quote(label)}. {cause}"


def shifted_header(table: Table, empty: int) -> str:
    """Advice if the empty column at this position may be the mark of a header that pandas shifted."""
    default_index = table.index.equals(pd.RangeIndex(len(table.index)))
    is_last = table.library == "pandas" and empty == table.width - 1
    if not is_last or table.index.name is not None or default_index:
        return ""
    return (
        "If the file's rows end in a separator that its header lacks, pandas has moved every label one "
        "column along: read it with pd.read_csv(..., index_col=False)."
    )


def _encoding(name: str, texts: list[str]) -> str | None:
    for mark, encoding in _MARKS.items():
        marked = bool(texts) and texts[0].startswith(mark)
        if marked and (encoding == "utf-16" or texts[0].removeprefix(mark).strip('"') == name):
            return (
                f"The label {quote(texts[0])} begins with a byte-order mark. Read the file with "
                f'pd.read_csv(..., encoding="{encoding}").'
            )
    garbled = name.encode("utf-8", "replace").decode("cp1252", "replace")
    if garbled != name and garbled in texts:
        return f'It was read as {quote(garbled)}. Read the file with pd.read_csv(..., encoding="utf-8").'
    return None


def _separator(name: str, texts: list[str]) -> str | None:
    if texts and texts[0].startswith("sep="):
        return (
            f"The file begins with the line {quote(texts[0])}. Read it with pd.read_csv(..., skiprows=1) "
            "and that separator."
        )
    for separator, noun in _SEPARATORS.items():
        for text in texts[:_TOP]:
            parts = [part.strip("\"' \ufeff") for part in text.split(separator)]
            alone = len(texts) == 1 and separator in ";\t"
            if len(parts) > 1 and (alone or (name in parts and (len(texts) == 1 or separator in ";\t"))):
                argument = r'r"\s+"' if separator == " " else repr(separator).replace("'", '"')
                return (
                    f"One column, {quote(text)}, holds {noun}: the file was split at the wrong character. "
                    f"Read it with pd.read_csv(..., sep={argument})."
                )
    return None


def _elsewhere(name: str, table: Table) -> str | None:
    """The name is in the index, or in a header that was read as a row of data."""
    library = table.library if table.origin is None else table.origin.library
    is_row = table.index.inferred_type == "string" and name in table.index
    turn = f"A row has that label. If the variables are in rows, {remedy('transpose', library, 'data')}."
    if table.frame is None:
        return turn if is_row else None
    if name in table.index.names:
        return f"It is the index. {remedy('index as column', library, 'data', repr(name))}."
    top = table.frame.iloc[:_TOP, :1000]
    for number, (row, cells) in enumerate(zip(top.index, top.to_numpy(dtype=object), strict=True)):
        cells = [*(row if isinstance(row, tuple) else [row]), *cells]
        words = [word.strip('" ') for c in cells if isinstance(c, str) for word in re.split("[;,\t]", c)]
        if any(isinstance(cell, int | float) and cell == cell for cell in cells[1:]):
            continue  # a row with numbers in it is no header, and the name is just one of its values
        if name in words and len(words) > 1:
            return (
                f"That name is in row {number + 1} of the data, so a title seems to stand in place of the "
                "header. Skip the lines above the header with pd.read_csv(..., skiprows=...)."
            )
        if name in words and not isinstance(row, str):
            return "That name is a value in the data. If the variables are in rows, transpose the frame."
    return turn if is_row else None


def _nearest(name: str, texts: list[str], labels: list[Any]) -> str | None:
    folded = {fold(text): label for text, label in zip(texts, labels, strict=True)}
    wanted = fold(name)
    # "HLA-A" written bare is read as HLA minus A.
    longer = (
        text
        for text in folded
        if re.match(r"[-+*/:(]", text.removeprefix(wanted)) and text.startswith(wanted)
    )
    match = wanted if wanted in folded else next(longer, None)
    if match is None:
        match = next(iter(difflib.get_close_matches(wanted, folded, n=1)), None)
    if match is None:
        return None
    label = folded[match]
    spelling = "" if as_term(label) == label else f" In a formula, write it as {as_term(label)}."
    return f"Did you mean {quote(label)}?{spelling}"


def _no_header(texts: list[str]) -> str | None:
    if 2 * sum(text.startswith("Unnamed: ") for text in texts) >= len(texts) > 0:
        return (
            "Most columns are unnamed, so a title or an empty row seems to stand in place of the header. "
            "Skip the lines above the header with pd.read_csv(..., skiprows=...)."
        )
    if 2 * sum(parse_numbers([text]) is not None for text in texts[:_TOP]) > len(texts[:_TOP]):
        return (
            f"The labels are numbers ({listing(texts, 3)}). If the file has no header, read it with "
            "pd.read_csv(..., header=None, names=[...])."
        )
    return None
