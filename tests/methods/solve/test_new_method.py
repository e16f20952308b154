"""A method that only adapts and evaluates gets every measure and gradient from the driver."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxcredit as jc
from jaxcredit.measures.queries import Point
from jaxcredit.methods.base import Method
from jaxcredit.methods.solve.contract import Estimator
from jaxcredit.models.gamma_axes import from_normals
from jaxcredit.runtime.tracing import settings_pytree
from tests.books import assert_covers, lumpy
from tests.truth import enumerate_law


class Plan(NamedTuple):
    threshold: jax.Array
    offsets: jax.Array


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Enumeration(Method, Estimator):
    """Every set of defaults, under eight randomly shifted trapezoid rules for one factor."""

    def _for_tail(self, problem):
        return self

    def adapt(self, book, query, key):
        return Plan(jnp.where(query.at_level, 1.0, query.cut), jax.random.uniform(key, (8,)))

    def evaluate(self, book, query, plan):
        loans, factors = book.problem
        z = 0.4 * (np.arange(-24, 24)[None] + plan.offsets[:, None])
        p = loans.given(from_normals(factors, z.reshape(-1, 1))[0]).p
        defaults = np.array(list(itertools.product([0.0, 1.0], repeat=len(p))))
        given = jnp.exp(defaults @ jnp.log(p) + (1 - defaults) @ jnp.log1p(-p))
        mass = jnp.einsum(
            "srn,rn->rs", given.reshape(-1, *z.shape), 0.4 * jax.scipy.stats.norm.pdf(z)
        )
        excess = defaults @ loans.loss - plan.threshold
        return Point(
            plan.threshold, mass @ (excess > 0), mass @ jnp.maximum(excess, 0), 0 * z[:, 0]
        )


BOOK, METHOD, LEVEL = lumpy(), Enumeration(), 0.99
LAW = enumerate_law(BOOK)


def close(estimate, truth, rtol=1e-7):
    assert estimate.ok
    np.testing.assert_allclose(estimate.value, truth, rtol=rtol, atol=1e-7, equal_nan=False)


def test_the_tail_measures():
    x = LAW.var(0.9)
    close(jc.value_at_risk(BOOK, LEVEL, method=METHOD), LAW.var(LEVEL))
    close(jc.value_at_risk(BOOK, 0.75, method=METHOD), LAW.var(0.75))
    close(jc.expected_shortfall(BOOK, LEVEL, method=METHOD), LAW.es(LEVEL))
    close(jc.stop_loss(BOOK, x, method=METHOD), LAW.stop_loss(x))
    for inclusive in (False, True):
        settings = {"inclusive": inclusive, "method": METHOD}
        close(jc.tail_probability(BOOK, x, **settings), LAW.tail(x, inclusive))
        close(jc.tail_mean(BOOK, x, **settings), LAW.tail_contributions(x, inclusive).sum())
    assert jc.stop_loss(BOOK, x, method=METHOD).method == "Enumeration"


def test_the_contributions():
    x = LAW.var(LEVEL)
    close(jc.es_contributions(BOOK, LEVEL, method=METHOD), LAW.es_contributions(LEVEL), 1e-5)
    close(jc.var_contributions(BOOK, LEVEL, method=METHOD), LAW.contributions_at(x), 1e-5)
    close(jc.es_contributions(BOOK, loss=x, method=METHOD), LAW.tail_contributions(x), 1e-5)


@pytest.mark.parametrize("name", ["ead", "pd", "rho"])
def test_the_gradient_is_that_of_the_enumeration(name):
    slope = getattr(
        jax.grad(lambda x: jc.expected_shortfall(x, LEVEL, method=METHOD).value)(BOOK), name
    )
    values = np.asarray(getattr(BOOK, name))
    move = 1e-5 * values * np.random.default_rng(0).normal(size=len(BOOK))
    low, high = (enumerate_law(BOOK.replace(**{name: values + x})).es(LEVEL) for x in (-move, move))
    assert slope @ move == pytest.approx((high - low) / 2, rel=1e-4)


@pytest.mark.slow
def test_the_measures_that_are_not_of_the_tail():
    assert_covers(jc.std_contributions(BOOK, method=METHOD), LAW.std_contributions(), rtol=0.002)
    f = jc.Polynomial(2)
    truth = optimize.brentq(lambda s: LAW.mass @ np.asarray(f(LAW.loss - s)) - 1.0, -50, 50)
    assert_covers(jc.shortfall_risk(BOOK, f, 1.0, method=METHOD), truth, rtol=0.001)


@pytest.mark.slow
def test_it_runs_under_jit_and_vmap():
    es = jax.jit(jax.vmap(lambda level: jc.expected_shortfall(BOOK, level, method=METHOD)))
    close(es(np.array([0.9, LEVEL])), [LAW.es(0.9), LAW.es(LEVEL)])
