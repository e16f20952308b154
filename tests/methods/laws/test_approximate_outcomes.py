"""Normal, Saddlepoint and LargePool on books with shorts, rating migration and default times."""

import functools

import jax
import numpy as np
import pytest
from scipy import optimize, special

import jaxcredit as jc
from tests.marks import DEAR, dear
from tests.methods.laws.outcome_truth import MOVES, by_fft, chances_at, pooled_book, states

pytestmark = pytest.mark.slow
# With a mean of 1/2 this LGD is uniform, and these equally likely values stand for it.
UNIFORM, EIGHTHS = jc.Gaussian(lgd=jc.BetaLGD(2.0, 0.0)), list((np.arange(8) + 0.5) / 8)
POOLS = {"lgd": 0.5, "rho": [0.15, 0.1], "count": [400, 120]}
BOOKS = {
    "hedged": jc.Portfolio(ead=[1.0, -1.0], pd=[0.1, 0.15], shorts=True, **POOLS),
    "bonds": jc.Portfolio(
        ead=[1.0, 1.0], rating=[2, 1], transitions=MOVES, values=[1.25, 1, 0.75], **POOLS
    ),
    "term": jc.Portfolio(
        ead=[2.0, 2.0], times=[1, 2], pd_curve=[0.05, 0.12], profile=[1, 0.5], **POOLS
    ),
}
CASES = [("hedged", False), ("bonds", False), ("term", False), ("hedged", True), ("bonds", True)]
Z = np.arange(-8, 8, 0.02)
WEIGHTS = np.exp(-Z * Z / 2) / np.exp(-Z * Z / 2).sum()


def model_for(random_lgd):
    return UNIFORM if random_lgd else jc.Gaussian()


@functools.cache
def true_law(kind, random_lgd):
    return by_fft(BOOKS[kind], 1 / 16, EIGHTHS) if random_lgd else by_fft(BOOKS[kind], 1 / 4)


def moments(book, z, random_lgd=False):
    """Each row's conditional mean and variance, nodes by rows."""
    p, lost = chances_at(book, z), states(book)[1]
    spread = (states(book, 1.0)[1] - states(book, 0.0)[1]) ** 2 / 12 * random_lgd
    mean, square = (np.sum(p * x, axis=2) for x in (lost, lost**2 + spread))
    return book.count * mean, book.count * (square - mean**2)


def normal_shortfall(book, level, random_lgd):
    mean, variance = (x.sum(axis=1) for x in moments(book, Z, random_lgd))
    sd = np.sqrt(variance)
    x = optimize.brentq(lambda x: WEIGHTS @ special.ndtr((mean - x) / sd) - 1 + level, -1e3, 1e3)
    u = (mean - x) / sd
    excess = sd * (u * special.ndtr(u) + np.exp(-u * u / 2) / np.sqrt(2 * np.pi))
    return x + WEIGHTS @ excess / (1 - level)


def slope(function):
    return (function(1e-4) - function(-1e-4)) / 2e-4


def in_rho(measure, book, **settings):
    def along(h):
        return measure(book.replace(rho=book.rho + h), 0.99, **settings).value

    return jax.grad(along)(0.0)


@DEAR
@pytest.mark.parametrize(("kind", "random_lgd"), CASES)
def test_the_large_pool_is_the_conditional_mean(kind, random_lgd):
    book, settings = BOOKS[kind], {"model": model_for(random_lgd), "method": jc.LargePool()}

    def at_quantile(book):
        return moments(book, [special.ndtri(0.01)])[0][0]

    shares = jc.var_contributions(book, 0.99, **settings)
    assert shares.ok
    np.testing.assert_allclose(shares.value, at_quantile(book), rtol=1e-5)
    truth = slope(lambda h: at_quantile(book.replace(rho=book.rho + h)).sum())
    assert in_rho(jc.value_at_risk, book, **settings) == pytest.approx(truth, rel=1e-5)


@pytest.mark.parametrize(("kind", "random_lgd"), [CASES[0], *(dear(*x) for x in CASES[1:])])
def test_the_normal_law_has_the_conditional_moments(kind, random_lgd):
    book, settings = BOOKS[kind], {"model": model_for(random_lgd), "method": jc.Normal()}

    def shortfall(**changes):
        return normal_shortfall(book.replace(**changes), 0.99, random_lgd)

    truth = [slope(lambda h, e=e: shortfall(ead=book.ead * (1 + h * e))) for e in np.eye(2)]
    shares = jc.es_contributions(book, 0.99, **settings)
    assert shares.ok
    np.testing.assert_allclose(shares.value, truth, rtol=1e-5)
    truth = slope(lambda h: shortfall(rho=book.rho + h))
    assert in_rho(jc.expected_shortfall, book, **settings) == pytest.approx(truth, rel=1e-5)


