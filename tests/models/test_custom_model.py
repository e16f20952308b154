"""A user's model as plain functions."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import logit
from scipy import special, stats

import jaxcredit as jc
from experiments.models import combined
from tests.books import assert_covers
from tests.linked_truth import Described
from tests.methods import mixtures

slow = pytest.mark.slow
BOOK = jc.Portfolio(
    ead=[20.0, 26.0], pd=[0.05, 0.08], lgd=0.5, rho=0.1, count=[150, 100], ids=["a", "b"]
)
BETA, SCALE, LEVEL = np.array([0.8, 1.1]), 0.7, 0.95
MODEL = jc.CustomModel(combined.logit_normal, SCALE, columns={"beta": BETA})


def logit_normal_pds(scale=SCALE, beta=BETA):
    """The weights of the nodes, and the PDs there."""
    z = np.linspace(-8, 8, 1601)
    p = special.expit(special.logit(np.asarray(BOOK.pd))[None] - scale * np.outer(z, beta))
    return stats.norm.pdf(z) / stats.norm.pdf(z).sum(), p


def mean(scale=SCALE, beta=BETA):
    weights, p = logit_normal_pds(scale, beta)
    return weights @ p @ [1500, 1300]


def test_the_mean_is_the_functions_own_and_has_its_slopes():
    assert_covers(jc.expected_loss(BOOK, model=MODEL), mean(), rtol=1e-6)
    gradient = jax.grad(lambda model: jc.expected_loss(BOOK, model=model).value)(MODEL)
    assert gradient.params == pytest.approx(
        (mean(SCALE + 1e-5) - mean(SCALE - 1e-5)) / 2e-5, rel=1e-5
    )
    assert gradient.columns["beta"] @ BETA == pytest.approx(
        SCALE * float(gradient.params), rel=1e-9
    )


def test_labelled_columns_are_matched_to_the_rows():
    model = dataclasses.replace(MODEL, columns={"beta": pd.Series(BETA[::-1], ["b", "a"])})
    assert_covers(jc.expected_loss(BOOK, model=model), mean(), rtol=1e-6)


def test_an_edited_function_never_meets_old_code():
    settings = {"scale": SCALE, "table": np.array([1.0, 1.0])}

    def function(pd, draw, row, params):
        slope = settings["scale"] * jnp.mean(settings["table"]) * row["beta"]
        return jax.nn.sigmoid(logit(pd) - slope * draw.own)

    model = jc.CustomModel(function, columns={"beta": BETA})
    for change, scale in (({}, SCALE), ({"scale": 0.4}, 0.4), ({"table": np.array([2.0, 3.0])}, 1)):
        settings |= change
        assert_covers(jc.expected_loss(BOOK, model=model), mean(scale), rtol=1e-6)


@slow
def test_a_number_that_the_function_closes_over_has_a_slope():
    def expected_loss(scale):
        model = jc.CustomModel(
            lambda *x: combined.logit_normal(*x[:3], scale), columns={"beta": BETA}
        )
        return jc.expected_loss(BOOK, model=model).value

    slope = (mean(SCALE + 1e-5) - mean(SCALE - 1e-5)) / 2e-5
    assert jax.jit(jax.grad(expected_loss))(SCALE) == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"conditional_pd": lambda pd, *_: jnp.stack([pd, pd])},
            r"conditional_pd returns the shape \(2,\)",
        ),
        (
            {"conditional_pd": lambda pd, draw, *_: pd * np.exp(draw.own)},
            "cannot trace conditional_pd",
        ),
        ({"conditional_pd": lambda pd, _, row, __: row["size"]}, "KeyError: 'size'"),
        ({"conditional_pd": lambda pd, draw, *_: pd * jnp.sqrt(1 + draw.own / 4) / 2}, "a NaN"),
        ({"conditional_pd": lambda pd, draw, *_: pd * jnp.exp(-draw.own)}, r"outside \[0, 1\]"),
        ({"conditional_pd": lambda pd, *_: 1 - pd}, "falls with pd"),
        ({"severity": lambda draw, *_: draw.shared}, r"severity returns the shape \(0,\)"),
        ({"severity": lambda draw, *_: 1 - draw.own / 4}, "severity returns .* negative"),
        ({"columns": {"beta": np.ones(3)}}, "'beta' has 3 entries and the book 2 rows"),
        ({"columns": {"rho": 0.1}}, "cannot be named 'rho'"),
        ({"shared": 1.5}, "shared"),
    ],
)
def test_a_faulty_function_gets_a_message_that_says_so(settings, message):
    with pytest.raises(ValueError, match=message):
        jc.expected_loss(BOOK, model=dataclasses.replace(MODEL, **settings))


@slow
def test_under_jit_a_fault_is_a_status():
    def call(shift):
        return jc.expected_loss(BOOK, model=jc.CustomModel(lambda pd, _, __, x: pd + x, shift))

    assert jax.jit(call)(0.99).status == jc.Status.INVALID_INPUT


@slow
@pytest.mark.parametrize(
    ("method", "bias"),
    [
        (jc.Auto(), 1e-5),
        (jc.MonteCarlo(), 0),
        (jc.TwoStep(40_000), 0),
        (jc.LargePool(), 0.003),
        (jc.Normal(), 0.01),
        (jc.Saddlepoint(), 0.01),
        (jc.Exact(points=4096), 1e-5),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_method_takes_it(method, bias):
    def es(scale):
        if isinstance(method, jc.LargePool):
            return mixtures.large_pool_law(BOOK, *logit_normal_pds(scale), 0.5).es(LEVEL)
        return mixtures.exact_law(BOOK, *logit_normal_pds(scale)).es(LEVEL)

    def measure(model):
        found = jc.expected_shortfall(BOOK, LEVEL, model=model, method=method)
        return found.value, found

    gradient, found = jax.grad(measure, has_aux=True)(MODEL)
    assert_covers(found, es(SCALE), rtol=0.01, floor=bias)
    assert gradient.params == pytest.approx((es(SCALE + 0.01) - es(SCALE - 0.01)) / 0.02, rel=0.02)


@slow
def test_it_takes_a_book_of_every_kind():
    described = Described.random(2)
    law = described.law(lambda p, rho, z, scale: special.expit(special.logit(p) - 3 * rho * z))
    model = jc.CustomModel(
        lambda pd, draw, row, x: jax.nn.sigmoid(logit(pd) - x * row["rho"] * draw.own), 3.0
    )
    assert_covers(jc.expected_loss(described.book(), model=model), law.mass @ law.loss, rtol=1e-5)
    found = jc.es_contributions(described.book(), 0.99, model=model)
    assert_covers(found, law.es_contributions(0.99), rtol=0.004)


@slow
def test_the_t_copula_by_hand():
    model, book = jc.CustomModel(combined.student_t, shared=1), combined.read("logit_normal")
    found, wanted = (jc.expected_shortfall(book, 0.999, model=x) for x in (model, jc.StudentT(6)))
    assert_covers(found, wanted.value, rtol=0.002, floor=3 * wanted.error / wanted.value)


@slow
def test_a_function_with_a_step_is_not_tabulated():
    """The PD is ten times as high if the factor is below -2.1: a mixture of two binomial laws."""
    book = jc.Portfolio(ead=np.ones(3000), pd=0.02, rho=0.2)
    model = jc.CustomModel(lambda pd, draw, *_: jnp.minimum(pd * (1 + 9 * (draw.own < -2.1)), 1))
    found = jc.tail_probability(book, 300.5, model=model, method=jc.Auto(rtol=0.005))
    assert_covers(found, stats.norm.cdf(-2.1), rtol=0.005)


@slow
@pytest.mark.parametrize(
    ("method", "lgd_std"), [(jc.Auto(), None), (jc.Auto(), 0.2), (jc.MonteCarlo(10**6), 0.2)]
)
def test_a_severity_multiplies_the_loss_in_default_of_a_bond(method, lgd_std):
    """A downgrade loses 10, and a default 100 · (0.05 + LGD) · exp(-own / 4)."""
    moves = jc.Transitions([[0.9, 0.07, 0.03], [0.1, 0.8, 0.1], [0, 0, 1]], ["A", "B", "D"])
    bond = jc.Portfolio(
        ead=100.0, lgd=0.4, rho=0.3, rating="A", transitions=moves, values=[1.05, 0.95]
    )
    z = np.linspace(-8, 8, 4001)
    p = stats.norm.cdf((stats.norm.ppf(0.03) - np.sqrt(0.3) * z) / np.sqrt(0.7))
    lgd = stats.beta.ppf((np.arange(2000) + 0.5) / 2000, 2, 3) if lgd_std else [0.4]
    lost, weights = 100 * np.outer(np.add(0.05, lgd), np.exp(-z / 4)), p * stats.norm.pdf(z) / 250
    bond, model = (
        bond.replace(lgd_std=lgd_std),
        jc.CustomModel(combined.gaussian, severity=combined.wrong_way),
    )
    found = jc.stop_loss(bond, 50.0, model=model, method=method)
    assert_covers(found, np.maximum(lost - 50, 0).mean(axis=0) @ weights, rtol=0.015, floor=1e-4)
    assert_covers(
        jc.expected_loss(bond, model=model), 0.7 + lost.mean(axis=0) @ weights, floor=1e-4
    )


@slow
def test_a_basket_under_the_gaussian_copula_by_hand():
    names = jc.Portfolio(ead=1.0, pd=[0.01, 0.02, 0.03], lgd=0.6, rho=[0.2, 0.3, 0.4])
    model = jc.CustomModel(
        lambda pd, draw, row, _: combined.gaussian(pd, draw, {"rho": row["own"]}, None),
        columns={"own": names.rho},
    )
    found = jc.nth_to_default_spread(names.replace(rho=0.1), 2, [1.0, 2.0], model=model)
    assert_covers(found, jc.nth_to_default_spread(names, 2, [1.0, 2.0]).value, floor=1e-5)
