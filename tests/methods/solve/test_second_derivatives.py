import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcredit as jc
from experiments import sector_law
from experiments.cases import OUTCOMES, outcome_book
from tests.books import EAD, assert_close, lumpy, pools

LEVEL, LONG = 0.999, outcome_book("long")
KNOWN = OUTCOMES["long"]["levels"][str(LEVEL)]
MEMBER = np.eye(6)[LONG.sector]


def by_sector(method):
    return lambda x: (
        jc.expected_shortfall(LONG.replace(ead=LONG.ead * (MEMBER @ x)), LEVEL, method=method).value
    )


@pytest.mark.slow
@pytest.mark.parametrize("frozen", [False, True])
def test_the_hessian_has_the_exact_curvature_and_is_flat_along_the_book(frozen):
    shortfall, ones = by_sector(jc.freeze(LONG, LEVEL) if frozen else jc.Auto()), jnp.ones(6)
    hessian = jax.hessian(shortfall)(ones)
    assert_close(hessian[0, 0], KNOWN["es_curvature_in_s0"], rtol=0.05)
    assert_close(hessian, hessian.T, atol=1e-3 * hessian[0, 0])
    assert np.abs(hessian @ ones).max() < 1e-5 * hessian[0, 0]
    reverse = jax.grad(lambda x: jax.grad(shortfall)(x)[0])(ones)
    assert_close(reverse, hessian[:, 0], rtol=1e-5)


@pytest.mark.slow
def test_derivatives_in_the_pds_are_those_of_the_exact_law():
    def exact(scale):
        return sector_law.var_and_es(sector_law.loss_law(LONG.replace(pd=scale * LONG.pd)), LEVEL)[
            "es"
        ]

    def stressed(scale, measure=jc.expected_shortfall):
        return measure(LONG.replace(pd=scale * LONG.pd), LEVEL).value.sum()

    low, high = exact(0.9), exact(1.1)
    assert_close(
        jax.grad(jax.grad(stressed))(1.0), (low + high - 2 * KNOWN["es"]) / 0.01, rtol=0.05
    )
    assert_close(jax.grad(stressed)(1.0, jc.es_contributions), (high - low) / 0.2, rtol=0.01)


@pytest.mark.slow
def test_a_hessian_vector_product_under_jit_is_the_plain_one():
    shortfall, ones, direction = (
        by_sector(jc.Auto(max_evaluations=8192)),
        jnp.ones(6),
        jnp.arange(6.0),
    )

    def product(x):
        return jax.jvp(jax.grad(shortfall), (x,), (direction,))[1]

    assert_close(jax.jit(product)(ones), product(ones), atol=1e-3)


@pytest.mark.slow
def test_the_standard_deviation_of_independent_names_has_its_closed_form():
    variance = np.asarray(lumpy().pd * (1 - lumpy().pd) * lumpy().lgd ** 2)
    found = jax.hessian(lambda w: jc.standard_deviation(lumpy(ead=w, rho=0.0)).value)(EAD)
    assert_close(found, jax.hessian(lambda w: jnp.sqrt(variance @ w**2))(EAD), atol=1e-6)


def twice(measure, book, name="ead", **settings):
    def value(scale):
        return measure(book.replace(**{name: scale * getattr(book, name)}), **settings).value.sum()

    return jax.grad(jax.grad(value))(1.0)


def test_second_derivatives_that_would_not_be_right_are_refused():
    with pytest.raises(NotImplementedError, match="visible atoms"):
        twice(jc.expected_shortfall, lumpy(), level=0.99)
    with pytest.raises(NotImplementedError, match="moves in steps"):
        twice(jc.expected_shortfall, lumpy(), level=0.99, method=jc.MonteCarlo())
    with pytest.raises(NotImplementedError, match="fixed LGD"):
        twice(
            jc.expected_shortfall,
            pools(),
            "lgd",
            level=0.99,
            model=jc.Gaussian(lgd=jc.BetaLGD(3.0, -0.3)),
        )
    with pytest.raises(NotImplementedError, match="given loss"):
        jax.grad(lambda w: jc.es_contributions(lumpy(ead=w), loss=20.0).value[0])(EAD)
    with pytest.raises(NotImplementedError, match="third derivatives"):
        twice(jc.es_contributions, lumpy(), level=0.99)
