"""Economic capital and its contributions."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcredit as jc
from tests.books import EAD, LGD, PD, RHO, assert_covers, lumpy
from tests.truth import enumerate_law

MEANS, LEVELS = EAD * PD * LGD, [0.95, 0.99]


def test_the_capital_and_its_contributions_are_those_of_the_enumerated_law():
    law = enumerate_law(lumpy())
    var, es = (np.array([f(x) for x in LEVELS]) - MEANS.sum() for f in (law.var, law.es))
    np.testing.assert_allclose(jc.economic_capital(lumpy(), LEVELS).value, var, rtol=0.005)
    found = jc.economic_capital(lumpy(), LEVELS, measure=jc.expected_shortfall)
    assert_covers(found, es, rtol=0.003)
    np.testing.assert_array_equal(found.error, jc.expected_shortfall(lumpy(), LEVELS).error)
    shares = jc.economic_capital(lumpy(), LEVELS, measure=jc.es_contributions)
    assert_covers(shares, np.array([law.es_contributions(x) - MEANS for x in LEVELS]), rtol=0.01)
    np.testing.assert_allclose(shares.total.value, found.value)


@pytest.mark.slow
@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_the_contributions_add_up_and_are_exposure_times_gradient(seed):
    ead = EAD * np.random.default_rng(seed).lognormal(size=8)

    def capital(ead, measure=jc.expected_shortfall):
        return jc.economic_capital(lumpy(ead=ead), 0.99, measure=measure).value

    value, slopes = jax.value_and_grad(capital)(ead)
    shares = capital(ead, jc.es_contributions)
    assert shares.sum() == pytest.approx(float(value))
    np.testing.assert_allclose(shares, ead * slopes, atol=1e-9 * value)


def test_loans_to_one_borrower_share_its_capital_by_their_losses():
    rows = [*range(8), 0]
    ead, lgd = np.append(EAD, EAD[0] * LGD[0] / 4), np.append(LGD, 1.0)
    ead[0] *= 0.75
    book = jc.Portfolio(ead=ead, pd=PD[rows], lgd=lgd, rho=RHO[rows], obligor=rows)
    truth = enumerate_law(lumpy()).es_contributions(0.99) - MEANS
    found = jc.economic_capital(book, 0.99, measure=jc.es_contributions)
    assert_covers(found, truth[rows] * [0.75, *[1] * 7, 0.25], rtol=0.01)
    assert_covers(found.by("obligor")["0"], truth[0])


@pytest.mark.slow
@pytest.mark.parametrize("model", [jc.Gaussian(lgd=jc.BetaLGD(3.0, -0.6)), jc.CreditRiskPlus(0.5)])
def test_each_row_gives_up_its_own_mean_under_any_model(model):
    plus = isinstance(model, jc.CreditRiskPlus)
    book = lumpy(rho=None, loadings=RHO) if plus else lumpy()
    chosen = {"model": model, "method": jc.MonteCarlo(50_000)}
    capital = jc.economic_capital(book, 0.99, measure=jc.var_contributions, **chosen)
    taken = jc.var_contributions(book, 0.99, **chosen).value - capital.value
    alone = [jc.expected_loss(book.replace(ead=x), model=model).value for x in np.diag(EAD)]
    np.testing.assert_allclose(taken, alone, rtol=1e-9)
    # An LGD that rises with defaults raises the mean.
    assert np.all(taken > 1.02 * MEANS) == (getattr(model, "lgd", None) is not None)


@pytest.mark.slow
def test_under_jit():
    def both(ead):
        settings = {"measure": jc.es_contributions, "method": jc.MonteCarlo(50_000)}
        return jc.economic_capital(lumpy(ead=ead), 0.99, **settings)

    truth = enumerate_law(lumpy()).es_contributions(0.99) - MEANS
    assert_covers(jax.jit(both)(EAD), truth, rtol=0.05)


def test_a_var_of_zero_leaves_a_negative_capital():
    found = jc.economic_capital(lumpy(), 0.5)
    assert found.ok and found.value == pytest.approx(-MEANS.sum())


@pytest.mark.slow
def test_a_capital_that_its_error_hides_is_flagged():
    # The median of so many independent loans is their mean.
    book, method = lumpy(rho=0.0, count=10_000), jc.MonteCarlo(50_000)
    with pytest.warns(jc.AccuracyWarning, match="small difference"):
        found = jc.economic_capital(book, [0.5015, 0.99], method=method)
    assert found.status.tolist() == [jc.Status.CANCELLATION, jc.Status.OK]


def test_the_measure_s_own_warning_comes_once():
    with pytest.warns(jc.AccuracyWarning, match="too few") as seen:
        jc.economic_capital(lumpy(), 0.99999, method=jc.MonteCarlo(50_000))
    assert [warning.filename for warning in seen] == [__file__]


@pytest.mark.parametrize("measure", ["es", jc.tail_probability])
def test_another_measure_is_refused(measure):
    with pytest.raises(ValueError, match="give the function value_at_risk"):
        jc.economic_capital(lumpy(), 0.99, measure=measure)
