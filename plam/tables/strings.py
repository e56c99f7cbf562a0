"""Telling what a column of text really holds: numbers, spoilt numbers, dates or categories."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.exceptions import PlamError
from plam.runtime.wording import as_term, quote

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity|nan)", re.IGNORECASE | re.ASCII)
_PADDED = re.compile(r"0\d+")
_NOT_PLAIN = re.compile(r"\0\s*0\d+\s*\0|_")  # Python would read 1_000 as a number
# A number with any separators, sign, bound, currency or per cent sign around it.
_DRESSED = re.compile(r"""[-+–(<>≤≥~='"$€£¥\s]*[.,]?\d[\d.,'’_\s]*([eE][-+]?\d+)?[-%‰)$€£¥*"\s]*""")
_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]*\s?([^\d\s.,][^\d]{0,7})")
_SPAN = re.compile(r"\d[\d.,]*\s*(\+|([-–]|to)\s*<?\d[\d.,]*)\D{0,8}")
_BOUND = re.compile(r"([<>]=?|[≤≥])\s*-?\d[\d.,]*\D{0,8}")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"""(\d{{4}}[-/.]\d\d?[-/.]\d\d? | \d\d?([-/.])\d\d?\2(\d{{4}}|\d\d)
    | \d\d?[-\s]{_MONTH}[-\s,]+\d{{2,4}} | {_MONTH}\s\d\d?,?\s\d{{4}})
    ([T\s,]+\d\d?:\d\d.*)?""",
    re.IGNORECASE | re.VERBOSE,
)
_INVISIBLE = re.compile(r"[\s\0\u200b\ufeff]+|(?<=\w)\.$")
_MANY = 8  # distinct values; fewer may well be doses or grades meant as categories


def parse_numbers(values: Sequence[Any]) -> FloatArray | None:
    """The values as numbers, if every one plainly is a number. Codes such as 007 are not."""
    # One search of all the values together is many times quicker than a match for each.
    if _NOT_PLAIN.search("\0".join(["", *map(str, values), ""])):
        return None
    try:
        return np.array([float(str(value).replace("−", "-")) for value in values])
    except ValueError:
        return None


def are_dates(values: Sequence[Any]) -> bool:
    """Whether most of these distinct values are dates written as text."""
    sample = values[:200]
    return 2 * sum(bool(_DATE.fullmatch(str(value).strip())) for value in sample) > len(sample)


def refuse_spoilt_numbers(values: Sequence[Any], counts: IntArray, label: Any) -> None:
    """Raise if these distinct values, met `counts` times each, are mostly numbers."""
    texts = [str(value).strip().replace("−", "-") for value in values]
    if _are_classes(texts):
        return
    numeric = np.array([bool(_NUMBER.fullmatch(text) or _DRESSED.fullmatch(text)) for text in texts])
    units = Counter(match[1] for match in map(_WITH_UNIT.fullmatch, texts) if match)
    found = max([int(numeric.sum()), *units.values()])
    if 2 * counts[numeric].sum() <= counts.sum() and (found < _MANY or 2 * found <= len(texts)):
        return
    odd = [text for text in texts if not _NUMBER.fullmatch(text)]
    cause, remedy = _diagnosis(odd, label) if odd else _padding(texts)
    raise PlamError(
        f"Column {quote(label)} holds text that looks like numbers {cause}. {remedy}, or write "
        f"C({as_term(label)}) to treat it as categories, or - {as_term(label)} to leave it out."
    )


def _are_classes(texts: list[str]) -> bool:
    """Whether these are classes of an amount, as <=20, 20-50 and >50 are, and not limits of detection."""
    spans, bounds = (sum(bool(form.fullmatch(text)) for text in texts) for form in (_SPAN, _BOUND))
    numbers = sum(bool(_NUMBER.fullmatch(text)) for text in texts)
    is_opposed = any(text[0] in "<≤" for text in texts) and any(text[0] in ">≥" for text in texts)
    return (spans > 0 or (is_opposed and not numbers)) and numbers < _MANY and numbers <= 2 * (spans + bounds)


def _padding(texts: list[str]) -> tuple[str, str]:
    sample = next(filter(_PADDED.fullmatch, texts))
    return f"with leading zeros, as codes have ({quote(sample)})", "Convert it with pd.to_numeric"


def _diagnosis(odd: list[str], label: Any) -> tuple[str, str]:
    """What spoils the numbers, with a sample, and how to mend it."""
    if str(label).strip() in odd:
        return (
            f"with the header row repeated among them ({quote(label)})",
            "Drop those rows and read it again",
        )
    read = "Read the file with pd.read_csv(..., {})".format
    for pattern, cause, remedy in (
        (r"[-+]?\d{1,3}(\.\d{3})+,\d+", "with decimal commas", read('decimal=",", thousands="."')),
        (r"[-+]?(\d*,(\d\d?|\d{4,})|0,\d+)([eE].*)?", "with decimal commas", read('decimal=","')),
        (r"[-+]?\d{1,3}(,\d{3})+\.\d+", "with thousands separators", read('thousands=","')),
        (r"[-+]?\d+(,\d{3})+", "with commas", read('thousands=","') + ' or with decimal=","'),
        (r"[-+]?\d{1,3}([\s'’]\d{3})+([.,]\d+)?", "with thousands separators", "Remove the separators"),
        (r"[<>≤≥].*", "with limits of detection", "Replace each limit with a number or with NaN"),
        (r"\D*", "with words or signs among them", read("na_values=[...]") + " if those mean missing"),
    ):
        sample = next((text for text in odd if re.fullmatch(pattern, text)), None)
        if sample is not None:
            return f"{cause} ({quote(sample)})", remedy
    return f"with other characters ({quote(odd[0])})", "Rewrite such values as plain numbers or NaN"


def lookalike_levels(levels: Sequence[Any]) -> list[str]:
    """The first two levels that differ only in case, spaces, a final stop or Unicode form, if any do."""
    seen: dict[str, str] = {}
    for level in levels:
        if isinstance(level, str):
            twin = seen.setdefault(_INVISIBLE.sub("", fold(level)), level)
            if twin != level:
                return [twin, level]
    return []


def fold(text: str) -> str:
    """The text without the differences that a reader would overlook."""
    return unicodedata.normalize("NFKC", text).strip().casefold()
