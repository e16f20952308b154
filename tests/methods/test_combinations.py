"""What combines: each of the manual's exceptions is refused, and all else gives the right value.

Each cell compiles programs of its own, which for all cells takes too long. So values are
checked for `CHECKED`, which meets every row and every column, and the other cells are only traced.
To check the value of every cell, set the environment variable EVERY_CELL=1.
"""

import functools
import itertools
import os
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcredit as jc
from experiments.models import combined
from tests.books import assert_covers
from tests.lgd_truth import Curve
from tests.linked_truth import Described, student
from tests.marks import dear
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


REFUSED = {("a random LGD", "Exact"), ("a random LGD", "boxes")}
REFUSED |= {("sample_scenarios", x) for x in METHODS if x != "samplers"}
REFUSED |= {("adapted_mesh", x) for x in METHODS if x != "boxes"}
ROWS = [*MODELS, *MEASURES]


def test_the_checked_cells_meet_every_row_and_column():
    checked = {(row, column) for row, columns in CHECKED.items() for column in columns}
    assert not checked & REFUSED
    assert [set(x) for x in zip(*checked, strict=True)] == [set(ROWS), set(METHODS)]


@pytest.mark.parametrize(("row", "column"), list(itertools.product(ROWS, METHODS)))
def test_each_cell(row, column):
    """The members of a column take turns."""
    method = METHODS[column][(ROWS.index(row) + 1 + (row in MEASURES)) % len(METHODS[column])]
    by_value = column in CHECKED[row] or bool(os.environ.get("EVERY_CELL"))
    cell = Cell(row if row in MODELS else "Gaussian", method, by_value)
    check = MEASURES.get(row, expected_shortfall)
    if (row, column) not in REFUSED:
        check(cell)
    else:
        with pytest.raises(ValueError, match=r"use|give"):
            check(cell)


def test_the_manual_has_each_refusal_that_is_tried_here():
    links, hedged, custom = BOOKS["groups"], BOOKS["hedged"], jc.CustomModel(lambda pd, *_: pd)
    named = jc.Saddlepoint(contributions="simplified")
    refusals = {
        "CreditRiskPlus": (SHARES.replace(shorts=True), {"model": jc.CreditRiskPlus(VARIANCE)}),
        "DoubleT": (SHARES, {"model": jc.DoubleT(5, 5)}),
        "Exact": (BOOK.replace(lgd_std=0.1), {"method": jc.Exact()}),
        "boxes": (BOOK, {"model": custom, "method": METHODS["boxes"][0]}),
        "GaussLegendre": (links, {"method": jc.Normal(jc.GaussLegendre())}),
        "Saddlepoint": (hedged, {"method": named}),
    }
    for book, settings in refusals.values():
        with pytest.raises(ValueError, match=r"use|give"):
            jc.expected_shortfall(book, LEVEL, **settings)
    text = (Path(__file__).parents[2] / "docs/choosing.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `?(\w+)", text.partition("## What combines")[2], re.MULTILINE)
    assert listed[1:] == [*refusals, "sample_scenarios", "adapted_mesh"]


def shifted_gamma(below, rho, z, scale):
    common = stats.gamma.isf(stats.norm.cdf(z), SHAPE * rho)
    return stats.gamma.sf(stats.gamma.isf(below, SHAPE) - common, SHAPE * (1 - rho))


# For a book with every kind of row and link: each model, and the arguments of its true law.
ON_MIXED = {
    "StudentT": (jc.StudentT(DF), (student(DF), DF)),
    "ShiftedGamma": (jc.ShiftedGamma(SHAPE), (shifted_gamma,)),
    "FactorModel": (jc.FactorModel(None, None), ()),
    "CustomModel": (jc.CustomModel(combined.gaussian), ()),
}
ALWAYS = {("FactorModel", "samplers")}


@pytest.mark.parametrize(
    ("name", "column"),
    [
        cell if cell in ALWAYS else dear(*cell)
        for cell in itertools.product(ON_MIXED, ["Auto", "Exact", "samplers", "Normal"])
    ],
)
def test_each_model_on_a_book_of_every_kind(name, column):
    """The standard deviation, which is exact under the normal law too, and needs no lattice."""
    (model, truth), described = ON_MIXED[name], Described.random(2)
    law, settings = described.law(*truth), {"model": model, "method": METHODS[column][0]}
    found = jc.standard_deviation(described.book(), **settings)
    assert_covers(found, law.std_contributions().sum(), rtol=0.03, floor=1e-3)
