"""Imports point one way through the package."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import plam
from plam.families import FAMILIES, Family
from plam.families.latent_response import LatentResponse
from plam.families.likelihood import Likelihood
from plam.families.reporting import Reporting
from plam.runtime import regimes

# Each part may import itself and those before it.
LAYERS = """
    _version _typing exceptions runtime columns tables families formula design terms regression screening
    penalised inference posterior stacking selection fitting resampling results api simulate __init__
    sklearn
""".split()  # noqa: SIM905


def imports():
    """Every (part of plam, dotted name that it imports), inside functions too."""
    root = Path(plam.__file__).parent
    for path in root.rglob("*.py"):
        part = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((part, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ((part, [*node.module.split("."), alias.name]) for alias in node.names)


def importers(package):
    return {part for part, name in imports() if name[0] == package}


def test_no_part_imports_a_later_one():
    edges = {
        (part, name[1] if name[1:] and name[1] in LAYERS else "__init__")
        for part, name in imports()
        if name[0] == "plam"
    }
    assert [(part, used) for part, used in edges if LAYERS.index(used) > LAYERS.index(part)] == []


def test_only_the_formula_imports_patsy():
    assert importers("patsy") == {"formula"}


def test_the_numerical_core_does_not_import_pandas():
    core = {"runtime", "families", "terms", "regression", "screening", "penalised", "inference", "selection"}
    assert not importers("pandas") & core


def sources():
    root = Path(plam.__file__).parent
    return {
        path.relative_to(root): ast.parse(path.read_text(encoding="utf-8")) for path in root.rglob("*.py")
    }


def test_no_file_or_class_name_means_two_things():
    trees = sources()
    files = [path.stem for path in trees if path.stem != "__init__"]
    classes = [node.name for tree in trees.values() for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name, times in Counter(files + classes).items() if times > 1] == []


def test_only_the_families_compare_a_familys_name():
    compared = [
        path
        for path, tree in sources().items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare) and path.parts[0] != "families"
        for part in ast.walk(node)
        if isinstance(part, ast.Constant) and part.value in FAMILIES
    ]
    assert compared == []


def public_names(kind):
    return {name for name in vars(kind) if not name.startswith("_")}


def test_a_family_is_three_small_protocols_and_has_no_flags():
    protocols = [public_names(kind) for kind in (Likelihood, LatentResponse, Reporting)]
    assert max(map(len, protocols)) <= 10
    methods = set().union(*protocols)
    for family in FAMILIES.values():
        names = {name for name in dir(family) if not name.startswith("_")}
        assert names == methods | {"name", "support", "labels"}
        assert all(callable(getattr(family, name)) for name in methods)
        assert all(callable(getattr(family.support, name)) for name in public_names(type(family.support)))
        assert all(isinstance(words, str) for words in family.labels)


def test_other_code_asks_a_family_only_for_its_protocols():
    asked = {
        node.attr
        for path, tree in sources().items()
        for node in ast.walk(tree)
        if path.parts[0] != "families" and isinstance(node, ast.Attribute)
        if re.search(r"(\b_?family|^FAMILIES\[.*\])$", ast.unparse(node.value))
    }
    assert asked == {name for name in {*dir(Family), *Family.__annotations__} if not name.startswith("_")}


def test_only_the_families_import_a_familys_class():
    classes = {
        kind.__name__
        for family in FAMILIES.values()
        for kind in type(family).__mro__
        if kind not in Family.__mro__
    }
    assert {part for part, name in imports() if name[0] == "plam" and name[-1] in classes} == {"families"}


def test_only_the_regression_asks_how_good_a_quadratic_is():
    readers = {
        path.parts[0]
        for path, tree in sources().items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr in ("is_exact", "may_overshoot", "slow_tolerance")
    }
    assert readers == {"regression"}


def test_the_families_have_no_import_cycle():
    graph = {
        ".".join(("plam", *path.with_suffix("").parts)).removesuffix(".__init__"): {
            node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)
        }
        for path, tree in sources().items()
        if path.parts[0] == "families"
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())  # raises on a cycle
    assert order[-1] == "plam.families"


def test_the_thresholds_on_size_are_read_when_they_are_needed():
    assert [name for _, name in imports() if name[:3] == ["plam", "runtime", "regimes"] and name[3:]] == []
    everywhere, in_calls = Counter(), Counter()
    for tree in sources().values():
        functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
        bodies = {node for function in functions for line in function.body for node in ast.walk(line)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "regimes":
                everywhere[node.attr] += 1
                in_calls[node.attr] += node in bodies
    assert in_calls == everywhere
    assert set(everywhere) == public_names(regimes)


def test_the_docs_give_every_threshold_on_size():
    page = (Path(__file__).parents[1] / "docs" / "thresholds.md").read_text(encoding="utf-8")
    given = {
        name: int(value.replace(",", "")) for value, name in re.findall(r"(\d[\d,]*) \(`([A-Z_]+)`\)", page)
    }
    assert given == {name: getattr(regimes, name) for name in public_names(regimes)}
