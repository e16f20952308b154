"""Several loans to one borrower."""

import jax
import numpy as np
import pytest

import jaxcredit as jc
from tests.books import EAD, LGD, PD, RHO, assert_covers, lumpy
from tests.truth import enumerate_law

# The third and the first of the eight names have further loans, whose LGDs differ.
OWNER = np.array([0, 1, 2, 3, 4, 5, 6, 7, 2, 0, 2])
PART = np.array([0.3, 1, 0.5, 1, 1, 1, 1, 1, 0.5, 0.7, 0])
LOAN_LGD = np.concatenate([LGD, [0.9, 0.2, 0.6]])


def split(**changes):
    numbers = {"ead": (EAD * LGD)[OWNER] * PART / LOAN_LGD, "pd": PD[OWNER], "rho": RHO[OWNER]}
    names = np.array(["a", "", "c", "", "e", "f", "g", "h"])[OWNER]
    return jc.Portfolio(**numbers | changes, lgd=LOAN_LGD, obligor=names)


def test_they_default_together_and_each_has_its_contribution():
    truth = enumerate_law(lumpy()).es_contributions(0.99)
    shares = jc.es_contributions(split(), 0.99)
    assert_covers(shares, truth[OWNER] * PART, rtol=0.01)
    whole = jc.es_contributions(lumpy(), 0.99)
    assert shares.by("obligor")["c"].error == pytest.approx(float(whole.error[2]), rel=1e-5)
    assert shares.total.error == pytest.approx(float(whole.total.error), rel=1e-5)

    slopes = jax.grad(lambda w: jc.expected_shortfall(split(ead=w), 0.99).value)(split().ead)
    np.testing.assert_allclose(split().ead * slopes, shares.value, rtol=1e-7)
    assert slopes[10] / 0.6 == pytest.approx(float(slopes[8] / 0.9))


def test_what_they_share_has_one_derivative_between_them():
    slopes = jax.grad(lambda book: jc.expected_loss(book).value)(split())
    np.testing.assert_allclose(np.bincount(OWNER, slopes.pd), EAD * LGD)


def test_a_random_lgd_has_their_mean():
    model = jc.Gaussian(lgd=jc.BetaLGD(3.0, -0.4))
    book = jc.Portfolio(ead=[1.0, 3.0], lgd=[0.8, 0.4], pd=0.02, rho=0.3, obligor="a")
    merged = jc.Portfolio(ead=4.0, lgd=0.5, pd=0.02, rho=0.3)
    found, truth = (float(jc.expected_loss(x, model=model).value) for x in (book, merged))
    assert found == pytest.approx(truth) and found > 0.04
    assert book.replace(pd=0.1).obligor == ("a", "a")
    assert jc.herfindahl_index(book) == pytest.approx(1)


@pytest.mark.parametrize("name", ["pd", "rho", "count"])
def test_they_must_agree(name):
    with pytest.raises(ValueError, match=rf"{name} differs between row 1 .* and row 10"):
        split(**{name: np.where(np.arange(11) == 9, 0, 1)})


def test_traced_numbers_that_disagree_are_a_status():
    status = jax.jit(lambda pd: jc.expected_loss(split(pd=pd)).status)
    assert (status(PD[OWNER]), status(np.linspace(0, 1, 11))) == (0, jc.Status.INVALID_INPUT)
