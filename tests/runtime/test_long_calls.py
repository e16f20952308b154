"""`Auto` works in bounded turns, which the host can watch and interrupt."""

import cProfile
import pstats
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import jaxcredit as jc
from jaxcredit.methods.auto import budget
from jaxcredit.runtime import programs, progress
from tests.books import LOOP, assert_close, lumpy

ENDLESS = """
import jaxcredit as jc
from jaxcredit.io.examples.synthetic import sector_book
from jaxcredit.runtime.progress import watching_progress

book = sector_book(600, 3)
jc.expected_shortfall(book, 0.999)
with watching_progress(lambda fraction: print(fraction, flush=True)):
    jc.expected_shortfall(book, 0.999, method=jc.Auto(1e-9))
"""


@pytest.fixture
def fresh_programs(monkeypatch):
    monkeypatch.setenv("JAXCREDIT_CACHE", "off")
    programs.forget()
    jax.clear_caches()
    yield
    programs.forget()
    jax.clear_caches()


@pytest.mark.slow
def test_shorter_turns_and_pieces_change_no_figure(monkeypatch, fresh_programs):
    book, seen = lumpy(), []
    whole = jc.es_contributions(book, 0.999, method=LOOP)
    programs.forget()
    monkeypatch.setattr(budget, "_TURN_WORK", 1e6)
    with progress.watching_progress(seen.append):
        cut = jc.es_contributions(book, 0.999, method=LOOP)
    assert len(set(seen)) > 32 and min(seen) >= 0 and seen[-1] == 1
    assert cut.evaluations == whole.evaluations
    assert_close(cut.value, whole.value, rtol=1e-9)
    assert_close(cut.error, whole.error, rtol=1e-6)


@pytest.mark.parametrize("terminal", [False, True])
def test_a_long_call_shows_a_line_on_a_terminal_and_then_clears_it(terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    jc.expected_shortfall(lumpy(), 0.99, method=LOOP)
    written = capsys.readouterr().err
    assert (
        ("100% of this round" in written and written.endswith(" \r")) if terminal else not written
    )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_ctrl_c_ends_a_call_in_the_middle_of_a_round():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A shell starts a background job with Ctrl-C ignored, which a child would inherit.
    listen = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with subprocess.Popen([sys.executable, "-c", listen + ENDLESS], **pipes) as process:
        assert any(0.5 < float(line) < 0.6 for line in process.stdout)
        time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        rest, errors = process.communicate(timeout=60)
    assert "KeyboardInterrupt" in errors and "1.0" not in rest.split()


@pytest.mark.slow
def test_a_warm_call_in_a_gpu_s_layout_leaves_little_to_the_host(monkeypatch):
    monkeypatch.setenv("JAXCREDIT_BLOCKS", "gpu")
    book, dispatches, reads = jc.read_example("bank"), [], []
    for _ in range(2):
        jc.es_contributions(book, 0.999)
    profile = cProfile.Profile()
    profile.runcall(jc.es_contributions, book, 0.999)
    assert pstats.Stats(profile).total_calls <= 6000

    find, asarray = programs.find, np.asarray
    monkeypatch.setattr(programs, "find", lambda *x: dispatches.append(1) or find(*x))
    # An array comes to the host as a buffer, or through `_value` for `bool`, `int` and `float`.
    kind, value = type(book.ead), type(book.ead)._value
    monkeypatch.setattr(kind, "_value", property(lambda x: reads.append(x) or value.fget(x)))
    monkeypatch.setattr(np, "asarray", lambda x, *a, **k: reads.append(x) or asarray(x, *a, **k))
    jc.es_contributions(book, 0.999)
    assert 0 < len(dispatches) <= 8
    assert 0 < len({id(x) for x in reads if isinstance(x, kind)}) <= 12
