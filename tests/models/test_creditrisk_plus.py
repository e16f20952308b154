"""CreditRisk+ against enumeration, closed forms and published figures."""

import csv
import itertools

import jax
import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxcredit as jc
from jaxcredit.models.gamma_mixture import cap_excess
from tests.books import LOOP, assert_covers, published
from tests.truth import Law

VARIANCES = np.array([0.6, 1.7, 0.0])
MODEL = jc.CreditRiskPlus(VARIANCES)


def padded(ead, pd, shares, rows=10):
    """In the shape of Li's portfolio, so that programs are shared."""
    extra = rows - len(ead)
    shares = np.pad(shares, ((0, extra), (0, 3 - np.shape(shares)[1])))
    return jc.Portfolio(ead=np.pad(ead, (0, extra)), pd=np.pad(pd, (0, extra)), loadings=shares)


def three_rows(ead=(2.0, 7.0, 3.0), pd=(1.4, 0.03, 0.2)):
    return padded(ead, pd, [[0.5, 0.0, 0.2], [0.1, 0.9, 0.0], [0.3, 0.2, 0.1]])


def enumerate_mixture(book, variances, most=(60, 14, 26)):
    """Every combination of Poisson counts, under Gauss-Laguerre rules for the two gammas."""
    rules = [special.roots_genlaguerre(70, 1 / v - 1) for v in variances[:2]]
    z = np.array(
        list(itertools.product(*(x * v for (x, _), v in zip(rules, variances, strict=False))))
    )
    weights = np.outer(*(w / w.sum() for _, w in rules)).ravel()
    rates = np.asarray(book.pd)[:3] * (1 + (z - 1) @ np.asarray(book.loadings)[:3, :2].T)
    a, b, c = (stats.poisson.pmf(np.arange(n), rates[:, i, None]) for i, n in enumerate(most))
    mass = ((weights[:, None] * a).T @ (b[:, :, None] * c[:, None]).reshape(len(z), -1)).ravel()
    by_row = np.indices(most).reshape(3, -1).T * np.asarray(book.ead)[:3]
    order = np.argsort(by_row.sum(1), kind="stable")
    return Law(by_row.sum(1)[order], mass[order], np.pad(by_row[order], ((0, 0), (0, 7))))


def test_the_exact_law_and_its_contributions():
    book = three_rows()
    law, settings = enumerate_mixture(book, VARIANCES), {"model": MODEL}
    var = law.var(0.999)
    for found, exact in [
        (jc.value_at_risk(book, 0.999, **settings), var),
        (jc.es_contributions(book, 0.999, **settings), law.es_contributions(0.999)),
        (jc.var_contributions(book, 0.999, **settings), law.contributions_at(var)),
        (
            jc.es_contributions(book, loss=9.0, inclusive=True, **settings),
            law.tail_contributions(9, True),
        ),
        (jc.std_contributions(book, **settings), law.std_contributions()),
        (jc.stop_loss(book, 6.4, **settings), law.stop_loss(6.4)),
        (jc.tail_probability(book, 0.0, **settings), law.tail(0)),
    ]:
        np.testing.assert_allclose(found.value, exact, rtol=1e-6)
    assert MODEL.cgf(book, 0.05) == pytest.approx(np.log(law.mass @ np.exp(0.05 * law.loss)))
    assert MODEL.cgf(book, 0.5) == np.inf


def test_losses_off_any_lattice_are_within_their_error():
    book = three_rows(ead=(2.0, 7.0**1.01, np.pi))
    law = enumerate_mixture(book, VARIANCES)
    assert_covers(jc.value_at_risk(book, 0.99, model=MODEL), law.var(0.99), rtol=1e-3)
    assert_covers(
        jc.es_contributions(book, 0.99, model=MODEL),
        law.es_contributions(0.99),
        rtol=1e-3,
        floor=1e-5,
    )


@pytest.mark.parametrize(
    ("rate", "variance"), [(5000.0, 0.0), (3000.0, 0.002), (1e-8, 3.0), (90.0, 1.0)]
)
def test_tails_keep_their_digits_where_a_recursion_underflows(rate, variance):
    book, model = padded([1.0], [rate], [[1.0]]), jc.CreditRiskPlus([variance, 0, 0])
    exact = (
        stats.nbinom(1 / variance, 1 / (1 + variance * rate)) if variance else stats.poisson(rate)
    )
    for loss in np.floor(rate + np.array([0, 3, 30]) * max(exact.std(), 0.4)):
        found = jc.tail_probability(book, loss, model=model)
        assert found.value == pytest.approx(exact.sf(loss), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [(jc.Auto(), 1e-4), pytest.param(jc.Direct(200_000), 0.04, marks=pytest.mark.slow)],
)
def test_derivatives(method, tolerance):
    book = three_rows()

    def value(book, model):
        return jc.expected_shortfall(book, 0.99, model=model, method=method).value

    by_book, by_model = jax.grad(value, (0, 1))(book, MODEL)
    steps = {"pd": 1e-4 * book.pd, "loadings": -1e-4 * book.loadings**2}
    for name, step in steps.items():
        high, low = (
            enumerate_mixture(book.replace(**{name: getattr(book, name) + s * step}), VARIANCES).es(
                0.99
            )
            for s in (1, -1)
        )
        assert np.sum(getattr(by_book, name) * step) == pytest.approx(
            (high - low) / 2, rel=tolerance
        )
    step = np.array([1e-4, 2e-4, 0])
    high, low = (enumerate_mixture(book, VARIANCES + s * step).es(0.99) for s in (1, -1))
    assert by_model.variances @ step == pytest.approx((high - low) / 2, rel=tolerance)


