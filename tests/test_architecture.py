"""The rules of docs/architecture.md that neither import-linter nor ruff can see."""

import ast
from functools import cache
from pathlib import Path

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._galerkin.discretisation import discretise

PACKAGE = Path(cf.__file__).parent
SOURCES = {path.relative_to(PACKAGE).as_posix(): path for path in sorted(PACKAGE.rglob("*.py"))}


@cache
def imports(name):
    """The folder or file that each relative import reads, with each name that it takes from there."""
    found = []
    for node in ast.walk(ast.parse(SOURCES[name].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = SOURCES[name].parents[node.level - 1].joinpath(*(node.module or "").split("."))
            found += [(source, alias.name) for alias in node.names]
    return found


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


def users_of(module):
    """The files that import from a module or a package."""
    target = PACKAGE.joinpath(*module.split("."))
    return {
        name
        for name in SOURCES
        for source, taken in imports(name)
        if (source / taken).is_relative_to(target) and not SOURCES[name].is_relative_to(target)
    }


def test_only_the_public_layer_plugs_the_paper_in():
    assert users_of("_paper") <= {"_api/estimate.py", "_api/strategy.py", "_cli/reproduce.py"}
    assert users_of("_paper")


def test_terms_know_nothing_of_chaos_or_elements():
    for module in ("_chaos.indices", "_fem", "_solvers", "_galerkin"):
        assert users_of(module)
        assert not {name for name in users_of(module) if name.startswith("_terms/")}


def test_solvers_know_no_physics():
    for module in ("_terms", "_fields", "_chaos"):
        assert not {name for name in users_of(module) if name.startswith("_solvers/")}


def test_robin_conditions_and_leakage_are_one_kind_of_term():
    mesh = cf.Mesh.rectangle(cells=2)
    problem = cf.Diffusion(mesh, 1, dirichlet=None, robin={"top": (1, 0)}, leakage=(cf.Uniform(1, 2), 0))
    robin, leakage = discretise(unwrap(problem), 1, 2).masses
    assert type(robin) is type(leakage)
    assert type(robin.term) is type(leakage.term)
