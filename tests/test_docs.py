"""The manual's code runs, its links lead somewhere, and its reference is complete."""

import inspect
import re
import runpy
import shutil
from pathlib import Path

import matplotlib
import pytest

import chaosfem as cf

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
TUTORIALS = sorted(DOCS.glob("tutorials/*.md"))
TOPICS = [*ROOT.glob("README.md"), *sorted(DOCS.glob("*.md"))]
NOT_RUN = "<!-- not run -->"


def python_blocks(page):
    """All but those that follow the comment NOT_RUN."""
    found = re.findall(rf"({NOT_RUN}\s*)?^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    return [code for skipped, code in found if not skipped]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)


def anchors(page):
    headings = (re.sub(r"\]\(.*?\)", "", text) for text in re.findall(r"^#+ (.*)", prose(page), re.M))
    return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}


def script_of(tutorial):
    return DOCS / "examples" / f"{tutorial.stem.replace('-', '_')}.py"


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    yield tmp_path
    pyplot.close("all")


@each([path if path.stem == "own-coefficient" else pytest.param(path, marks=pytest.mark.slow) for path in TUTORIALS])
def test_tutorial_script_passes_its_assertions_and_prints_what_the_page_shows(path, workspace, capsys):
    runpy.run_path(str(script_of(path)), run_name="__main__")
    assert (workspace / f"{path.stem}.png").exists()
    shown = re.findall(r"^```text\n(.*?)^```", path.read_text("utf-8"), re.M | re.S)
    assert capsys.readouterr().out == "".join(shown)


@each(TUTORIALS)
def test_tutorial_shows_the_code_of_its_script(path):
    blocks, script = python_blocks(path), script_of(path).read_text("utf-8")
    assert blocks
    assert [block for block in blocks if block not in script] == []


@each([page for page in TOPICS if python_blocks(page)])
def test_examples_of_a_page_run(path, workspace):
    for mesh in DOCS.glob("examples/*.msh"):
        shutil.copy(mesh, workspace)
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(python_blocks(path), 1):
        exec(compile(block, f"{path.name}, block {number}", "exec"), namespace)


@each(TOPICS + TUTORIALS)
def test_relative_links_resolve(path):
    broken = []
    for link in re.findall(r"(?<!\\)\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(path))):
        name, _, anchor = link.partition("#")
        target = path.parent / name if name else path
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


@each([DOCS / "architecture.md", DOCS / "method.md"])
def test_the_files_that_a_page_names_exist(path):
    named = re.findall(r"`(\w+/[\w/]*(?:\.\w+)?)`", prose(path))
    assert named
    assert [
        name for name in named if not (ROOT / name).exists() and not (ROOT / "python/chaosfem" / name).exists()
    ] == []


def test_reference_has_every_public_name():
    code = re.findall(r"`([^`]+)`", prose(DOCS / "api.md"))
    leading = {re.match(r"\w*", span)[0] for span in code}
    assert {*cf.__all__, *cf.gallery.__all__} - leading == set()

    public = [getattr(cf, name) for name in cf.__all__]
    classes = [item for item in public if inspect.isclass(item) and not issubclass(item, Exception)]
    attributes = {name for item in classes for name in dir(item) if not name.startswith("_")}
    arguments = {name for item in public if inspect.isfunction(item) for name in inspect.signature(item).parameters}
    assert (attributes | arguments) - set(re.findall(r"\w+", " ".join(code))) == set()
