"""Programs that were written against a release keep working. tests/data/interface records each release."""

import json
import runpy
from functools import cache
from pathlib import Path

import pytest

import chaosfem as cf
from support.interface import interface

DATA = Path(__file__).parents[1] / "data"
RELEASES = {path.stem: json.loads(path.read_text("utf-8")) for path in sorted(DATA.glob("interface/*.json"))}
each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)
current = cache(interface)


def breaks(old, new):
    """What a caller of the old signature would trip over in the new one."""
    by_name = {parameter[0]: parameter for parameter in new}
    found = []
    for position, (name, kind, default) in enumerate(old):
        if kind == "POSITIONAL_ONLY":
            found += [] if len(new) > position and new[position][1].startswith("POSITIONAL") else [f"{name} is gone"]
        elif name not in by_name:
            found.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and (new.index(by_name[name]) != position or by_name[name][1] != kind):
            found.append(f"{name} has moved")
        elif default is not None and not keeps_default(default, by_name[name][2]):
            found.append(f"{name} has another default")
    known = {name for name, _, _ in old}
    return found + [
        f"{name} is required" for name, kind, default in new if name not in known and is_required(kind, default)
    ]


def keeps_default(old, new):
    """A default that is an object may gain attributes, and the limit on the dofs was lifted."""
    return (
        new == old
        or (old, new) == ("30000000", "None")
        or (new is not None and old.endswith(")") and new.startswith(old[:-1] + ", "))
    )


def is_required(kind, default):
    return default is None and kind in ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")


def test_the_comparison_sees_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert breaks([a, b], [a, b, ["c", "KEYWORD_ONLY", "0"]]) == []
    assert breaks([a, b], [a]) == ["b is gone"]
    assert breaks([a, b], [a, ["b", "KEYWORD_ONLY", "1"]]) == ["b has moved"]
    assert breaks([a, b], [a, ["b", b[1], "2"]]) == ["b has another default"]
    assert breaks([a], [a, ["c", "KEYWORD_ONLY", None]]) == ["c is required"]


def test_each_release_is_recorded():
    assert RELEASES.keys() >= {"3b2c494", "a405403"}
    assert RELEASES["a405403"]["calls"].keys() >= {"bound", "Well", "Anisotropic"}


@each_release
def test_functions_and_classes_take_the_same_arguments(release):
    found = {name: breaks(old, current()["calls"][name]) for name, old in release["calls"].items()}
    assert {name: causes for name, causes in found.items() if causes} == {}


@each_release
def test_objects_keep_their_attributes_and_methods(release):
    for kind, old_members in release["members"].items():
        members = current()["members"][kind]
        assert old_members.keys() <= members.keys(), kind
        for name, old in old_members.items():
            assert members[name] is None if old is None else breaks(old, members[name]) == [], (kind, name)


@each_release
def test_exceptions_are_caught_as_before(release):
    for name, bases in release["errors"].items():
        assert set(bases) <= set(current()["errors"][name]), name


@each_release
def test_commands_keep_their_flags_and_choices(release):
    for command, flags in release["commands"].items():
        for flag, choices in flags.items():
            assert set(choices) <= set(current()["commands"][command][flag]), (command, flag)


@pytest.mark.parametrize("path", sorted(DATA.glob("formats/version_[12].chaosfem")), ids=lambda path: path.stem)
def test_a_released_checkpoint_resumes(path):
    problem = runpy.run_path(DATA / "formats" / "make_sample.py")["problem"]()
    result = cf.adapt(problem, tol=1e-6, start=path)
    assert result.converged
    assert len(result.history) > 1
    assert (result.solution.modes == cf.load(path).modes).all()
