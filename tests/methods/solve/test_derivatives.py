"""Gradients against finite differences of exact values."""

import functools

import jax
import numpy as np
import pytest

import jaxcredit as jc
from tests.books import LOOP, assert_close, assert_covers, lumpy, pools
from tests.truth import enumerate_law

DF, LEVEL, LOSS = 5.0, 0.99, 18.0
MEASURES = {
    "var": (functools.partial(jc.value_at_risk, level=LEVEL), lambda law: law.var(LEVEL)),
    "es": (functools.partial(jc.expected_shortfall, level=LEVEL), lambda law: law.es(LEVEL)),
    "tail": (functools.partial(jc.tail_probability, loss=LOSS), lambda law: law.tail(LOSS)),
    "mean": (
        functools.partial(jc.tail_mean, loss=LOSS),
        lambda law: law.tail_contributions(LOSS).sum(),
    ),
    "std": (jc.standard_deviation, lambda law: law.std_contributions().sum()),
}
# Each moves the book or the model in one direction, by a step wide enough to span many atoms.
# The loose tolerance of Auto makes it average over them too.
MOVES = {
    "pd": np.array([0.012, -0.002, 0.006]),
    "lgd": np.array([0.05, 0.06, -0.01]),
    "loadings": np.array([[0.04, 0.01], [-0.01, 0.04], [0.05, 0.01]]),
    "correlation": np.array([[0, 0.15], [0.15, 0]]),
    "df": 0.6,
}


@functools.cache
def moved_law(name, sign):
    book = pools()
    if name == "df":
        return enumerate_law(book, DF + sign * MOVES[name])
    return enumerate_law(book.replace(**{name: getattr(book, name) + sign * MOVES[name]}), DF)


METHODS = {"auto": (jc.Auto(rtol=0.05), 0.04), "monte-carlo": (jc.MonteCarlo(200_000), 0.1)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *((name, "auto") for name in ("var", "es", "tail", "mean")),
        ("std", "auto"),
        *((name, "monte-carlo") for name in ("var", "mean", "std")),
    ],
)
def test_derivatives_in_every_input_of_a_t_copula(name, kind):
    method, tolerance = METHODS[kind]
    measure, exact = MEASURES[name]

    def at_argument(book, **settings):
        return measure(book, **settings)

    model = jc.StudentT(DF)
    slopes = jc.sensitivities(pools(), None, measure=at_argument, model=model, method=method)
    found = slopes.measure.value
    for moved, step in MOVES.items():
        slope = (slopes.model["df"] if moved == "df" else getattr(slopes, moved)).value
        high, low = (exact(moved_law(moved, sign)) for sign in (1, -1))
        assert_close(found, (high + low) / 2, rtol=tolerance)
        change = np.sum(slope * step)
        assert_close(change, (high - low) / 2, tolerance, 0.02 * tolerance * found, err_msg=moved)


@pytest.mark.slow
def test_pools_under_a_t_copula():
    book, model, law = pools(), jc.StudentT(DF), moved_law("df", 0)
    assert_covers(jc.value_at_risk(book, LEVEL, model=model), law.var(LEVEL), rtol=0.002)
    assert_covers(
        jc.es_contributions(book, LEVEL, model=model), law.es_contributions(LEVEL), rtol=0.005
    )


def sector_book():
    random = np.random.default_rng(1)
    return jc.Portfolio(
        ead=random.lognormal(0, 0.7, 500),
        pd=10 ** random.uniform(-2.3, -1.2, 500),
        lgd=random.uniform(0.3, 0.7, 500),
        rho=random.uniform(0.15, 0.4, 500),
        sector=random.integers(0, 2, 500),
        correlation=[[1, 0.5], [0.5, 1]],
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "contributions", "arguments"),
    [
        (jc.value_at_risk, jc.var_contributions, (0.999,)),
        (jc.expected_shortfall, jc.es_contributions, (0.999,)),
        (jc.standard_deviation, jc.std_contributions, ()),
    ],
)
def test_a_tabulated_book_obeys_euler_and_its_own_finite_differences(
    measure, contributions, arguments
):
    book = sector_book()

    def value(book):
        return measure(book, *arguments).value

    total, slopes = jax.value_and_grad(value)(book)
    shares = contributions(book, *arguments)
    assert "tabulated" in shares.method
    assert_close(book.ead * slopes.ead, shares.value, rtol=1e-9)
    assert_close(shares.value.sum(), total, rtol=1e-9)

    weights = np.random.default_rng(2).uniform(-0.01, 0.03, 500)
    steps = {name: getattr(book, name) * weights for name in ("ead", "pd", "lgd", "rho")}
    for name, step in (steps | {"correlation": np.array([[0, 0.02], [0.02, 0]])}).items():
        high, low = (value(book.replace(**{name: getattr(book, name) + s * step})) for s in (1, -1))
        change = np.sum(getattr(slopes, name) * step)
        assert_close(change, (high - low) / 2, rtol=0.02, err_msg=name)


@pytest.mark.slow
def test_derivatives_in_the_level_and_the_loss():
    book = sector_book()
    for measure, at, step in [
        (jc.value_at_risk, 0.99, 5e-4),
        (jc.expected_shortfall, 0.99, 5e-4),
        (jc.tail_probability, 40.0, 1.0),
        (jc.tail_mean, 40.0, 1.0),
    ]:
        slope = jax.jvp(lambda x, f=measure: f(book, x).value, (at,), (1.0,))[1]
        low, high = measure(book, [at - step, at + step]).value
        assert_close(slope, (high - low) / (2 * step), rtol=0.02)


@pytest.mark.slow
def test_the_derivative_in_rho_is_right_at_independence():
    def exact(rho):
        return enumerate_law(lumpy(rho=rho)).es(0.99)

    slope = jax.grad(lambda rho: jc.expected_shortfall(lumpy(rho=rho), 0.99, method=LOOP).value)(
        0.0
    )
    assert_close(slope, (exact(1e-5) - exact(0.0)) / 1e-5, rtol=0.03)


def test_a_derivative_that_would_be_wrong_is_nan():
    def shortfall(book):
        return jc.expected_shortfall(book, 0.99, method=LOOP).value

    slopes = jax.grad(shortfall)(lumpy(rho=1.0))
    assert np.isnan(slopes.pd).all() and np.isfinite(slopes.ead).all()
