"""A program waits only for the imports that it needs, and every public name still works."""

import json
import os
import pickle
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import jaxcredit as jc
from jaxcredit.cli import main
from jaxcredit.runtime import startup

NEVER = (
    *("scipy", "optax", "matplotlib", "pandas", "polars", "rich", "python_calamine"),
    *("jaxcredit.calibration", "jaxcredit.api.decisions", "jaxcredit.cli.benchmark"),
)
FOR_THE_COMMAND = "jaxcredit.cli", "jaxcredit.report", "jaxcredit.methods.simulation"
STEPS = """
import gc, json, sys
found = {}
import jaxcredit as jc
found["collector"] = gc.isenabled(), gc.get_freeze_count() < 10_000
found["float64"] = sys.modules["jax"].config.jax_enable_x64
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
        ("book", (*NEVER, *FOR_THE_COMMAND, "jaxcredit.io", "pyarrow")),
        ("example", (*NEVER, *FOR_THE_COMMAND)),
        ("command", NEVER),
    ],
)
def test_nothing_is_imported_before_it_is_needed(found, step, needless):
    assert "jaxcredit.book.portfolio" in found[step]
    assert not set(needless) & set(found[step])


def test_the_garbage_collector_is_left_on_and_dir_lists_what_is_not_yet_imported(found):
    assert found["collector"] == [True, True] and found["unlisted"] == []


def test_float64_is_on_before_any_name_is_used(found):
    assert found["float64"] is True


def test_public_names_pickle_and_others_are_missing():
    things = [getattr(jc, name) for name in jc.__all__]
    assert pickle.loads(pickle.dumps(things)) == things
    with pytest.raises(AttributeError, match="fit_vasiceck"):
        jc.fit_vasiceck  # noqa: B018


# Python runs this at its start, and it presses Ctrl-C when the module is about to be imported.
CTRL_C = """
import signal, sys
signal.signal(signal.SIGINT, signal.{handler})

class Finder:
    def find_spec(self, name, *_):
        if name == "{module}":
            signal.raise_signal(signal.SIGINT)

sys.meta_path.insert(0, Finder())
"""
SCRIPT = str(Path(sysconfig.get_path("scripts"), "jaxcredit"))


def interrupted(folder, module, *arguments, handler="default_int_handler"):
    (folder / "sitecustomize.py").write_text(CTRL_C.format(module=module, handler=handler))
    path = os.pathsep.join([str(folder), str(Path(jc.__file__).parents[1])])
    command, settings = [sys.executable, *arguments], os.environ | {"PYTHONPATH": path}
    run = subprocess.run(command, env=settings, capture_output=True, text=True)
    return run.returncode, run.stdout, run.stderr


@pytest.mark.parametrize(
    ("module", "command"),
    [
        ("numpy", [SCRIPT]),
        ("numpy", ["-m", "jaxcredit"]),
        ("numpy", ["-mjaxcredit"]),
        ("jaxcredit.cli.book", [SCRIPT]),
    ],
)
def test_ctrl_c_during_the_command_s_imports_exits_quietly(module, command, tmp_path):
    assert interrupted(tmp_path, module, *command, "risk", "--example", "bank") == (130, "", "")


def test_a_command_in_the_background_still_ignores_ctrl_c(tmp_path):
    found = interrupted(tmp_path, "numpy", SCRIPT, "--version", handler="SIG_IGN")
    assert found == (0, f"jaxcredit {jc.__version__}\n", "")


def test_a_user_s_program_gets_its_keyboard_interrupt(tmp_path):
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs/__init__.py").write_text(
        "try:\n    import jaxcredit\nexcept KeyboardInterrupt:\n    raise SystemExit('caught')"
    )
    for program in (["-m", "theirs"], [tmp_path / "theirs/__init__.py"]):
        assert interrupted(tmp_path, "numpy", *program, "jaxcredit") == (1, "", "caught\n")


def test_ctrl_c_after_the_imports_lets_the_command_clean_up(monkeypatch):
    cleaned = []

    def run(options):
        try:
            signal.raise_signal(signal.SIGINT)
        finally:
            cleaned.append(options.command)

    monkeypatch.setattr(main, "_run", run)
    monkeypatch.setattr(os, "_exit", lambda code: pytest.fail("it exited at once"))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        startup.exit_on_interrupt()
        assert main.main(["devices"]) == 130 and cleaned == ["devices"]
    finally:
        signal.signal(signal.SIGINT, before)
