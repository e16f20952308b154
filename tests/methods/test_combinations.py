"""The manual's tables of what combines: a "yes" gives the right value, and a "no" is refused.

Each cell compiles programs of its own, which for all cells takes too long. So values are
checked for `CHECKED`, which meets every row and every column, and the other cells are only traced.
To check the value of every cell, set the environment variable EVERY_CELL=1.
"""

import functools
import itertools
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxcredit as jc
from tests.books import assert_covers
from tests.lgd_truth import Curve
from tests.methods import mixtures
from tests.models.losses.test_ordered import BOOKS

pytestmark = pytest.mark.slow

# Granular enough for the normal law to hold, and with whole losses of 10 and 13 for `Exact`.
BOOK = jc.Portfolio(ead=[20.0, 26.0], pd=[0.05, 0.08], lgd=0.5, rho=[0.12, 0.08], count=[150, 100])
SHARES = BOOK.replace(rho=None, loadings=[0.6, 0.8])
# LOSS lies between two whole numbers, near the 90% quantile.
LEVEL, LOSS = 0.95, 320.5
DF, VARIANCE, SHAPE, BETA = 6, 0.5, 8.0, jc.BetaLGD(3.0, -0.3)
METHODS = {
    **{name: [getattr(jc, name)()] for name in ("Auto", "LargePool", "Normal", "Saddlepoint")},
    "Exact": [jc.Exact(points=4096)],
    "boxes": [
        jc.Normal(jc.GenzMalik(2000)),
        jc.Saddlepoint(jc.AdaptiveMonteCarlo(4000)),
        jc.Exact(jc.GenzMalik(2000), points=4096),
    ],
    "samplers": [
        way(40_000) for way in (jc.MonteCarlo, jc.TwoStep, jc.GeometricShortcut, jc.Direct)
    ],
}
MODELS = {
    "Gaussian": (BOOK, jc.Gaussian()),
    "StudentT": (BOOK, jc.StudentT(DF)),
    "a random LGD": (BOOK, jc.StudentT(DF, lgd=BETA)),
    "CreditRiskPlus": (SHARES, jc.CreditRiskPlus(VARIANCE)),
    "the same with Bernoulli defaults": (SHARES, jc.CreditRiskPlus(VARIANCE, defaults="bernoulli")),
    "other factor laws": (BOOK, jc.ShiftedGamma(SHAPE)),
}
# What may come on top of five errors, as a fraction of the value. An approximation's error leaves
# out a small bias. The large pool is held to its own law, as far as `mixtures.STEP` resolves it.
BIAS = {jc.Normal: 0.01, jc.Saddlepoint: 0.01, jc.LargePool: 0.003}


@functools.cache
def true_law(name, large_pool, pd_scale=1.0):
    book, model = MODELS[name]
    book = book.replace(pd=pd_scale * book.pd)
    lgd = np.asarray(book.lgd)
    if isinstance(model, jc.CreditRiskPlus):
        weights, p = mixtures.gamma_mixture(book, VARIANCE)
    elif isinstance(model, jc.ShiftedGamma):
        weights, p = mixtures.shifted_gamma(book, SHAPE)
    else:
        weights, p, factor = mixtures.copula(book, DF if isinstance(model, jc.StudentT) else None)
        if model.lgd and not large_pool:
            return Curve(book, model, 4000)
        if model.lgd:
            lgd = mixtures.mean_lgd(book, BETA.slope, factor)
    if large_pool:
        return mixtures.large_pool_law(book, weights, p, lgd)
    return mixtures.exact_law(book, weights, p, poisson=name == "CreditRiskPlus")


class Cell:
    """One model under one method."""

    def __init__(self, name, method, by_value):
        self.by_value = by_value
        self.book, model = MODELS[name]
        self.settings = {"model": model, "method": method}
        self.law = functools.partial(true_law, name, isinstance(method, jc.LargePool))
        # The convolution behind a random LGD's law is good to 5e-4.
        self.bias = BIAS.get(type(method), 5e-4 if getattr(model, "lgd", None) else 1e-5)

    def check(self, truth, measure, *arguments):
        """`truth` takes the true law. Tracing shows that a call is taken, and works under `jit`."""

        def call(book):
            return measure(book, *arguments, **self.settings)

        if self.by_value:
            assert_covers(call(self.book), truth(self.law()), rtol=0.02, floor=self.bias)
        else:
            assert jax.eval_shape(call, self.book).value.shape == ()


def expected_shortfall(cell):
    cell.check(lambda law: law.es(LEVEL), jc.expected_shortfall, LEVEL)


def tail_measures(cell):
    cell.check(lambda law: law.var(LEVEL), jc.value_at_risk, LEVEL)
    if cell.by_value:
        expected_shortfall(cell)
        cell.check(lambda law: law.tail(LOSS), jc.tail_probability, LOSS)
        cell.check(lambda law: law.tail_contributions(LOSS).sum(), jc.tail_mean, LOSS)
        cell.check(lambda law: law.stop_loss(LOSS), jc.stop_loss, LOSS)


def tranche(cell):
    cell.check(lambda law: law.stop_loss(200.5) - law.stop_loss(LOSS), jc.tranche_loss, 200.5, LOSS)


def standard_deviation(cell):
    cell.check(lambda law: law.std_contributions().sum(), jc.standard_deviation)


