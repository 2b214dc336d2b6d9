"""The code in the README, the manual and the notebooks runs, and the links lead somewhere."""

import doctest
import re
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
from matplotlib import pyplot

import obmps_plugin as ob

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count(
            "\n", 0, block.start(1)
        )  # Tracebacks then name the page's line.
        exec(compile(padding + block[1], str(page), "exec"), names)
    pyplot.close("all")


@pytest.mark.parametrize("kind", [ob.OBMPS, ob.Experiment, ob.Distribution, ob.Circuit])
def test_the_examples_of_the_public_classes(kind):
    home = sys.modules[next(v for v in vars(kind).values() if callable(v)).__module__]
    examples = doctest.DocTestFinder().find(kind, module=False, globs=vars(home))
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    for example in examples:
        runner.run(example)
    assert runner.tries >= 4
    assert not runner.failures


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", text):
        headings = re.findall("^#+ (.*)", (page.parent / (target or page)).read_text("utf-8"), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in headings]


def test_the_table_of_the_paper_names_real_modules_and_tests():
    table = re.findall(
        r"`([\w/]+\.py)` \| `(\w+)` \|", (ROOT / "docs/methods.md").read_text("utf-8")
    )
    tests = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/*.py"))
    assert len(table) > 10
    for module, test in table:
        assert (ROOT / "obmps_plugin" / module).exists()
        assert f"def {test}(" in tests


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in outputs if "Warning:" in output.get("text", "")]
