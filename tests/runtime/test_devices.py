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
from tests.marks import dear

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
BOOK = "id,ead,pd,lgd,rho\n" + "".join(f"{i},{1 + i**1.5},0.02,1,0.2\n" for i in range(40))
# These share out the same loops as other cases.
ALIKE = "auto-t", "auto-beta", "polynomial", "double-t", "saddlepoint", "direct"
ALIKE += "geometric-shortcut", "adaptive-monte-carlo", "large-pool", "exact"


@pytest.mark.parametrize("name", [dear(x) if x in ALIKE else x for x in CASES])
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
def pair(arguments, prelude="pass", ending="sys.exit(m.main())"):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        flags = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 2 --process-id"
    code = f"import sys, jaxcredit.cli.main as m\n{prelude}\n{ending}"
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
    # One process would choose other blocks than the other, if it chose alone.
    unequal = "import os; os.environ['JAXCREDIT_BLOCKS'] = ['cpu', 'gpu'][int(sys.argv[-1])]"
    with pair([*risk, str(tmp_path / "two.csv")], unequal) as processes:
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


JOIN = """
import argparse, json, os, time, jax
from jaxcredit.cli import hardware
parser = argparse.ArgumentParser()
hardware.add_cluster(parser)
options = parser.parse_args()
"""


def test_sigterm_ends_a_process_of_a_cluster():
    wait = "hardware.join_cluster(options); print('joined', flush=True); time.sleep(120)"
    with pair([], JOIN, wait) as processes:
        assert [process.stdout.readline() for process in processes] == ["joined\n"] * 2
        processes[1].terminate()
        assert processes[1].wait(timeout=10) == -signal.SIGTERM


UNDER_SLURM = """
own = str(options.process_id)
os.environ.update(SLURM_JOB_ID="1", SLURM_STEP_NODELIST="127.0.0.1", SLURM_NTASKS="2")
os.environ.update(SLURM_PROCID=own, SLURM_LOCALID=own)
options.local_device_ids = [None, "2, 3"][options.process_id]
hardware.join_cluster(options)
print(jax.config.read("jax_cuda_visible_devices"), flush=True)
"""


def test_under_slurm_a_process_keeps_all_its_cards_unless_some_are_named():
    with pair([], JOIN, UNDER_SLURM) as processes:
        assert [process.communicate(timeout=120)[0] for process in processes] == ["all\n", "2,3\n"]


UNEQUAL = """
from jaxcredit.runtime import machine
hardware.join_cluster(options)
machine.default_memory = lambda _: [2**30, 2**24][options.process_id]
os.environ["JAXCREDIT_BLOCKS"] = ["cpu", "gpu"][options.process_id]

def layout(devices="all", fixed=0.0):
    found = machine.Machine.of(devices, "float64", None, machine.Footprint(fixed, 16.0), "A job")
    return found.cells, found.wide

traced = [x.item() for x in jax.jit(layout)()]
print(json.dumps([layout(), traced, layout(None)]), flush=True)
try:
    layout(fixed=2**25)
except ValueError as error:
    print(error, flush=True)
"""


def test_unequal_processes_agree_on_their_blocks_and_refuse_together():
    with pair([], JOIN, UNEQUAL) as processes:
        printed = [process.communicate(timeout=120) for process in processes]
    for (output, complaint), alone in zip(printed, [[2**22, False], [2**20, True]], strict=True):
        assert output.count("\n") == 2, complaint
        layouts, refusal = output.splitlines()
        assert json.loads(layouts) == [[2**20, False], [2**20, False], alone]
        assert "needs about 32 MB, and the budget is 16 MB" in refusal
