import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import jaxcredit as jc
from tests.books import assert_close, assert_covers

SLOW = pytest.mark.slow
TIMES, RANKS = np.arange(1, 21) / 4, [1, 2, 4]
NAMES = {
    "ead": np.array([1.0, 2.0, 0.5, 1.5]),
    "pd": np.array([0.02, 0.1, 0.15, 0.05]),
    "lgd": np.array([0.9, 0.1, 0.5, 0.7]),
    "rho": np.array([0.3, 0.7, 0.2, 0.5]),
}


def names(**changes):
    return jc.Portfolio(**NAMES | changes)


def spreads(book, **settings):
    return jc.nth_to_default_spread(book, RANKS, TIMES, **{"rate": 0.05} | settings)


def simulated(default_times, losses, notional):
    """The spreads and their standard errors, from scenarios by names."""
    order = np.argsort(default_times, axis=1)[:, np.array(RANKS) - 1]
    when, paid = (np.take_along_axis(x, order, 1) for x in (default_times, losses))
    done = np.searchsorted(TIMES, when)
    discount = np.exp(-0.05 * when) * (when <= TIMES[-1])
    premium = np.append(0, np.cumsum(np.exp(-0.05 * TIMES) / 4))[done]
    premium = notional * (premium + discount * (np.minimum(when, 5) - done / 4))
    spread = (discount * paid).mean(0) / premium.mean(0)
    return spread, (discount * paid - spread * premium).std(0) / premium.mean(0) / len(when) ** 0.5


def scenarios(draws=400_000):
    """The factor, and the default times of `NAMES` under the Gaussian copula."""
    random, rho = np.random.default_rng(0), NAMES["rho"]
    y = random.standard_normal((draws, 1))
    latent = rho**0.5 * y + (1 - rho) ** 0.5 * random.standard_normal((draws, 4))
    return y, special.log_ndtr(-latent) / np.log1p(-NAMES["pd"])


def test_unequal_names_against_simulated_default_times():
    when = scenarios()[1]
    truth, error = simulated(when, np.broadcast_to(NAMES["ead"] * NAMES["lgd"], when.shape), 1.25)
    found = spreads(names())
    assert found.ok and np.all(np.abs(found.value - truth) < 4 * error)
    assert np.all(error < 0.01 * truth) and np.all(found.error < 1e-4 * truth)


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_the_first_of_independent_names_in_closed_form(seed):
    random = np.random.default_rng(seed)
    hazard, lgd = 10 ** random.uniform(-4, 0, 4), random.random(4)
    book = names(pd=-np.expm1(-hazard), lgd=lgd, rho=0.0)
    found = spreads(book, rate=0.0)
    # With no discounting, the premium accrues for just as long as the hazards act.
    truth = hazard @ (NAMES["ead"] * lgd) / 1.25
    assert abs(found.value[0] - truth) <= found.error[0] + 1e-9 * truth < 1e-4 * truth


@SLOW
def test_a_curve_is_read_at_a_constant_hazard_between_its_times():
    curve = -np.expm1(np.outer(np.log1p(-NAMES["pd"]), [1, 6]))
    found = spreads(names(pd=None, times=[1, 6], pd_curve=curve))
    assert_close(found.value, spreads(names()).value, 1e-9)
    # No default after the first year: the premium then runs on, and the protection does not.
    found = spreads(names(pd=None, times=[1, 6], pd_curve=curve[:, [0, 0]]))
    when = scenarios()[1]
    losses = np.broadcast_to(NAMES["ead"] * NAMES["lgd"], when.shape)
    truth, error = simulated(np.where(when < 1, when, 9), losses, 1.25)
    assert np.all(np.abs(found.value - truth) < 4 * error)


@SLOW
@pytest.mark.parametrize(
    ("rho", "published"), [(0.0, [603, 98, 1]), (0.3, [440, 139, 21]), (0.6, [293, 137, 49])]
)
def test_spreads_of_hull_and_white_2004(rho, published):
    found = spreads(jc.Portfolio(ead=1.0, pd=-np.expm1(-0.01), lgd=0.6, rho=rho, count=10))
    assert found.ok and (1e4 * found.value).tolist() == pytest.approx(published, abs=1.5)


