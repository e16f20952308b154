"""GenzMalik and AdaptiveMonteCarlo. One budget serves many tests, since each compiles anew."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcredit as jc
from experiments.integrators.cases import KNOWN, LOSSES, TAILS, five_factors, relative_errors, tail
from jaxcredit.draws.integrators.genz_malik import embedded_rules, fourth_differences
from tests.books import assert_close, assert_covers, pools
from tests.truth import enumerate_law

CUBATURE, SAMPLED = jc.GenzMalik(100_000), jc.AdaptiveMonteCarlo(50_000)


@pytest.mark.parametrize("d", range(1, 9))
def test_the_rules_integrate_every_monomial_of_their_degree(d):
    rules, worst = embedded_rules(d), np.zeros((9, 2))
    for degree in range(9):
        for axes in itertools.combinations_with_replacement(range(d), degree):
            powers = np.bincount(np.array(axes, int), minlength=d)
            truth = np.prod((powers % 2 == 0) / (powers + 1))
            found = np.stack([rules.degree_7, rules.degree_5]) @ np.prod(rules.points**powers, 1)
            worst[degree] = np.maximum(worst[degree], np.abs(found - truth))
    assert worst[:8, 0].max() < 1e-13 and worst[:6, 1].max() < 1e-13
    assert worst[8, 0] > 1e-4 and worst[6, 1] > 1e-4


def test_the_fourth_difference_is_blind_to_a_cubic():
    x, y, z = embedded_rules(3).points.T
    found = fourth_differences((5 * x**2 + y**3 + z**4)[None], 3)[0]
    assert_close(found, [0, 0, 2 * 0.81 - 14 * (9 / 70) ** 2], atol=1e-14)


def test_the_five_factor_portfolio():
    found = tail(LOSSES[::4], CUBATURE)
    assert_covers(found, np.array(KNOWN["normal"][::4]))
    assert np.abs(relative_errors(CUBATURE, LOSSES[::4])).mean() < 0.009
    assert np.all(found.error < 0.01 * found.value)


def test_quantiles_contributions_and_gradients_on_the_mesh():
    book, method = five_factors(), jc.Normal(CUBATURE)
    assert_covers(jc.value_at_risk(book, 1 - TAILS[300], method=method), 300, rtol=0.005)
    shares = jc.var_contributions(book, loss=300, method=method)
    assert_covers(shares, 200 * np.array(KNOWN["contributions"]["normal"]), rtol=0.02)

    def shortfall(h):
        moved = book.replace(pd=book.pd * (1 + h), loadings=book.loadings * (1 - h / 4))
        return jc.expected_shortfall(moved, 0.999, method=method).value

    slope = (shortfall(0.05) - shortfall(-0.05)) / 0.1
    assert_close(jax.grad(shortfall)(0.0), slope, rtol=0.05)


@pytest.mark.parametrize("integrator", [CUBATURE, SAMPLED])
def test_unrelated_causes_of_loss_are_all_found(integrator):
    book = five_factors().replace(loadings=0.7 * np.eye(5))
    # The sum of five independent pools, each from its own exact law.
    pool = enumerate_law(jc.Portfolio(ead=1.0, pd=0.0033, rho=0.49, count=200)).mass
    mass = np.fft.irfft(np.fft.rfft(pool, 1024) ** 5)
    found = jc.tail_probability(book, 120.5, method=jc.Normal(integrator))
    # The normal law itself is 2% high here.
    assert abs(found.value / mass[121:].sum() - 1) < 0.02 + 3 * found.error / found.value < 0.07


@pytest.mark.slow
def test_adaptive_monte_carlo_is_unbiased_honest_and_beats_a_million_plain_draws():
    runs = [tail(300, SAMPLED, seed) for seed in range(30)]
    misses = np.array([run.value for run in runs]) - TAILS[300]
    assert abs(misses.mean()) < 4 * misses.std() / 30**0.5
    assert sum(low < TAILS[300] < high for low, high in (run.interval() for run in runs)) >= 25
    assert 0.6 < misses.std() / np.mean([run.error for run in runs]) < 1.5
    assert misses.std() < np.sqrt(0.9 * TAILS[300] / 1e6)


def test_stopping_on_a_tolerance_and_on_a_budget():
    def mesh(rtol):
        return jc.adapted_mesh(five_factors(), 300, method=jc.Normal(jc.GenzMalik(1e5, rtol=rtol)))

    early = mesh(0.03)
    assert early.evaluations < 50_000 and early.estimate.error < 0.03 * early.estimate.value
    with pytest.warns(jc.AccuracyWarning, match="raise max_evaluations"):
        assert 99_000 < mesh(1e-5).evaluations <= 100_000


@pytest.mark.slow
def test_the_papers_own_algorithm_with_its_window():
    rule = jc.GenzMalik(1e5, rtol=1e-4, window=30, batch=1, transform=False, bound=5)
    book = pools().replace(count=10 * pools().count)
    mesh = jc.adapted_mesh(book, 110, method=jc.Normal(rule))
    assert 30 < len(mesh) < 1000 and np.array_equal(mesh.frame, np.eye(2))
    assert np.prod(mesh.high - mesh.low, axis=1).sum() == 100
    assert mesh.values.sum() == pytest.approx(float(mesh.estimate.value), rel=1e-9)
    truth = jc.tail_probability(book, 110, method=jc.Normal()).value
    assert_covers(mesh.estimate, float(truth), rtol=0.01)
    drawn = mesh.plot()
    assert len(drawn.collections[0].get_paths()) == len(mesh)


@pytest.mark.slow
@pytest.mark.parametrize("df", [None, 4.0])
@settings(max_examples=6)
@given(st.integers(0, 2**32), st.sampled_from([0.6, 0.99, 0.9999]))
@pytest.mark.filterwarnings("ignore::jaxcredit.AccuracyWarning")
def test_the_bounds_enclose_the_exact_value(df, seed, level):
    random = np.random.default_rng(seed)
    book = jc.Portfolio(
        ead=random.integers(1, 9, 5),
        pd=random.choice([0, 1e-4, 0.01, 0.05, 0.3, 0.7, 1], 5),
        loadings=random.uniform(-0.6, 0.6, (5, 2 if df is None else 1)),
        count=[1, 1, 1, 4, 8],
    )
    law, model = enumerate_law(book, df), jc.Gaussian() if df is None else jc.StudentT(df)
    loss = law.var(level) - 1
    for bound in (8, 2):
        method = jc.Exact(jc.GenzMalik(8000, bound=bound), points=1024)
        mesh = jc.adapted_mesh(book, loss, model=model, method=method)
        assert mesh.lower <= law.tail(loss) * (1 + 1e-9) and law.tail(loss) <= mesh.upper + 1e-12
        assert mesh.lower <= mesh.estimate.value <= mesh.upper
        assert abs(mesh.estimate.value - law.tail(loss)) <= 5 * mesh.estimate.error + 1e-9
        assert np.isfinite(mesh.estimate.error)
        assert bound == 2 or mesh.upper - mesh.lower < 0.5


@pytest.mark.parametrize(
    "method",
    [jc.LargePool(jc.GenzMalik(2000)), jc.Saddlepoint(jc.AdaptiveMonteCarlo(20_000))],
    ids=["large pool", "saddlepoint"],
)
@pytest.mark.slow
def test_the_other_laws(method):
    book = pools().replace(count=10**4 * pools().count)
    truth = jc.expected_shortfall(book, 0.99, method=jc.Normal()).value
    assert_covers(
        jc.expected_shortfall(book, 0.99, method=method), float(truth), rtol=0.002, floor=1e-4
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jc.GenzMalik(10), "max_evaluations is 10"),
        (lambda: jc.GenzMalik(batch=0), "batch is 0"),
        (lambda: jc.AdaptiveMonteCarlo(samples=7), "even number"),
        (lambda: jc.adapted_mesh(pools(), 5, method=jc.Auto()), r"Normal\(GenzMalik\(\)\)"),
        (lambda: jc.adapted_mesh(pools(), [5, 6], method=jc.Normal(CUBATURE)), "single number"),
        (
            lambda: jc.value_at_risk(jc.read_example("bank"), 0.9, method=jc.Normal(CUBATURE)),
            "need 20: use AdaptiveMonteCarlo",
        ),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
