"""The rules of docs/architecture.md that neither import-linter nor ruff can see."""

import ast
import re
from pathlib import Path

import pytest

import chaosfem as cf

PACKAGE = Path(cf.__file__).parent
SOURCES = {path.relative_to(PACKAGE).as_posix(): path for path in sorted(PACKAGE.rglob("*.py"))}


def imports(name):
    """Yield the folder or file that each relative import reads, and a name that it takes from there."""
    for node in ast.walk(ast.parse(SOURCES[name].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = SOURCES[name].parents[node.level - 1].joinpath(*(node.module or "").split("."))
            yield from ((source, alias.name) for alias in node.names)


def test_no_module_imports_a_private_name_of_another():
    private = [
        (name, taken)
        for name in SOURCES
        for source, taken in imports(name)
        if taken.startswith("_") and source != PACKAGE
    ]
    assert not private


def test_inner_packages_take_only_the_core_from_the_top():
    inner = [name for name in SOURCES if "/" in name and not name.startswith("_cli/")]
    assert {taken for name in inner for source, taken in imports(name) if source == PACKAGE} == {"_core"}


def identifiers(name):
    for node in ast.walk(ast.parse(SOURCES[name].read_text(encoding="utf-8"))):
        for field in ("id", "attr", "name", "arg", "module"):
            if isinstance(getattr(node, field, None), str):
                yield getattr(node, field)


@pytest.mark.parametrize(
    ("word", "allowed"),
    [
        # The fingerprint lists the kinds of term in the order of the file format.
        ("robin", ("_terms/robin.py", "_terms/fingerprint.py", "_api/problem.py", "_api/posing.py", "_api/gallery.py")),
        ("paper|as_published", ("_paper/", "_api/estimate.py", "_api/strategy.py", "_cli/")),
    ],
)
def test_only_its_own_files_name_a_part_that_plugs_in(word, allowed):
    naming = {name for name in SOURCES if any(re.search(word, text, re.IGNORECASE) for text in identifiers(name))}
    assert naming
    assert not {name for name in naming if not name.startswith(allowed)}
