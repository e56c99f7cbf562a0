"""The examples and links of the README and the docs."""

import re

import matplotlib.pyplot as plt
import pytest

from scripts.readme import README, ROOT, code_blocks, run_example

PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
# A block that imports plam stands alone. The others are fragments about the reader's own data.
EXAMPLES = [
    pytest.param(block, id=f"{page.stem}-{number}")
    for page in PAGES[1:]
    for number, block in enumerate(code_blocks(page, "python"), 1)
    if re.search(r"^import plam$", block, re.M)
]


def figures(summary, label):
    """The numbers in the first row with that label."""
    row = re.search(rf"^{label}  +(.*)", summary, re.M)[1]
    return [float(figure) for figure in re.findall(r"-?\d+\.\d+", row)]


def test_the_readme_shows_the_summary_that_its_example_prints():
    shown, printed = code_blocks(README, "text")[0], run_example()
    for pattern in (r"^([A-Z][\w .]+):", r"^\[[123]\] (.+)"):
        assert re.findall(pattern, printed, re.M) == re.findall(pattern, shown, re.M) != []
    assert "stand-ins" in printed and printed.splitlines()[:3] == shown.splitlines()[:3], "run `make refresh`"
    # With other rounding the sampler takes another path, so the figures agree as those of two seeds do.
    for label in (r"Short model: predict\(\)", r"Average: predict\(average=True\)"):
        assert figures(printed, label) == pytest.approx(figures(shown, label), rel=0.05), "run `make refresh`"
    for label in ("tau", "VEGF", "Cystatin_C"):
        (*slope, _, _, signal, curve), before = figures(printed, label), figures(shown, label)
        assert slope == pytest.approx(before[:2], rel=0.12), "run `make refresh`"
        assert [signal, curve] == pytest.approx(before[4:], abs=0.17), "run `make refresh`"
    assert plt.gcf().axes[0].has_data()


@pytest.mark.parametrize("code", EXAMPLES)
def test_an_example_in_the_docs_runs(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code, {})


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted((ROOT / "vignettes").glob("*.ipynb"))], ids=lambda p: p.name
)
def test_links_lead_to_files_that_exist(page):
    targets = re.findall(r"\]\(([\w./-]+\.\w+|LICENSE)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