@pytest.mark.slow
def test_a_conditional_law_serves_poisson_pools():
    book = padded([1.0, 1.3247], [90.0, 40.0], [[0.5, 0.1], [0.2, 0.6]])
    found = jc.expected_shortfall(book, 0.99, model=MODEL, method=jc.Saddlepoint())
    assert_covers(found, jc.expected_shortfall(book, 0.99, model=MODEL).value, rtol=0.003)
    law = jc.SaddlepointLaw(lambda t: MODEL.cgf(book, t))
    exact = jc.tail_probability(book, 400.0, model=MODEL).value
    assert law.tail_probability(400.0).value == pytest.approx(float(exact), rel=0.1)


@pytest.mark.parametrize(
    "method", [jc.MonteCarlo(200_000), pytest.param(LOOP, marks=pytest.mark.slow)]
)
def test_bernoulli_defaults_are_capped_and_so_is_their_mean(method):
    book = jc.Portfolio(ead=[1.0, 2.0], pd=[0.5, 0.2], loadings=[0.8, 1.0])
    settings = {"model": jc.CreditRiskPlus(1.5, defaults="bernoulli"), "method": method}

    def mean(f):
        density = stats.gamma(1 / 1.5, scale=1.5).pdf
        parts = itertools.pairwise([0, 2.25, 5, np.inf])
        return sum(
            integrate.quad(lambda z: f(min(0.1 + 0.4 * z, 1), min(0.2 * z, 1)) * density(z), *ends)[
                0
            ]
            for ends in parts
        )

    assert jc.expected_loss(book, **settings).value == pytest.approx(mean(lambda p, q: p + 2 * q))
    assert_covers(jc.tail_probability(book, 2.0, **settings), mean(lambda p, q: p * q), rtol=0.01)


@pytest.mark.parametrize("variance", [1e-3, 0.25, 4.0, 100.0])
def test_what_the_cap_takes_off_a_pd(variance):
    pds, shape = np.array([0.003, 0.3, 0.97, 1.0]), 1 / mpmath.mpf(variance)
    # Two factors with half the PD and twice the variance each are one gamma.
    found = cap_excess(np.outer(pds, [0, 0.5, 0.5]), np.full(2, 2 * variance))
    for pd, excess in zip(pds, found, strict=True):
        tails = [mpmath.gammainc(shape + k, shape / pd, regularized=True) for k in (1, 0)]
        assert excess == pytest.approx(float(pd * tails[0] - tails[1]), abs=1e-7 * pd)


def test_the_figures_of_gcpm():
    """The R package GCPM 1.2.2 on its own sample file, which is too long to quote."""
    with published("gcpm/portfolio.pois.csv").open() as file:
        rows = list(csv.reader(file, delimiter=";"))[1:]
    numbers = [[cell.replace(",", ".") for cell in row[4:7] + row[8:]] for row in rows]
    ead, lgd, pd, *shares = np.array(numbers, dtype=float).T
    book = jc.Portfolio(ead=ead, pd=pd, lgd=lgd, loadings=np.transpose(shares), factors="ABC")
    model = jc.CreditRiskPlus({"C": 0.4, "A": 0.2, "B": 0.3})
    assert jc.expected_loss(book, model=model).value == pytest.approx(130_689_330, rel=1e-8)
    var = jc.value_at_risk(book, 0.999, model=model).value
    assert var == pytest.approx(303_350_000, rel=0.005)
    mean = jc.tail_mean(book, var, inclusive=True, model=model).value
    assert mean == pytest.approx(325_274_572, rel=0.005)


@pytest.mark.parametrize(
    ("changes", "settings", "words"),
    [
        ({"loadings": None, "rho": 0.2}, {}, "neither rho nor"),
        ({"loadings": [[0.5, 0.6]]}, {}, "sum of the loadings is 1.1 in row 1"),
        ({"loadings": [[0.5, -0.1]]}, {}, "a loading is -0.1 in row 1"),
        ({}, {"variances": [1, 1, 1]}, "3 entries and the book 2"),
        ({}, {"variances": -1}, "variances is -1"),
        ({}, {"variances": {"x": 1, "y": 1}}, "factors are not named"),
        ({"pd": 3.0}, {"defaults": "bernoulli"}, "pd is 3"),
        ({}, {"defaults": "binomial"}, "give one of 'poisson'"),
    ],
)
def test_bad_input(changes, settings, words):
    with pytest.raises(ValueError, match=words):
        book = jc.Portfolio(**{"ead": 1.0, "pd": 0.1, "loadings": [[0.3, 0.3]]} | changes)
        jc.expected_loss(book, model=jc.CreditRiskPlus(**{"variances": 1.0} | settings))
