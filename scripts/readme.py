"""Run the README's example, and put its summary and its figure in the README."""

import contextlib
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.common import ROOT, replace_region

README = ROOT / "README.md"


def code_blocks(page: Path, language: str) -> list[str]:
    """The fenced blocks of a Markdown page that are in `language`."""
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(encoding="utf-8"), re.M | re.S)


def run_example() -> str:
    """What the README's first example prints. Its figure stays open."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code_blocks(README, "python")[0], {})
    return printed.getvalue()


if __name__ == "__main__":
    plt.switch_backend("agg")
    replace_region(README, "summary", f"```text\n{run_example()}```")
    plt.savefig(ROOT / "docs" / "images" / "signals.png", dpi=90, metadata={"Software": None})
