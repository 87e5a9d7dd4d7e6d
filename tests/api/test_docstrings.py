"""Every public name explains itself, and its examples are true."""

import doctest
import inspect
import pydoc
import re

import pytest

import chaosfem as cf
from support.interface import examples

NAMED = {name: getattr(cf, name) for name in cf.__all__ if name != "gallery"}
NAMED |= {f"gallery.{name}": getattr(cf.gallery, name) for name in cf.gallery.__all__}
CLASSES = {type(example).__name__: type(example) for example in examples().values()}
MEMBERS = {
    f"{kind}.{name}": member
    for kind, owner in CLASSES.items()
    for name, member in inspect.getmembers(owner, lambda item: inspect.isroutine(item) or isinstance(item, property))
    if not name.startswith("_") or name == "__call__"
}
DOCUMENTED = NAMED | MEMBERS
WITH_EXAMPLES = {name: item for name, item in DOCUMENTED.items() if ">>>" in (item.__doc__ or "")}


def parameters(item):
    if isinstance(item, property) or (inspect.isclass(item) and issubclass(item, Exception)):
        return set()
    return set(inspect.signature(item).parameters) - {"self"}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_docstring_lists_every_parameter(name):
    text = inspect.getdoc(DOCUMENTED[name])
    assert text
    _, _, section = text.partition("Parameters\n----------\n")
    headings = re.findall(r"^(\w[\w, ]*)(?: :.*)?$", section.partition("\n\n")[0], re.M)
    assert {word for heading in headings for word in re.findall(r"\w+", heading)} == parameters(DOCUMENTED[name])


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_print_what_they_say(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(WITH_EXAMPLES[name].__doc__, {}, name, None, None)
    report = []
    outcome = doctest.DocTestRunner().run(test, out=report.append)
    assert outcome.attempted
    assert not outcome.failed, "".join(report)


def test_the_main_names_have_examples():
    main = {"Mesh", "AffineField", "karhunen_loeve", "Diffusion", "solve", "estimate", "adapt", "Solution", "load"}
    assert main <= WITH_EXAMPLES.keys()


@pytest.mark.parametrize("kind", [cf.Solution, cf.Expansion, cf.Mesh, cf.IndexSet, cf.AffineField, cf.Diffusion])
def test_help_shows_nothing_private(kind):
    text = pydoc.render_doc(kind, renderer=pydoc.plaintext)
    assert re.findall(r"(?<![\w}\]])_[a-zA-Z]\w*", text) == []
