"""The tables of Huang (2009), chapters 2 and 3, against independent references."""

import pytest

import jaxcredit as jc
from experiments.laws.thesis.portfolios import chapter_2, chapter_3
from experiments.verdict import within


@pytest.mark.slow
@pytest.mark.parametrize("entry", [*chapter_2(), *chapter_3()], ids=lambda entry: entry.name)
def test_tables(entry):
    values, allowed, status = entry.result()
    assert within(values, entry.reference, allowed).all()
    # The thesis itself shows that a name of 100 beside 1,000 of 1 defeats the normal law.
    assert status == jc.Status.OK or (".S100.na" in entry.name)
