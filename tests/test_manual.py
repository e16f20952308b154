"""The examples in the docstrings, the manual and the notebooks run."""

import doctest
import importlib
import json
import re
import warnings
from pathlib import Path

import pytest
from matplotlib import pyplot

import jaxcredit as jc

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_docstring_examples():
    modules = {getattr(jc, name).__module__ for name in jc.__all__}
    results = [doctest.testmod(importlib.import_module(name)) for name in sorted(modules)]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


PAGES = sorted(
    path.relative_to(ROOT).as_posix()
    for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb"))
)
RUNNABLE = [x for x in PAGES if "ipynb" in x or "```python" in (ROOT / x).read_text("utf-8")]
QUICK = "README.md", "docs/files.md"


@pytest.mark.parametrize(
    "page", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in RUNNABLE]
)
def test_examples_run_and_print(page, capsys):
    text = (ROOT / page).read_text(encoding="utf-8")
    if page.endswith(".md"):
        blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    else:
        cells = json.loads(text)["cells"]
        blocks = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    with warnings.catch_warnings():
        exec("\n".join(blocks), {})
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    broken = []
    for name, part in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", (ROOT / page).read_text("utf-8")):
        target = (ROOT / page).parent / name if name else ROOT / page
        titles = re.findall("^#+ (.*)", target.read_text("utf-8"), re.MULTILINE) if part else []
        anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
        broken += [(name, part)] * (not target.exists() or part not in ("", *anchors))
    assert not broken


def test_every_public_name_is_in_the_manual():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in jc.__all__ if not re.search(rf"\b{name}\b", text)] == []
