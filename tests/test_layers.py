"""Imports point one way through the package."""

import ast
from collections import Counter
from pathlib import Path

import plam
from plam.families import FAMILIES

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