@DEAR
@pytest.mark.parametrize(("kind", "random_lgd"), CASES)
def test_the_saddlepoint_is_near_the_true_law(kind, random_lgd):
    book, settings = BOOKS[kind], {"model": model_for(random_lgd), "method": jc.Saddlepoint()}
    law = true_law(kind, random_lgd)
    for level in (0.05, 0.99):
        shares = jc.es_contributions(book, level, **settings)
        assert shares.ok
        np.testing.assert_allclose(shares.value, law.es_contributions(level), rtol=0.002)
    if not random_lgd:
        # The true slope jumps as the VaR moves along the lattice, so this secant spans some steps.
        low, high = (by_fft(book.replace(rho=book.rho + h), 1 / 4).es(0.99) for h in (-0.01, 0.01))
        truth = (high - low) / 0.02
        assert in_rho(jc.expected_shortfall, book, **settings) == pytest.approx(truth, rel=0.002)


@DEAR
@pytest.mark.parametrize("method", [jc.LargePool(), jc.Normal(), jc.Saddlepoint(), jc.Exact()])
def test_the_standard_deviation_and_shortfall_risk_of_a_hedged_book(method):
    book, law = BOOKS["hedged"], true_law("hedged", False)
    loss, mass = law.loss, law.mass
    mean, variance = (x.sum(axis=1) for x in moments(book, Z))
    if isinstance(method, jc.LargePool):
        loss, mass = mean, WEIGHTS
    elif isinstance(method, jc.Normal):
        loss = (mean[:, None] + np.sqrt(variance)[:, None] * Z).ravel()
        mass = np.outer(WEIGHTS, WEIGHTS).ravel()
    std = np.sqrt(mass @ (loss - mass @ loss) ** 2)
    assert jc.standard_deviation(book, method=method).value == pytest.approx(std, rel=1e-6)
    found = jc.shortfall_risk(book, jc.Exponential(0.05), 2.0, method=method)
    assert found.value == pytest.approx(np.log(mass @ np.exp(0.05 * loss) / 2) / 0.05, rel=1e-6)
    # The second limit is so lenient that the risk is negative.
    for limit in (0.1, 300.0):

        def excess(s, limit=limit):
            return mass @ np.maximum(loss - s, 0) ** 2 / 2 - limit

        found = jc.shortfall_risk(book, jc.Polynomial(2.0), limit, method=method)
        assert found.ok
        assert found.value == pytest.approx(optimize.brentq(excess, -99, 999), abs=0.002 * std)


@DEAR
@pytest.mark.parametrize("method", [jc.LargePool(), jc.Normal(), jc.Saddlepoint(), jc.Exact()])
def test_two_states_are_the_default_model(method):
    moves = jc.Transitions([[0.9, 0.1]], ["A", "D"])
    rated = jc.Portfolio(ead=[1.0, 2.0], rating=[0, 0], transitions=moves, values=[1.0], **POOLS)
    plain = jc.Portfolio(ead=[1.0, 2.0], pd=0.1, **POOLS)
    found, truth = (jc.es_contributions(x, 0.99, method=method).value for x in (rated, plain))
    np.testing.assert_allclose(found, truth, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxcredit.AccuracyWarning")
@pytest.mark.parametrize("kind", ["hedged", dear("bonds"), dear("term")])
def test_large_names_never_pass_unnoticed(kind):
    passed, far_off = 0, 0
    for seed in range(1, 8):
        law, has_large_names = by_fft(book := pooled_book(kind, seed), 1 / 4), seed % 4 > 0
        for method in (jc.Normal(), jc.Saddlepoint()):
            for level in (0.9, 0.99, 0.9995):
                for measure, truth in (jc.value_at_risk, law.var), (jc.expected_shortfall, law.es):
                    found = measure(book, level, method=method)
                    scale = max(abs(truth(level)), law.std_contributions().sum())
                    miss = abs(found.value - truth(level))
                    assert not found.ok or miss <= 3 * found.error + 0.02 * scale
                    assert found.ok or has_large_names
                    passed += bool(found.ok) and has_large_names
                    far_off += miss > 0.1 * scale
    # Flagging every book with a large name would not pass, nor would books on which nothing is off.
    assert passed > 0 and far_off >= 5
