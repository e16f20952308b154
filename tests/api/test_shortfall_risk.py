import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxcredit as jc
from experiments.methods.simulation.cases import KNOWN, li_case
from tests.books import LOOP, assert_covers, lumpy
from tests.truth import conditional_pds, enumerate_law

SQUARE, GROWTH = jc.Polynomial(2), jc.Exponential(0.4)
SLOW = pytest.mark.slow


def softplus(x):
    return jnp.logaddexp(x, 0.0)


def exact(book, function, limit):
    law = enumerate_law(book)
    return optimize.brentq(lambda s: law.mass @ np.asarray(function(law.loss - s)) - limit, -50, 99)


@pytest.mark.parametrize(
    ("function", "method", "rtol"),
    [
        pytest.param(SQUARE, LOOP, 0.002, marks=SLOW),
        (jc.Polynomial(1.3), jc.Exact(), 0.002),
        (softplus, jc.Exact(), 0.002),
        (GROWTH, LOOP, 0.002),
        (GROWTH, jc.Exact(), 1e-6),
        (SQUARE, jc.MonteCarlo(200_000), 0.02),
        pytest.param(softplus, jc.TwoStep(), 0.02, marks=SLOW),
        pytest.param(GROWTH, jc.TwoStep(), 0.002, marks=SLOW),
        pytest.param(SQUARE, jc.GeometricShortcut(), 0.01, marks=SLOW),
    ],
)
def test_against_enumeration(function, method, rtol):
    found = jc.shortfall_risk(lumpy(), function, 0.3, method=method)
    assert_covers(found, exact(lumpy(), function, 0.3), rtol=rtol)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "method", "tolerance"),
    [
        (SQUARE, jc.Exact(), 1e-4),
        (GROWTH, jc.Exact(), 1e-5),
        (SQUARE, jc.MonteCarlo(200_000), 0.05),
        (SQUARE, LOOP, 0.01),
        (GROWTH, jc.TwoStep(), 0.02),
    ],
)
def test_derivatives(function, method, tolerance):
    inputs = lumpy(ead=np.arange(1.0, 9), lgd=1.0), function, 0.3
    slopes = jax.grad(lambda *x: jc.shortfall_risk(*x, method=method).value, (0, 1, 2))(*inputs)
    leaves, structure = jax.tree.flatten(inputs)
    for i, slope in enumerate(jax.tree.leaves(slopes)):
        step = 1e-6 * leaves[i] * np.linspace(1, 2, np.size(slope)).reshape(np.shape(slope))
        high, low = (
            exact(*jax.tree.unflatten(structure, [*leaves[:i], leaves[i] + move, *leaves[i + 1 :]]))
            for move in (step, -step)
        )
        assert np.sum(slope * step) == pytest.approx((high - low) / 2, rel=tolerance), i


@pytest.mark.parametrize("method", [jc.LargePool(), pytest.param(jc.Normal(), marks=SLOW)])
def test_an_approximation_gives_its_own_law_s_exponential_risk(method):
    book = lumpy(count=20)
    (weights, p), loss = conditional_pds(book), 0.01 * np.asarray(book.ead * book.lgd)
    cgf = 20 * (p @ loss + isinstance(method, jc.Normal) * p * (1 - p) @ loss**2 / 2)
    found = jc.shortfall_risk(book, jc.Exponential(0.01), 1.0, method=method)
    assert found.value == pytest.approx(100 * special.logsumexp(cgf, b=weights), rel=1e-6)


@pytest.mark.slow
def test_a_far_mode_is_found_and_a_mesh_that_misses_it_warns():
    book, steep = lumpy(count=2000, rho=0.02), jc.Exponential(0.05)
    z = np.linspace(-60, 9, 7000)[:, None]
    p = special.ndtr((special.ndtri(np.asarray(book.pd)) - 0.02**0.5 * z) / 0.98**0.5)
    cgf = 2000 * np.log1p(p * np.expm1(0.05 * np.asarray(book.ead * book.lgd))).sum(1)
    truth = 20 * special.logsumexp(cgf - z[:, 0] ** 2 / 2, b=(z[1] - z[0]) / np.sqrt(2 * np.pi))
    assert_covers(jc.shortfall_risk(book, steep, 1.0), truth, rtol=0.002)
    with pytest.warns(jc.AccuracyWarning):
        assert not jc.shortfall_risk(book, steep, 1.0, method=jc.Exact()).ok


def test_plain_simulation_of_a_steep_exponential_warns():
    with pytest.warns(jc.AccuracyWarning, match="carry most of the weight"):
        jc.shortfall_risk(lumpy(), jc.Exponential(1), 1.0, method=jc.MonteCarlo(10_000))


@pytest.mark.slow
def test_an_infinite_risk_is_said_to_be():
    book, model, *_ = li_case("li.mpm.sr_exp.beta0.1")
    pole = KNOWN["li.mpm.sr_exp.beta0.1"]["infinite_from_beta"]
    assert np.isfinite(jc.shortfall_risk(book, jc.Exponential(pole - 1e-8), 1.0, model=model).value)
    for function, limit in [
        (jc.Exponential(pole + 1e-8), 1.0),
        (lambda x: jnp.exp(0.36 * x), 1.0),
        (softplus, -1.0),
    ]:
        with pytest.warns(jc.AccuracyWarning, match="infinite"):
            found = jc.shortfall_risk(book, function, limit, model=model, method=jc.MonteCarlo())
        assert (found.value, found.status) == (np.inf, jc.Status.INFINITE)


def test_a_certain_loss_and_several_limits():
    found = jc.shortfall_risk(
        lumpy(ead=1.0, lgd=1.0, pd=1.0), SQUARE, [0.5, 2.0], method=jc.MonteCarlo()
    )
    np.testing.assert_allclose(found.value, [7, 6])


@pytest.mark.parametrize(
    ("function", "limit", "words"),
    [
        (SQUARE, 0.0, "limit is 0"),
        (jnp.tanh, 0.5, "bends down"),
        (jnp.square, 1.0, "falls"),
        (np.exp, 1.0, "jax.numpy"),
        (2.0, 1.0, "cannot trace"),
    ],
)
def test_bad_input(function, limit, words):
    with pytest.raises(ValueError, match=words):
        jc.shortfall_risk(lumpy(), function, limit)


@pytest.mark.parametrize("most", [2048, 4096, 20_000])
def test_the_exponential_integral_keeps_to_autos_budget(most):
    pool = jc.Portfolio(ead=10.0, pd=0.05, rho=0.2, count=50)
    method = jc.Auto(rtol=1e-9, max_evaluations=most)
    with pytest.warns(jc.AccuracyWarning, match="max_evaluations"):
        found = jc.shortfall_risk(pool, jc.Exponential(0.02), 1.0, method=method)
    nodes = int(found.method.split()[-2].replace(",", ""))
    assert most / 4 < nodes <= most
    law = enumerate_law(pool)
    assert abs(found.value - np.log(law.mass @ np.exp(0.02 * law.loss)) / 0.02) < 5 * found.error
