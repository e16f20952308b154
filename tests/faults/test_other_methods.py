"""Figures of the samplers, the saddlepoint and the optimiser whose errors are easy to get wrong."""

import jax
import numpy as np
import pytest

import jaxcredit as jc
from experiments.cases import load
from tests.books import EAD, PD, assert_covers, lumpy
from tests.methods.laws.outcome_truth import by_fft, pooled_book
from tests.truth import enumerate_law

slow = pytest.mark.slow


def test_a_rare_large_name_that_never_defaulted_is_in_the_error():
    book = lumpy(ead=np.append(1e6, EAD[1:]), pd=np.append(1e-7, PD[1:]))
    law, method = enumerate_law(book), jc.MonteCarlo(100_000)
    found = jc.expected_shortfall(book, 0.99, method=method)
    # The name adds 4.5 to the ES, and the scatter alone is about 0.2.
    assert found.ok and found.value < law.es(0.99) - 4
    assert found.error == pytest.approx(law.es(0.99) - float(found.value), rel=0.2)
    assert_covers(jc.es_contributions(book, 0.99, method=method), law.es_contributions(0.99))
    assert_covers(jc.standard_deviation(book, method=method), law.std_contributions().sum())
    # It moves no tail probability, and must not blur one.
    assert_covers(jc.tail_probability(book, 5.0, method=method), law.tail(5.0), rtol=0.02)


@slow
@pytest.mark.parametrize(
    "method", [jc.MonteCarlo(), jc.TwoStep(20_000), jc.GeometricShortcut(2000)]
)
def test_every_sampler_s_error_covers_a_rare_large_name(method):
    book = jc.Portfolio(ead=[1e4, 1], pd=[1e-6, 0.02], rho=0.2, count=[1, 100])
    truth = enumerate_law(book).es(0.99)
    for key in map(jax.random.key, range(20)):
        found = jc.expected_shortfall(book, 0.99, method=method, key=key)
        assert abs(found.value - truth) < 3 * found.error


@slow
def test_no_few_draws_make_the_variance_where_two_unrelated_sectors_can_fall_together():
    case, method = load("islands"), jc.GeometricShortcut(2000)
    keys = map(jax.random.key, range(40))
    found = [jc.value_at_risk(case.book, 0.999, method=method, key=key) for key in keys]
    values, errors = np.array([(x.value, x.error) for x in found]).T
    assert np.mean(np.abs(values - case.levels[0.999]["var"][0]) < 1.96 * errors) >= 0.9
    # If rare draws with large weights make the variance, the errors scatter by a third.
    assert errors.std() < 0.2 * errors.mean()


@slow
def test_an_atom_of_migrations_beside_the_saddlepoint_s_var_is_in_its_error():
    book, uniform = pooled_book("bonds", 3).replace(lgd=0.5), jc.Gaussian(lgd=jc.BetaLGD(2.0, 0.0))
    truth = by_fft(book, 1 / 128, list((np.arange(64) + 0.5) / 64)).var(0.99)
    method = jc.Saddlepoint(jc.GaussLegendre(nodes=64, bound=6.5))
    found = jc.value_at_risk(book, 0.99, model=uniform, method=method)
    assert found.ok and 0.015 * truth < found.value - truth < 2 * found.error < 0.05 * truth


@slow
def test_the_saddlepoint_s_bias_in_a_large_name_s_contribution_is_in_its_error():
    book = jc.Portfolio(ead=[100.0, 1.0], pd=0.005, rho=0.2, count=[1, 10_000])
    truth = by_fft(book).contributions_at(922.0)
    assert truth[0] == pytest.approx(12.608, abs=1e-3)
    found = jc.var_contributions(book, loss=922.0, method=jc.Saddlepoint())
    assert found.ok
    np.testing.assert_allclose(found.error, np.abs(found.value - truth), rtol=0.25)
    # Where the contribution is right, the check adds nothing.
    second = jc.Saddlepoint(contributions="second-saddlepoint")
    found = jc.var_contributions(book, loss=922.0, method=second)
    assert found.value[0] == pytest.approx(truth[0], rel=0.01)
    assert found.error[0] < 0.05 * truth[0]
