"""The examples in the docstrings, the manual and the notebooks run."""

import doctest
import importlib
import re
import warnings
from pathlib import Path

import nbformat
import pytest
from matplotlib import pyplot

import jaxcredit as jc
from notebooks.execute import NOTEBOOKS, execute
from tests.marks import dear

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
RUNNABLE = [x for x in PAGES if x.endswith(".md") and "```python" in (ROOT / x).read_text("utf-8")]
QUICK = ("docs/files.md",)


@pytest.mark.parametrize(
    "page", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in RUNNABLE]
)
def test_examples_run_and_print(page, capsys):
    text = (ROOT / page).read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    with warnings.catch_warnings():
        exec("\n".join(blocks), {})
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed


# Outputs are committed, so each picture must stay small. This is its length in base 64.
LARGEST_IMAGE = 60_000
NAN_WARNING_OR_PATH = re.compile(r"\b(?:nan|NaN)\b|Warning|(?<![\w<])/\w+/|\b[A-Z]:\\")


def assert_reads_well(notebook):
    """Every cell was run, in order, and shows results and nothing else."""
    nbformat.validate(notebook)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert not any(cell.metadata for cell in cells)  # where Jupyter records its timings
    # The first cell may only set up the data.
    assert len(cells) > 1 and all(cell.outputs for cell in cells[1:])
    for output in (output for cell in cells for output in cell.outputs):
        assert output.output_type != "error" and output.get("name") != "stderr", output
        shown = dict(output.get("data") or {"text/plain": output.text})
        assert len(shown.pop("image/png", "")) <= LARGEST_IMAGE
        assert not NAN_WARNING_OR_PATH.search("\n".join(shown.values())), shown


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_stored_with_their_outputs(path):
    """To renew them: python -m notebooks.execute"""
    assert_reads_well(nbformat.read(path, as_version=4))


# These take a minute or more each, and repeat what the manual's pages run.
LONG = "choosing_a_method", "optimizing_a_portfolio", "hedges_and_migration"
LONG += "hessians_and_stress_surfaces", "default_times_and_contagion"


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", [dear(x) if x.stem in LONG else x for x in NOTEBOOKS], ids=lambda path: path.stem
)
def test_notebooks_run_in_a_kernel(path):
    assert_reads_well(execute(path))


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
