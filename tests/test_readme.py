"""The examples and links of the README and the docs."""

import re

import matplotlib.pyplot as plt
import pytest

import plam
from scripts.summaries import (
    CURVE_PARTS,
    READ_PARTS,
    READING,
    README,
    README_PARTS,
    ROOT,
    code_blocks,
    excerpt,
    run_example,
)

PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
# On a page that imports plam, the blocks run in turn. Other pages have fragments about the reader's own data.
EXAMPLES = [
    pytest.param(blocks, id=page.stem)
    for page in PAGES
    if page not in (README, READING)
    and re.search(r"^import plam$", blocks := "\n".join(code_blocks(page, "python")), re.M)
]


def figures(summary, label):
    """The numbers in the first row with that label."""
    row = re.search(rf"^{label}  +(.*)", summary, re.M)[1]
    return [float(figure) for figure in re.findall(r"-?\d+\.\d+", row)]


def assert_alike(printed, shown):
    for pattern in (r"^([A-Z][\w .]+):", r"^\[[123]\] (.+)"):
        assert re.findall(pattern, printed, re.M) == re.findall(pattern, shown, re.M)
    assert "stand-ins" in printed and printed.splitlines()[0] == shown.splitlines()[0], "run `make refresh`"
    # With other rounding the sampler takes another path, so the figures agree as those of two seeds do.
    for label in (r"Short model: predict\(\)", r"Average: predict\(average=True\)"):
        assert figures(printed, label) == pytest.approx(figures(shown, label), rel=0.05), "run `make refresh`"
    for label in ("tau", "VEGF", "Cystatin_C"):
        (*slope, _, _, signal, curve), before = figures(printed, label), figures(shown, label)
        assert slope == pytest.approx(before[:2], rel=0.12), "run `make refresh`"
        assert [signal, curve] == pytest.approx(before[4:], abs=0.17), "run `make refresh`"


def test_the_readme_and_the_manual_show_the_summary_that_the_example_prints():
    printed = run_example(README)
    assert_alike(excerpt(printed, README_PARTS), code_blocks(README, "text")[0])
    assert_alike(
        printed[printed.index("Class ~") :], "".join(code_blocks(READING, "text")[: len(READ_PARTS)])
    )
    assert plt.gcf().axes[0].has_data()


def test_the_manual_shows_the_curves_that_its_example_prints():
    printed, shown = excerpt(run_example(READING), CURVE_PARTS), code_blocks(READING, "text")[-1]
    for label in ("hormon", "nodes", "pgr"):
        assert figures(printed, label)[1] == pytest.approx(figures(shown, label)[1], rel=0.2)


@pytest.mark.parametrize("code", EXAMPLES)
def test_the_examples_of_a_page_run(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code, {})


def test_the_api_reference_lists_every_public_name():
    listed = set(re.findall(r"^   ~?([\w.]+)$", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M))
    names = [*plam.__all__, *plam.simulate.__all__, *plam.sklearn.__all__]
    names += [f"PLAMResults.{name}" for name in dir(plam.PLAMResults) if not name.startswith("_")]
    assert set(names) - listed == {"__version__"}


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted((ROOT / "vignettes").glob("*.ipynb"))], ids=lambda p: p.name
)
def test_links_lead_to_files_that_exist(page):
    targets = re.findall(r"\]\(([\w./-]+\.\w+|LICENSE)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
