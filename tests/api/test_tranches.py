import jax
import numpy as np
import pytest

import jaxcredit as jc
from tests.books import assert_covers, lumpy
from tests.truth import enumerate_law

INDEX = {"ead": 1.0, "pd": -np.expm1(-0.01), "lgd": 0.6, "count": 100}
POINTS, TIMES = np.array([0.0, 3, 6, 10, 100]), np.arange(1, 21) / 4


@pytest.mark.parametrize(
    ("rho", "published"), [(0.1, [2279, 450, 89, 1]), (0.3, [1487, 472, 203, 7])]
)
def test_the_spreads_of_hull_and_white_2004_table_7(rho, published):
    book = jc.Portfolio(**INDEX, rho=rho)
    found = jc.tranche_spread(book, POINTS[:-1], POINTS[1:], TIMES, rate=0.05, method=jc.Exact())
    assert found.ok
    assert (1e4 * found.value).tolist() == pytest.approx(published, rel=0.04, abs=1)


@pytest.mark.slow
def test_the_whole_book_pays_the_spread_of_its_own_default_swap():
    def spread(hazard):
        book = jc.Portfolio(ead=1.0, pd=-jax.numpy.expm1(-hazard), rho=0.3, count=100)
        return jc.tranche_spread(book, 0, 100, TIMES, method=jc.Exact()).value

    # Without recovery or discounting, that is the hazard rate but for the trapezoid rule.
    assert spread(0.02) == pytest.approx(8 * np.tanh(0.02 / 8), rel=1e-9)
    assert jax.grad(spread)(0.02) == pytest.approx(np.cosh(0.02 / 8) ** -2, rel=1e-7)


@pytest.mark.parametrize("method", [jc.Exact(), jc.MonteCarlo(), jc.Auto()])
def test_tranche_losses(method):
    law, points = enumerate_law(lumpy()), np.array([0.0, 2, 5, 12, 1000])
    truth = -np.diff([law.stop_loss(x) for x in points])
    found = jc.tranche_loss(lumpy(), points[:-1], points[1:], method=method)
    assert_covers(found, truth, rtol=0.01)


@pytest.mark.parametrize(
    ("arguments", "settings", "words"),
    [
        ((5, 3, TIMES), {}, "detach - attach is -2"),
        ((-1, 3, TIMES), {}, "attach is -1"),
        ((0, 3, [2, 1]), {}, "give rising dates"),
        ((0, 3, TIMES), {"rate": 5}, "5% is 0.05"),
        ((0, 3, [1, 2]), {"pds": [[0.2], [0.1]]}, "never fall"),
        ((0, 3, [1, 2]), {"pds": [0.1, 0.2]}, "dates by rows"),
    ],
)
def test_bad_input(arguments, settings, words):
    with pytest.raises(ValueError, match=words):
        jc.tranche_spread(jc.Portfolio(**INDEX, rho=0.3), *arguments, **settings)
