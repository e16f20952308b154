"""LargePool, Normal and Saddlepoint: their limits, their derivatives and their warnings."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import jaxcredit as jc
from experiments.laws import breakdown
from tests.books import EAD, LGD, PD, RHO, assert_close, assert_covers, awkward, lumpy, pools
from tests.truth import enumerate_law

METHODS = {
    "large pool": jc.LargePool(),
    "normal": jc.Normal(),
    "saddlepoint": jc.Saddlepoint(),
    "second": jc.Saddlepoint(contributions="second-saddlepoint"),
}
GRANULAR = lumpy(count=200)


def stressed(z, pd=PD, rho=RHO):
    return stats.norm.cdf((stats.norm.ppf(pd) + np.sqrt(rho) * z) / np.sqrt(1 - rho))


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@settings(max_examples=30)
@given(st.integers(0, 2**32), st.booleans(), st.sampled_from([0.5, 0.99, 0.9999]))
@pytest.mark.filterwarnings("ignore::jaxcredit.AccuracyWarning")
def test_results_stay_in_range_on_awkward_books(name, seed, on_lattice, level):
    book, method = awkward(seed, on_lattice), METHODS[name]
    most = book.count * book.ead
    losses = most.sum() * np.array([-1, 0, 1e-9, 0.01, 0.1, 0.3, 0.6, 0.999, 1, 2])
    tails = np.asarray(jc.tail_probability(book, losses, method=method).value)
    assert tails[0] == 1 and tails[-2] == 0 and np.all(np.diff(tails) <= 0)
    for split in (jc.var_contributions, jc.es_contributions):
        shares = split(book, level, method=method).value
        assert np.all((shares >= 0) & (shares <= most * (1 + 1e-12)))


def is_honest(found, truth, measure):
    return not found.ok or breakdown.is_covered(found, truth, measure)


@pytest.mark.parametrize(("name", "fewest"), [("normal", 7), ("saddlepoint", 15)])
@pytest.mark.filterwarnings("ignore::jaxcredit.AccuracyWarning")
def test_what_passes_for_sound_is_near_the_truth(name, fewest):
    """An approximation may give up on an awkward book, but must answer on `fewest` of these.

    The normal ES is 9.5% too low on book 9, and 16% too high on book 53.
    """
    method, sound_shortfalls, sound_tails = METHODS[name], 0, 0
    for seed in (*range(42), 53):
        book, level = awkward(seed, on_lattice=seed % 2), (0.9, 0.99, 0.9999)[seed % 3]
        law = enumerate_law(book)
        loss = 1.013 * law.var(level)
        shortfall = jc.expected_shortfall(book, level, method=method)
        tail = jc.tail_probability(book, loss, method=method)
        assert is_honest(shortfall, law.es(level), "es"), seed
        assert is_honest(tail, law.tail(loss), "tail"), seed
        assert not shortfall.ok or shortfall.value == pytest.approx(law.es(level), rel=0.05), seed
        sound_shortfalls, sound_tails = sound_shortfalls + shortfall.ok, sound_tails + tail.ok
    assert sound_shortfalls >= fewest and sound_tails >= fewest


@pytest.mark.parametrize("name", ["normal", "saddlepoint"])
@pytest.mark.parametrize("shape", ["pools", "large names", "skewed"])
def test_what_is_far_off_is_flagged_or_in_the_error(name, shape):
    found = [
        result
        for seed in range(2)
        for result in breakdown.results(shape, seed, METHODS[name], levels=(0.99,))
    ]
    assert all(x.covered for x in found if x.ok), found
    assert any(x.ok for x in found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "level", "mild"),
    [("normal", 0.9, "two sizes"), ("saddlepoint", 0.99, "many large names")],
)
def test_large_names_are_noticed_under_a_random_lgd(name, level, mild):
    """On the first book the normal tail is twice the truth, and the saddlepoint's four times it."""
    found = [
        *breakdown.results("large names", 1, METHODS[name], (level,), "beta"),
        *breakdown.results(mild, 1, METHODS[name], (0.99,), "beta"),
    ]
    assert all(x.covered for x in found if x.ok), found
    assert any(x.ok for x in found) and max(x.miss for x in found) > 0.9


