"""Several devices and several processes, all on this machine's processor and loopback address."""

import contextlib
import itertools
import json
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxcredit.cli.hardware import HEARTBEAT
from tests.kernels import CASES, assert_same

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
BOOK = "id,ead,pd,rho\n" + "".join(f"{i},{1 + i**1.5},0.02,0.2\n" for i in range(40))


@pytest.mark.parametrize("name", CASES)
def test_four_devices_match_one_in_value_and_gradient(name):
    run = subprocess.run(
        [sys.executable, "-m", "tests.kernels", name],
        cwd=ROOT,
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr[-3000:]
    found = json.loads(run.stdout)
    assert found["devices"] == 4
    assert_same(*found["pairs"][name], rtol=1e-8)


@contextlib.contextmanager
def pair(arguments, prelude="pass"):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        flags = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 2 --process-id"
    code = f"import sys, jaxcredit.cli.main as m\n{prelude}\nsys.exit(m.main())"
    command = [sys.executable, "-c", code, *arguments, *flags.split()]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([*command, own], **pipes) for own in "01"]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.communicate()


@pytest.fixture
def risk(tmp_path):
    (tmp_path / "book.csv").write_text(BOOK)
    return ["risk", str(tmp_path / "book.csv"), "--level", "0.99", "--json"]


@pytest.mark.parametrize("method", ["auto", "monte-carlo"])
def test_two_processes_match_one(risk, method, tmp_path):
    risk += ["--method", method, "--contributions"]
    command = [sys.executable, "-m", "jaxcredit", *risk, str(tmp_path / "one.csv")]
    alone = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    with pair([*risk, str(tmp_path / "two.csv")]) as processes:
        printed = [process.communicate(timeout=600) for process in processes]
        assert [process.returncode for process in processes] == [0, 0], printed
    assert not printed[1][0]
    for name in ("var", "es"):
        found, wanted = (x["levels"][0][name] for x in (json.loads(printed[0][0]), alone))
        assert found["value"] == pytest.approx(wanted["value"], rel=1e-8)
        assert found["error"] == pytest.approx(wanted["error"], rel=1e-6)
    one, two = (
        np.genfromtxt(tmp_path / name, delimiter=",", names=True) for name in ("one.csv", "two.csv")
    )
    for name in ("var", "es"):
        assert two[f"{name}_contribution"] == pytest.approx(one[f"{name}_contribution"], rel=1e-8)
        assert two[f"{name}_error"] == pytest.approx(one[f"{name}_error"], rel=1e-6)


ANNOUNCE = """
from jaxcredit.methods.simulation import run
run.report_progress = lambda fraction: print("working", file=sys.stderr, flush=True)
"""


@pytest.mark.parametrize(("victim", "end"), list(itertools.product([0, 1], ["SIGKILL", "SIGSTOP"])))
def test_a_process_that_dies_ends_the_other(risk, victim, end):
    """A stopped one is like a host that has lost power: its connections stay open."""
    with pair([*risk, "--method", "monte-carlo", "--samples", "2e9"], ANNOUNCE) as processes:
        assert "working\n" in iter(processes[victim].stderr.readline, "")
        processes[victim].send_signal(signal.Signals[end])
        survivor = processes[1 - victim]
        printed, complaint = survivor.communicate(timeout=3 * HEARTBEAT)
        assert (
            survivor.returncode and not printed and re.search("died|crashed|unhealthy", complaint)
        )
