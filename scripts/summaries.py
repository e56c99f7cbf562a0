"""Run the examples of the README and of docs/summary.md, and put what they print and draw in those pages."""

import contextlib
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.common import ROOT, replace_region

README, READING = ROOT / "README.md", ROOT / "docs" / "summary.md"
RULE = "=" * 78 + "\n"
# The parts of a summary in each region, by how their first lines begin. The README shows the main ones.
README_PARTS = ("Class ~", "Held-out", "Linear", "Nonlinear", "Less certain", "Proxies")
# docs/summary.md reads the README's summary, and then the parts that only its own example has.
READ_PARTS = {
    "heading": ("Class ~",),
    "held-out": ("Held-out",),
    "fit": ("Dep. Variable",),
    "findings": ("Linear", "Nonlinear"),
    "less-certain": ("Less certain",),
    "ratios": ("Odds ratios",),
    "proxies": ("Proxies",),
    "notes": ("[1]",),
}
CURVE_PARTS = ("Ordinary", "Nonlinear")


def code_blocks(page: Path, language: str) -> list[str]:
    """The fenced blocks of a Markdown page that are in `language`."""
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(encoding="utf-8"), re.M | re.S)


def run_example(page: Path) -> str:
    """What the page's first example prints. Its figure stays open."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code_blocks(page, "python")[0], {})
    return printed.getvalue()


def excerpt(summary: str, beginnings: tuple[str, ...]) -> str:
    """The parts of a summary that begin with one of those."""
    if not (parts := [part for part in summary.split(RULE) if part.startswith(beginnings)]):
        raise LookupError(f"The summary has no part that begins with any of {beginnings}:\n{summary}")
    return RULE.join(parts)


def main() -> None:
    plt.switch_backend("agg")
    summary = run_example(README)
    plt.savefig(ROOT / "docs" / "images" / "signals.png", dpi=90, metadata={"Software": None})
    regions = {(READING, name): excerpt(summary, parts) for name, parts in READ_PARTS.items()}
    regions[README, "summary"] = excerpt(summary, README_PARTS)
    regions[READING, "curves"] = excerpt(run_example(READING), CURVE_PARTS)
    plt.savefig(ROOT / "docs" / "images" / "curves.png", dpi=90, metadata={"Software": None})
    for (page, name), text in regions.items():
        replace_region(page, name, f"```text\n{text}```")


if __name__ == "__main__":
    main()
