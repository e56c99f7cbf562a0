"""Labels and numbers as text, safe in a terminal, in HTML, in LaTeX and in a spreadsheet."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from plam.posterior.signals import LIKELY

WIDTH = 78

_LATEX = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    # After the \\ that ends a row, LaTeX would read these as its options.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
}
# pdfLaTeX reads accented letters, but not the Greek ones that gene names are full of.
_GREEK = (
    "αalpha βbeta γgamma δdelta εepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu νnu ξxi πpi ρrho σsigma "
    "τtau υupsilon φphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΠPi ΣSigma ΦPhi ΨPsi ΩOmega"
)
_LATEX_TABLE = str.maketrans(_LATEX | {word[0]: f"\\ensuremath{{\\{word[1:]}}}" for word in _GREEK.split()})
_NUMBER = re.compile(r"[+-]?\d[\d,]*\.?\d*(e[+-]?\d+)?")


def printable(label: Any) -> str:
    """One line, with control characters spelt out."""
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in str(label))


def width(text: str) -> int:
    """The number of terminal cells that `text` takes."""
    return sum(1 + (unicodedata.east_asian_width(s) in "WF") - bool(unicodedata.combining(s)) for s in text)


def shorten(label: Any, room: int) -> str:
    """A label cut in the middle to fit, since labels often differ only at their end."""
    text = printable(label)
    if width(text) <= room:
        return text
    shown = room - 3
    while width(short := f"{text[: shown - shown // 3]}...{text[len(text) - shown // 3 :]}") > room:
        shown -= 1
    return short


def wrap(text: str, indent: str = "") -> list[str]:
    """Lines of at most `WIDTH` cells. `textwrap` counts characters, and some take two cells."""
    lines = [""]
    for word in text.split():
        word = shorten(word, WIDTH - len(indent))
        if lines[-1] and width(lines[-1]) + 1 + width(word) > WIDTH:
            lines.append(indent + word)
        else:
            lines[-1] += f" {word}" if lines[-1] else word
    return lines


def for_latex(text: str) -> str:
    return text.translate(_LATEX_TABLE)


def for_spreadsheet(text: str) -> str:
    """An apostrophe goes before whatever a spreadsheet would run as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text


def number(value: float, digits: int = 4) -> str:
    """That many significant digits, with an exponent only far from 1."""
    if math.isfinite(value) and 10 ** (digits - 1) - 0.5 <= abs(value) < 1e8:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}" if value else "0"


def pvalue(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def probability(value: float) -> str:
    """Two decimals, which is all that sampling gives, and never a claim of certainty.

    A probability too small for the short model is not rounded up to one that would do.
    """
    if value < LIKELY:
        value = min(value, LIKELY - 0.01)
    return ">0.99" if value > 0.99 else "<0.01" if value < 0.01 else f"{value:.2f}"


def some_of(labels: Sequence[Any], room: int) -> str:
    """As many of the first labels as fit in `room` cells, and the number of the rest."""
    line = ""
    for shown in range(min(len(labels), 12), 0, -1):
        line = ", ".join(shorten(label, 40) for label in labels[:shown])
        line += f" and {len(labels) - shown:,} more" if shown < len(labels) else ""
        if width(line) <= room:
            break
    return line


def headline(name: str, formula: str, funnel: str, groups: Mapping[str, Sequence[Any]]) -> str:
    """A short repr: the formula, the funnel, and a line of labels for each group that has any."""
    lines = [f"<{name}: {shorten(' '.join(formula.split()), WIDTH - len(name) - 3)}"]
    lines += [f" {line}" for line in wrap(funnel)]
    for group, labels in groups.items():
        if len(labels):
            lines.append(f" {group}: {some_of(labels, WIDTH - len(group) - 3)}")
    return "\n".join(lines) + ">"