def shortfall_risk(cell):
    def truth(law):
        return optimize.brentq(lambda s: law.mass @ (law.loss - s).clip(0) ** 2 / 2 - 500, 0, 2000)

    cell.check(truth, jc.shortfall_risk, jc.Polynomial(2), 500.0)


def contributions_and_gradient(cell):
    gradient = jax.grad(lambda book: jc.expected_shortfall(book, LEVEL, **cell.settings).value)
    if not cell.by_value:
        assert jax.eval_shape(gradient, cell.book).pd.shape == (2,)
        return
    cell.check(lambda law: law.es_contributions(LEVEL), jc.es_contributions, LEVEL)
    change = (cell.law(1.001).es(LEVEL) - cell.law(0.999).es(LEVEL)) / 0.002
    # A gradient has no error of its own, so this leaves room for a sampler's noise.
    assert gradient(cell.book).pd @ cell.book.pd == pytest.approx(change, rel=0.03)


def scenarios(cell):
    sample = jc.sample_scenarios(cell.book, LEVEL, **cell.settings)
    beyond = sample.weights * (sample.losses > LOSS)
    truth = cell.law().tail_contributions(LOSS).sum()
    assert beyond @ sample.losses / beyond.sum() == pytest.approx(truth, rel=0.02)


def mesh(cell):
    found = jc.adapted_mesh(cell.book, LOSS, **cell.settings)
    assert_covers(found.estimate, cell.law().tail(LOSS), rtol=0.02, floor=cell.bias)


MEASURES = {
    "tail probability, VaR, ES, tail mean, stop-loss": tail_measures,
    "tranches": tranche,
    "standard deviation": standard_deviation,
    "shortfall risk": shortfall_risk,
    "contributions and gradients": contributions_and_gradient,
    "sample_scenarios": scenarios,
    "adapted_mesh": mesh,
}
# By row, the columns whose values are always checked: above all, pairs that no other test has.
CHECKED = {
    "Gaussian": ["LargePool", "Normal", "Saddlepoint"],
    "StudentT": ["LargePool", "Saddlepoint"],
    "a random LGD": ["Normal"],
    "CreditRiskPlus": ["Exact", "boxes"],
    "the same with Bernoulli defaults": ["Exact"],
    "other factor laws": ["LargePool"],
    "tail probability, VaR, ES, tail mean, stop-loss": ["LargePool", "Normal", "Saddlepoint"],
    "tranches": ["LargePool", "Normal", "Saddlepoint"],
    "standard deviation": ["Auto", "LargePool", "Normal"],
    "shortfall risk": ["Normal", "Saddlepoint"],
    "contributions and gradients": ["LargePool", "Normal"],
    "sample_scenarios": ["samplers"],
    "adapted_mesh": ["boxes"],
}


KINDS = {
    "short rows": "hedged",
    "rating migration": "bonds",
    "default times": "term",
    "contagion": "groups",
}


def cells(of_books=False):
    text = (Path(__file__).parents[2] / "docs/choosing.md").read_text(encoding="utf-8")
    lines = text.partition("## What combines")[2].replace("`", "").splitlines()
    rows = [[x.strip() for x in line.split("|")[1:-1]] for line in lines if line.startswith("| ")]
    rows = [row for row in rows if (row[0] in KINDS) == of_books or row is rows[0]]
    rows = [row for row in rows if row[0] != "Book"]
    return [
        (row[0], method, verdict, turn)
        for turn, row in enumerate(rows)
        if row[1:] != rows[0][1:]
        for method, verdict in zip(rows[0][1:], row[1:], strict=True)
    ]


def test_the_tables_are_whole():
    assert [x[:2] for x in cells()] == list(itertools.product(MODELS | MEASURES, METHODS))
    checked = {(row, column) for row, columns in CHECKED.items() for column in columns}
    assert checked <= {(row, column) for row, column, verdict, _ in cells() if verdict == "yes"}
    assert [set(x) for x in zip(*checked, strict=True)] == [set(MODELS | MEASURES), set(METHODS)]


@pytest.mark.parametrize(("row", "column", "verdict", "turn"), cells(of_books=True))
def test_each_kind_of_book(row, column, verdict, turn):
    """Their values are checked in `tests/models/losses` and `tests/methods/laws`."""
    method = jc.Direct() if column == "samplers" else METHODS[column][turn % len(METHODS[column])]

    def call(book):
        return jc.expected_shortfall(book, LEVEL, method=method)

    if verdict == "yes":
        assert jax.eval_shape(call, BOOKS[KINDS[row]]).value.shape == ()
    else:
        with pytest.raises(ValueError, match="use "):
            call(BOOKS[KINDS[row]])


@pytest.mark.parametrize(("row", "column", "verdict", "turn"), cells())
def test_each_cell(row, column, verdict, turn):
    """The members of a column take turns."""
    method = METHODS[column][turn % len(METHODS[column])]
    by_value = column in CHECKED[row] or bool(os.environ.get("EVERY_CELL"))
    cell = Cell(row if row in MODELS else "Gaussian", method, by_value)
    check = MEASURES.get(row, expected_shortfall)
    if verdict == "yes":
        check(cell)
    else:
        assert verdict == "no"
        with pytest.raises(ValueError, match=r"use|give"):
            check(cell)
