"""Marks for pairings that would take CI too long, since each compiles a method anew."""

import os

import pytest

DEAR = pytest.mark.skipif(not os.environ.get("EVERY_CELL"), reason="it runs with EVERY_CELL=1")


def dear(*values):
    return pytest.param(*values, marks=DEAR)
