"""The examples in the docstrings, the manual and the notebooks run."""

import doctest
import importlib
import json
import re
from pathlib import Path

import pytest

import jaxcredit as jc

ROOT = Path(__file__).parents[1]


def test_docstring_examples():
    modules = {getattr(jc, name).__module__ for name in jc.__all__}
    results = [doctest.testmod(importlib.import_module(name)) for name in sorted(modules)]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/api.md",
        "docs/methods.md",
        "docs/calibration.md",
        *(
            pytest.param(f"docs/{name}.md", marks=pytest.mark.slow)
            for name in ("adaptive", "models", "sampling")
        ),
        "notebooks/getting_started.ipynb",
    ],
)
def test_examples_run_and_print(page, capsys):
    text = (ROOT / page).read_text(encoding="utf-8")
    if page.endswith(".md"):
        blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    else:
        cells = json.loads(text)["cells"]
        blocks = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    exec("\n".join(blocks), {})
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed


def test_every_public_name_is_in_the_manual():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in jc.__all__ if name not in text] == []
