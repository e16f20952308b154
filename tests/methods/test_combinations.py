"""The manual's tables of what combines. Tracing a call shows whether it is taken or refused."""

import contextlib
import itertools
import warnings
from pathlib import Path

import jax
import pytest

import jaxcredit as jc
from tests.books import lumpy

pytestmark = pytest.mark.slow
SHARES = lumpy(rho=None, loadings=0.6)
METHODS = {
    **{
        name: [getattr(jc, name)()]
        for name in ("Auto", "LargePool", "Normal", "Saddlepoint", "Exact")
    },
    "boxes": [
        jc.Normal(jc.GenzMalik(2000)),
        jc.Saddlepoint(jc.AdaptiveMonteCarlo(4000)),
        jc.Exact(jc.GenzMalik(2000)),
    ],
    "samplers": [way(4096) for way in (jc.MonteCarlo, jc.TwoStep, jc.Direct, jc.GeometricShortcut)],
}
MODELS = {
    "Gaussian": (lumpy(), jc.Gaussian()),
    "StudentT": (lumpy(), jc.StudentT(6)),
    "a copula with a random LGD": (lumpy(), jc.StudentT(6, lgd=jc.BetaLGD(3.0, -0.3))),
    "CreditRiskPlus": (SHARES, jc.CreditRiskPlus(0.5)),
    "the same with Bernoulli defaults": (SHARES, jc.CreditRiskPlus(0.5, defaults="bernoulli")),
    "other factor laws": (lumpy(), jc.ShiftedGamma(2.0)),
}


def traced(measure, *arguments):
    return lambda book, **more: jax.eval_shape(lambda x: measure(x, *arguments, **more), book)


def gradient(book, **settings):
    return jax.grad(lambda x: jc.tail_mean(x, 10.0, **settings).value)(book)


MEASURES = {
    "tail probability, VaR, ES, tail mean, stop-loss": traced(jc.expected_shortfall, 0.99),
    "tranches": traced(jc.tranche_loss, 5.0, 15.0),
    "standard deviation": traced(jc.standard_deviation),
    "shortfall risk": traced(jc.shortfall_risk, jc.Polynomial(2), 1.0),
    "contributions and gradients": traced(gradient),
    "sample_scenarios": lambda book, **settings: jc.sample_scenarios(book, 0.9, **settings),
    "adapted_mesh": lambda book, **settings: jc.adapted_mesh(book, 10.0, **settings),
}


def cells():
    text = (Path(__file__).parents[2] / "docs/choosing.md").read_text(encoding="utf-8")
    lines = text.partition("## What combines")[2].replace("`", "").splitlines()
    rows = [[x.strip() for x in line.split("|")[1:-1]] for line in lines if line.startswith("| ")]
    return [
        (row[0], method, verdict, turn)
        for turn, row in enumerate(rows)
        if row[1:] != rows[0][1:]
        for method, verdict in zip(rows[0][1:], row[1:], strict=True)
    ]


def test_the_tables_are_whole():
    assert [x[:2] for x in cells()] == list(itertools.product(MODELS | MEASURES, METHODS))


@pytest.mark.parametrize(("row", "column", "verdict", "turn"), cells())
def test_each_cell(row, column, verdict, turn):
    """The members of a column take turns."""
    book, model = MODELS.get(row, MODELS["Gaussian"])
    call = MEASURES.get(row, traced(jc.value_at_risk, 0.99))
    method = METHODS[column][turn % len(METHODS[column])]
    expected = {"yes": contextlib.nullcontext(), "no": pytest.raises(ValueError, match=r"use|give")}
    with expected[verdict], warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.AccuracyWarning)
        assert jax.tree.leaves(call(book, model=model, method=method))
