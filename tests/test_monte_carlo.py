import jax
import numpy as np
import pytest

import jaxcredit as jc
from tests.books import assert_covers, lumpy
from tests.truth import enumerate_law

METHOD = jc.MonteCarlo(samples=200_000)


@pytest.mark.parametrize("changes", [{}, {"ead": np.arange(1.0, 9), "lgd": 0.1}])
def test_every_measure_matches_enumeration(changes):
    book = lumpy(**changes)
    law = enumerate_law(book)
    atom = law.var(0.95)
    assert_covers(jc.value_at_risk(book, 0.95, method=METHOD), atom, rtol=0.05)
    assert_covers(jc.expected_shortfall(book, 0.95, method=METHOD), law.es(0.95), rtol=0.01)
    assert_covers(
        jc.es_contributions(book, 0.95, method=METHOD), law.es_contributions(0.95), rtol=0.01
    )
    assert_covers(jc.std_contributions(book, method=METHOD), law.std_contributions(), rtol=0.01)
    assert_covers(jc.var_contributions(book, loss=atom, method=METHOD), law.contributions_at(atom))
    for inclusive in (False, True):
        settings = {"inclusive": inclusive, "method": METHOD}
        shares = law.tail_contributions(atom, inclusive)
        assert_covers(
            jc.tail_probability(book, atom, **settings), law.tail(atom, inclusive), rtol=0.02
        )
        assert_covers(jc.tail_mean(book, atom, **settings), shares.sum(), rtol=0.01)
        assert_covers(jc.es_contributions(book, loss=atom, **settings), shares, rtol=0.01)


def test_errors_match_the_spread_between_keys():
    book, method = lumpy(), jc.MonteCarlo(20_000)
    # Contributions jump as the quantile hops between atoms, which a linear error only roughly sees.
    for measure, factor in ((jc.expected_shortfall, 1.4), (jc.es_contributions, 2)):
        runs = [measure(book, 0.99, method=method, key=jax.random.key(k)) for k in range(40)]
        spread = np.std([run.value for run in runs], axis=0, ddof=1)
        quotient = np.mean([run.error for run in runs], axis=0) / spread
        assert np.all((quotient > 1 / factor) & (quotient < factor)), quotient


def test_exactly_the_requested_scenarios_are_used():
    found = jc.tail_probability(lumpy(), 1.0, method=jc.MonteCarlo(1237))
    assert found.method == "MonteCarlo: 1,237 scenarios"
    assert float(found.value * 1237) == pytest.approx(round(float(found.value * 1237)), abs=1e-9)


def test_the_quantile_is_the_order_statistic():
    book, method = lumpy(), jc.MonteCarlo(10_000)
    for level in (0.9, 0.99, 0.997):
        var = jc.value_at_risk(book, level, method=method).value
        above, reached = (
            jc.tail_probability(book, var, inclusive=inclusive, method=method).value
            for inclusive in (False, True)
        )
        assert round(float(above) * 1e4) <= round((1 - level) * 1e4) < round(float(reached) * 1e4)


def test_a_thin_tail_warns():
    with pytest.warns(jc.AccuracyWarning, match="too few scenarios"):
        assert not jc.expected_shortfall(lumpy(), 0.9999, method=jc.MonteCarlo(10_000)).ok
    with pytest.warns(jc.AccuracyWarning, match="too few scenarios"):
        unseen = jc.tail_probability(lumpy(), 60.0, method=jc.MonteCarlo(1000))
    assert (unseen.value, unseen.error) == (0, 0.001)


def test_grad_outside_jit_and_vmap():
    book, scales = lumpy(), np.array([1.0, 2.0])

    @jax.jit
    def shortfall(ead, scale):
        return jc.expected_shortfall(
            book.replace(ead=ead, pd=scale * book.pd), 0.99, method=METHOD
        ).value

    slope = jax.grad(lambda ead: jax.vmap(shortfall, (None, 0))(ead, scales).sum())(book.ead)
    shares = [jc.es_contributions(lumpy(pd=s * book.pd), 0.99, method=METHOD).value for s in scales]
    np.testing.assert_allclose(book.ead * slope, sum(shares), rtol=1e-9)


def test_euler_under_jit():
    book = lumpy()

    def var(ead):
        return jc.value_at_risk(book.replace(ead=ead), 0.99, method=METHOD).value

    value, slope = jax.jit(jax.value_and_grad(var))(book.ead)
    shares = jc.var_contributions(book, 0.99, method=METHOD).value
    np.testing.assert_allclose(book.ead * slope, shares, rtol=1e-9)
    np.testing.assert_allclose(shares.sum(), value, rtol=1e-12)
