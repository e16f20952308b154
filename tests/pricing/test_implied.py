import numpy as np
import pytest
from scipy import special, stats

import jaxcredit as jc

SLOW = pytest.mark.slow
BOOK = jc.Portfolio(ead=1.0, pd=0.02, lgd=0.6, rho=0.5, count=100)
TIMES, POINTS = np.array([1.0, 2.5]), np.array([0.0, 3, 6, 12])


def legs(attach, detach, rho):
    """The protection and a unit premium at a rate of 5%, by quadrature on the binomial law."""
    y, k = np.linspace(-8, 8, 801), np.arange(101)
    p = special.ndtr((special.ndtri(1 - 0.98**TIMES)[:, None] - rho**0.5 * y) / (1 - rho) ** 0.5)
    mass = stats.binom.pmf(k[:, None, None], 100, np.maximum(p, 1e-99)) @ stats.norm.pdf(y) * 0.02
    lost = np.append(0, np.clip(0.6 * k - attach, 0, detach - attach) @ mass)
    left = detach - attach - (lost[1:] + lost[:-1]) / 2
    discount = np.exp(-0.05 * np.array([[0.5, 1.75], TIMES]))
    return np.array([discount[0] @ np.diff(lost), discount[1] * [1, 1.5] @ left])


def spread(attach, detach, rho):
    return np.divide(*legs(attach, detach, rho))


def implied(attach, detach, quote, **settings):
    return jc.implied_correlation(BOOK, attach, detach, quote, TIMES, rate=0.05, **settings)


@SLOW
def test_base_correlations_give_back_their_quotes():
    skew, running = [0.15, 0.3, 0.45], np.array([0.05, 0.01, 0.01])
    bases = [legs(0, detach, rho) for detach, rho in zip(POINTS[1:], skew, strict=True)]
    protection, premium = np.diff(bases, axis=0, prepend=0).T
    upfront = (protection - running * premium) / np.diff(POINTS)
    found = implied(POINTS[:-1], POINTS[1:], running, upfront=upfront, base=True)
    assert found.roots.tolist() == [1, 1, 1] and np.isnan(found.second).all()
    assert np.all(np.abs(found.value - skew) <= 3 * found.error) and np.all(found.error < 1e-4)


@SLOW
@pytest.mark.parametrize(("attach", "detach", "rho"), [(0, 3, 0.3), (0, 3, 0.0), (20, 60, 0.9)])
def test_a_compound_correlation_gives_back_its_quote(attach, detach, rho):
    found = implied(attach, detach, spread(attach, detach, rho))
    assert found.roots == 1 and found.value == pytest.approx(rho, abs=1e-5)


@SLOW
def test_a_mezzanine_quote_has_two_roots_or_none():
    top = max(spread(6, 9, rho) for rho in np.linspace(0.2, 0.6, 21))
    # The second quote's roots lie so close together that no first guess falls between them.
    for quote in (0.8 * top, 0.9995 * top):
        with pytest.warns(jc.AccuracyWarning, match="has 2 implied correlations"):
            found = implied(6, 9, quote)
        assert found.roots == 2 and found.value < found.second
        for rho in (found.value, found.second):
            assert spread(6, 9, rho) == pytest.approx(quote, rel=1e-5)
    with pytest.warns(jc.AccuracyWarning, match="no implied correlation.*too high"):
        found = implied(6, 9, 1.01 * top)
    assert found.roots == 0 and np.isnan(found.value)


@SLOW
def test_tranches_that_have_no_correlation():
    with pytest.warns(jc.AccuracyWarning, match="does not depend on rho"):
        assert implied(0, 100, spread(0, 100, 0.3)).roots == 0
    with pytest.warns(jc.AccuracyWarning) as warnings:
        assert implied([0, 3], [3, 6], [1e-4, 0.01], base=True).roots.tolist() == [0, 0]
    assert "too low" in str(warnings[0].message) and "the one below" in str(warnings[1].message)


@pytest.mark.parametrize(
    ("arguments", "settings", "words"),
    [
        ((0, 3, 500), {}, "500 bp is 0.05"),
        ((0, 3, 0.05), {"upfront": 30}, "30% is 0.3"),
        (([0, 3], [3, 6], 0.05), {}, "a spread for each"),
        (([0, 4], [3, 6], [0.05, 0.01]), {"base": True}, "where the one before detaches"),
        ((3, 6, 0.01), {"base": True}, "from 0 upward"),
    ],
)
def test_bad_input(arguments, settings, words):
    with pytest.raises(ValueError, match=words):
        implied(*arguments, **settings)


def test_a_book_on_several_factors_is_refused():
    with pytest.raises(ValueError, match="one rho on one factor"):
        jc.implied_correlation(BOOK.replace(rho=None, loadings=[[0.3, 0.2]]), 0, 3, 0.1, TIMES)