@pytest.mark.parametrize("name", ["normal", "saddlepoint"])
def test_the_modes_that_large_names_make_are_noticed(name):
    """The normal tail is a fifth of the truth here, and the saddlepoint's nearly three times it."""
    ead, count = [1.0, 2.0, 3.0, 5.0, 7.0, 120.0], [100, 60, 40, 1, 1, 2]
    book = jc.Portfolio(ead=ead, pd=0.03, rho=0.05, count=count)
    with pytest.warns(jc.AccuracyWarning, match="breaks down"):
        found = jc.tail_probability(book, 150.5, method=METHODS[name])
    miss = abs(found.value - (truth := breakdown.exact_law(book).tail(150.5)))
    assert miss > truth / 2 and found.error == pytest.approx(miss, rel=0.25)


@pytest.mark.filterwarnings("ignore::jaxcredit.AccuracyWarning")
def test_thin_tranches_at_the_atoms_of_a_pool():
    book = jc.Portfolio(ead=6.0, pd=[0.03] * 6, rho=0.2, count=[20] * 4 + [10] * 2)
    law, sound = breakdown.exact_law(book), 0
    for atom in (12.0, 30.0, 60.0, 120.0):
        for attach in (atom - 0.01, atom):
            found = jc.tranche_loss(book, attach, attach + 0.01, method=METHODS["saddlepoint"])
            truth = 0.01 * law.tail(attach)
            assert abs(found.value - truth) > 0.05 * truth
            assert not found.ok or abs(found.value - truth) < 1.5 * found.error < 0.4 * truth
            sound += found.ok
    assert sound >= 6


@pytest.mark.parametrize("name", ["normal", "saddlepoint"])
def test_a_few_names_defeat_it_and_many_do_not(name):
    with pytest.warns(jc.AccuracyWarning, match="breaks down"):
        jc.value_at_risk(lumpy(), 0.9, method=METHODS[name])
    book = jc.Portfolio(ead=[1.0, 2**0.5], pd=[0.02, 0.05], rho=[0.3, 0.1], count=[300, 200])
    found = jc.expected_shortfall(book, 0.999, method=METHODS[name])
    rtol = {"normal": 1e-3, "saddlepoint": 1e-5}[name]
    assert found.value == pytest.approx(enumerate_law(book).es(0.999), rel=rtol)


def test_the_large_pool_gives_vasiceks_formulas():
    z, method = stats.norm.ppf(0.999), jc.LargePool()
    at = EAD * LGD * stressed(z)
    beyond = integrate.quad_vec(lambda z: stressed(z) * stats.norm.pdf(z), z, 12)[0] / 0.001
    assert_covers(jc.var_contributions(lumpy(), 0.999, method=method), at, rtol=1e-7)
    assert_covers(jc.es_contributions(lumpy(), 0.999, method=method), EAD * LGD * beyond, rtol=1e-7)
    assert_covers(jc.tail_probability(lumpy(), at.sum(), method=method), 0.001, rtol=1e-7)
    alone = jc.value_at_risk(lumpy(rho=0.0), 0.999, method=method)
    assert alone.value == pytest.approx(EAD * LGD @ PD, rel=1e-4)