@SLOW
def test_pools_and_borrowers_are_their_names():
    rows = [0, 0, 1, 2]
    plain = spreads(names(**{name: x[rows] for name, x in NAMES.items()}))
    # The second name has two loans, and the last row has no names.
    split = {name: x[[0, 1, 1, 2, 3]] for name, x in NAMES.items()}
    split["ead"] = split["ead"] * [1, 0.25, 0.75, 1, 1]
    book = jc.Portfolio(**split, count=[2, 1, 1, 1, 0], obligor=["", "b", "b", "", "d"])
    assert_close(spreads(book).value, plain.value, 1e-9)


@SLOW
def test_a_random_lgd_follows_the_economy_of_the_default():
    (y, when), z = scenarios(), np.linspace(-8, 8, 161)
    weights = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    intercepts = [
        optimize.brentq(lambda a, lgd=lgd: weights @ special.expit(a - z) - lgd, -9, 9)
        for lgd in NAMES["lgd"]
    ]
    truth, error = simulated(when, NAMES["ead"] * special.expit(intercepts - y), 1.25)
    found = spreads(names(), model=jc.Gaussian(lgd=jc.BetaLGD(3.0, -1.0)))
    assert found.ok and np.all(np.abs(found.value - truth) < 4 * error)


@SLOW
def test_sampled_factors_under_the_t_copula():
    # A basket of one name is its default swap, under any model.
    book = jc.Portfolio(ead=2.0, pd=-np.expm1(-0.03), lgd=0.6, rho=0.4)
    found = jc.nth_to_default_spread(book, 1, TIMES, model=jc.StudentT(4))
    assert_covers(found, 0.6 * 0.03, rtol=0.002)


@SLOW
def test_names_that_default_in_a_fixed_order():
    # Near a rho of 1 they default in the order of their PDs, so each basket is one default swap.
    found, name = spreads(names(rho=0.999), rate=0.0, method=jc.Auto(0.01)), [2, 1, 0]
    truth = -np.log1p(-NAMES["pd"]) * NAMES["ead"] * NAMES["lgd"] / 1.25
    assert_covers(found, truth[name], rtol=0.01)


@SLOW
def test_derivatives():
    def value(x):
        book = names(**{name: NAMES[name] * x[i] ** np.arange(4) for i, name in enumerate(NAMES)})
        return spreads(book, rate=0.05 * x[4]).value

    point = np.ones(5)
    steps = [(value(point + h) - value(point - h)) / 2e-4 for h in 1e-4 * np.eye(5)]
    assert_close(jax.jit(jax.jacrev(value))(point).T, steps, 1e-5)


@pytest.mark.parametrize(
    ("changes", "n", "settings", "words"),
    [
        ({}, 5, {}, "from 1 to 4, the number of names"),
        ({}, 1.5, {}, "n is 1.5"),
        ({}, [], {}, "n is empty"),
        ({"ead": np.zeros(4)}, 1, {}, "give the notionals"),
        ({}, 1, {"method": jc.LargePool()}, "exact law of its defaults"),
        ({}, 1, {"method": jc.Auto(memory="1MB")}, "a basket of 4 rows needs"),
        ({"shorts": True}, 1, {}, "shorts or rating migration"),
        ({"ids": [*"abcd"], "parent": ["", "a", "", ""], "contagion": 0.5}, 1, {}, "at once"),
        ({"times": [1, 4]}, 1, {}, "PD curve ends at 4"),
        ({"times": [1, 5]}, 1, {"horizon": 2}, "a PD curve of its own"),
        ({"times": [1, 5], "maturity": 3}, 1, {}, "amortise or mature"),
        ({"times": [1, 5], "discount": [0.9, 0.8]}, 1, {}, "discount=None"),
    ],
)
def test_bad_input(changes, n, settings, words):
    with pytest.raises(ValueError, match=words):
        jc.nth_to_default_spread(names(**changes), n, TIMES, **settings)
