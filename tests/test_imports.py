"""A program waits only for the imports that it needs, and every public name still works."""

import ast
import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcredit as jc

NEVER = (
    *("scipy", "optax", "matplotlib", "pandas", "pyarrow", "polars", "rich", "python_calamine"),
    *("jax.extend", "jaxcredit.calibration", "jaxcredit.decisions", "jaxcredit.cli.benchmark"),
)
FOR_THE_COMMAND = "jaxcredit.cli", "jaxcredit.report", "jaxcredit.methods.simulation"
STEPS = """
import gc, json, sys
found = {}
import jaxcredit as jc
found["collector"] = gc.isenabled(), gc.get_freeze_count() < 10_000
found["unlisted"] = sorted(set(jc.__all__) - set(dir(jc)))
jc.Portfolio(ead=[1.0, 2.0], pd=0.01, rho=0.2), jc.es_contributions
found["book"] = list(sys.modules)
jc.read_example("bank")
found["example"] = list(sys.modules)
from jaxcredit.cli.main import main
assert main(["risk", "--example", "bank", "--level", "2"]) == 2
found["command"] = list(sys.modules)

# A name's first use may be inside `jit`, where an array made on import would be a tracer.
import jax
with jax.checking_leaks():
    jax.make_jaxpr(lambda: exec("from jaxcredit import *", {}))()
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def found():
    run = subprocess.run([sys.executable, "-c", STEPS], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


@pytest.mark.parametrize(
    ("step", "needless"),
    [
        ("book", (*NEVER, *FOR_THE_COMMAND, "jaxcredit.io")),
        ("example", (*NEVER, *FOR_THE_COMMAND)),
        ("command", NEVER),
    ],
)
def test_nothing_is_imported_before_it_is_needed(found, step, needless):
    assert "jaxcredit.book.portfolio" in found[step]
    assert not set(needless) & set(found[step])


def test_the_garbage_collector_is_left_on_and_dir_lists_what_is_not_yet_imported(found):
    assert found["collector"] == [True, True] and found["unlisted"] == []


def test_type_checkers_see_the_same_names_as_python():
    tree = ast.parse(Path(jc.__file__).read_text("utf-8"))
    homes = {
        alias.name: node.module
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxcredit")
        for alias in node.names
    }
    assert homes == {name: getattr(jc, name).__module__ for name in jc.__all__}


def test_public_names_pickle_and_others_are_missing():
    things = [getattr(jc, name) for name in jc.__all__]
    assert pickle.loads(pickle.dumps(things)) == things
    with pytest.raises(AttributeError, match="has no attribute 'fit_vasiceck'"):
        jc.fit_vasiceck  # noqa: B018