def test_the_large_pool_with_losses_at_both_ends_of_the_factor():
    book = jc.Portfolio(ead=[3.0, 2.0], pd=0.02, loadings=[[0.5], [-0.5]])

    def excess(z):
        return 3 * stressed(z, 0.02, 0.25) + 2 * stressed(-z, 0.02, 0.25) - 0.4

    tail = stats.norm.sf(optimize.brentq(excess, 0, 9)) + stats.norm.cdf(
        optimize.brentq(excess, -9, 0)
    )
    assert_covers(jc.tail_probability(book, 0.4, method=jc.LargePool()), tail, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("steepest", [0.6, 1 - 1e-9], ids=["tabulated", "too steep for a table"])
def test_the_large_pool_of_a_sector_book_is_that_of_its_rows(steepest):
    """With two sectors, the tail is one integral of a closed form in the second's factor."""
    random, sector = np.random.default_rng(0), np.arange(300) % 2
    ead, pd = random.lognormal(0, 1, 300), 10 ** random.uniform(-3, -1, 300)
    rho = np.append(steepest, random.uniform(0.05, 0.4, 299))
    book = jc.Portfolio(ead=ead, pd=pd, rho=rho, sector=sector, correlation=np.eye(2))

    def crossing(z):
        def excess(other):
            return ead @ stressed(np.where(sector, z, other), pd, rho) - 40

        return (
            30 if excess(30) < 0 else -30 if excess(-30) > 0 else optimize.brentq(excess, -30, 30)
        )

    def integrand(z):
        return stats.norm.pdf(z) * stats.norm.sf(crossing(z))

    tail = integrate.quad(integrand, -8, 8, epsabs=0, epsrel=1e-8, limit=200)[0]
    assert_covers(jc.tail_probability(book, 40.0, method=jc.LargePool()), tail, rtol=1e-4)


@pytest.mark.slow
def test_the_large_pool_on_two_factors_is_the_limit_of_a_large_book():
    book = pools().replace(count=pools().count * 10**5)
    limit = jc.es_contributions(book, 0.999, method=jc.LargePool())
    simulated = jc.es_contributions(book, 0.999, method=jc.Normal(jc.Sobol(2**15)))
    assert_covers(simulated, np.asarray(limit.value), rtol=0.002, floor=1e-5)


@pytest.mark.parametrize("name", ["large pool", "normal", "saddlepoint"])
@pytest.mark.parametrize("measure", [jc.value_at_risk, jc.expected_shortfall, jc.tail_probability])
def test_gradients_are_those_of_the_approximation(name, measure):
    argument = 4000.0 if measure is jc.tail_probability else 0.99

    def along(h):
        changes = {"ead": EAD * (1 + h * RHO), "pd": PD * (1 + h), "rho": RHO + h * LGD}
        moved = argument + h * (1000 if argument > 1 else 0.003)
        return measure(GRANULAR.replace(**changes), moved, method=METHODS[name]).value

    assert_close(jax.grad(along)(0.0), (along(1e-3) - along(-1e-3)) / 2e-3, rtol=1e-4)


@pytest.mark.slow
def test_jit_and_vmap_change_nothing():
    def var(pd):
        return jc.value_at_risk(GRANULAR.replace(pd=pd), 0.999, method=jc.Normal()).value

    pds = np.stack([PD, 2 * PD])
    assert_close(jax.jit(jax.vmap(var))(pds), [var(pd) for pd in pds], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("integrator", [jc.Sobol(), jc.Random(2**15, shift=False)])
def test_sampled_factors_agree_with_quadrature(integrator):
    book = pools().replace(count=pools().count * 10)
    truth = jc.es_contributions(book, 0.99, method=jc.Normal())
    found = jc.es_contributions(book, 0.99, method=jc.Normal(integrator))
    assert_covers(found, np.asarray(truth.value), rtol=0.03)


def test_a_rule_that_is_too_short_or_too_thin_says_so():
    truth = jc.tail_probability(GRANULAR, 9000.0, method=jc.Normal()).value
    with pytest.warns(jc.AccuracyWarning):
        short, thin = (
            jc.tail_probability(GRANULAR, 9000.0, method=jc.Normal(rule))
            for rule in (jc.GaussLegendre(bound=4), jc.GaussLegendre(nodes=32))
        )
    assert not short.ok and truth / 2 < abs(short.value - truth) < short.error
    assert not thin.ok and thin.error > thin.value / 2


def test_the_granularity_adjustment_closes_the_gap_to_the_large_pool():
    book = lumpy(count=3000)
    gap = [
        jc.value_at_risk(book, 0.999, method=METHODS[m]).value
        for m in ("saddlepoint", "large pool")
    ]
    assert_close(jc.granularity_adjustment(book, 0.999).value, gap[0] - gap[1], 0.005)
    with pytest.warns(jc.AccuracyWarning, match="breaks down"):
        jc.granularity_adjustment(lumpy(), 0.999)
    with pytest.raises(ValueError, match="takes one factor"):
        jc.granularity_adjustment(pools(), 0.999)
