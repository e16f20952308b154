"""One thread's work does not hide another's warnings."""

import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import jaxcredit as jc
from tests.books import lumpy


def test_a_warning_comes_while_another_thread_is_in_a_stress_test():
    inside, done = threading.Event(), threading.Event()

    def waiting(book, level, **settings):
        inside.set()
        done.wait(120)
        return jc.expected_loss(book)

    with ThreadPoolExecutor(1) as other:
        stressed = other.submit(jc.stress_test, lumpy(), 0.99, jc.Stress(pd=2), measure=waiting)
        try:
            assert inside.wait(120)
            with pytest.raises(jc.AccuracyWarning, match="too few scenarios"):
                jc.expected_shortfall(lumpy(), 0.99999, method=jc.MonteCarlo(50_000))
        finally:
            done.set()
        assert stressed.result().change.value == pytest.approx(jc.expected_loss(lumpy()).value)


def test_no_code_swaps_the_warning_filters_of_the_process():
    sources = list(Path(jc.__file__).parent.rglob("*.py"))
    assert sources and [x.name for x in sources if "catch_warnings" in x.read_text("utf-8")] == []
