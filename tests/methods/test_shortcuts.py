"""`Auto`'s ways to do less work, each against exact laws."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcredit as jc
from experiments import sector_law
from experiments.cases import OUTCOMES, outcome_book
from jaxcredit.io.examples.synthetic import sector_book
from jaxcredit.methods.auto import pilot
from tests.books import LOOP, assert_close, assert_covers, lumpy


def test_one_solve_gives_the_figures_of_four_calls(monkeypatch):
    book, levels, searches = lumpy(), [0.99, 0.991], []
    calls = jc.value_at_risk, jc.expected_shortfall, jc.var_contributions, jc.es_contributions
    alone = [call(book, levels[1], method=LOOP) for call in calls]
    jc.risk_measures(book, levels, contributions=True, method=LOOP)
    start = pilot._quick_start
    monkeypatch.setattr(pilot, "_quick_start", lambda *x: searches.append(1) or start(*x))
    found = jc.risk_measures(book, levels, contributions=True, method=LOOP)
    assert len(searches) == 1
    for together, own in zip(found, alone, strict=True):
        assert_close(together.value[1], own.value, rtol=1e-12)
        assert_close(together.error[1], own.error, rtol=1e-9)
    assert_close(found.es_contributions.total.error[1], alone[3].total.error, rtol=1e-9)


def test_the_convolution_has_the_stored_figures():
    law = sector_law.loss_law(outcome_book("tight_islands"))
    for level, known in OUTCOMES["tight_islands"]["levels"].items():
        found = sector_law.var_and_es(law, float(level))
        assert_close([found["var"], found["es"]], [known["var"], known["es"]], rtol=2e-6)


@pytest.mark.slow
def test_a_curve_that_shares_its_draws_is_the_exact_one():
    book = outcome_book("long")
    tails = 1 - np.cumsum(sector_law.loss_law(book))
    curve = jc.loss_distribution(book)
    truth = tails[np.asarray(curve.loss).astype(int)]
    assert curve.ok and np.all(np.abs(curve.value - truth) <= 5 * curve.error + 1e-6 * truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "jitter"), [("giant", 1e-5), ("one_hot_sector", 0), ("one_hot_sector", 1e-5)]
)
def test_awkward_books_on_and_off_their_lattice(name, jitter):
    book = outcome_book(name)
    book = book.replace(ead=book.ead * (1 + jitter * np.sin(np.arange(240))))
    for level, known in OUTCOMES[name]["levels"].items():
        # At 99.9%, one_hot_sector's tail is too near a step for the default rtol to say which side.
        found = jc.risk_measures(book, float(level), contributions=True, method=jc.Auto(0.004))
        assert_covers(found.es, known["es"], rtol=0.004, floor=2e-5)
        assert abs(found.var.value - known["var"]) <= max(1.01, 0.005 * known["var"])
        own = found.es_contributions.by("sector")["s0"]
        assert abs(own.value - known["es_of_s0"]) <= 5 * own.error + 1e-4 * known["es"]


@pytest.mark.slow
def test_no_loss_at_all_in_a_long_book_has_its_closed_form():
    book = sector_book(5000, 1).replace(sector=None, correlation=None)
    z = np.linspace(-8, 8, 801)

    def exact(scale):
        pd, rho = scale * np.asarray(book.pd) / 200, np.asarray(book.rho)
        spared = stats.norm.logsf(stats.norm.ppf(pd), np.outer(z, rho**0.5), (1 - rho) ** 0.5)
        return 1 - np.exp(spared.sum(axis=1)) @ stats.norm.pdf(z) * (z[1] - z[0])

    def any_loss(scale):
        found = jc.tail_probability(book.replace(pd=scale * book.pd / 200), 0.0)
        return found.value, found

    slope, found = jax.grad(any_loss, has_aux=True)(1.0)
    assert_covers(found, exact(1.0), rtol=0.002, floor=1e-5)
    assert_close(slope, (exact(1.001) - exact(0.999)) / 0.002, rtol=0.005)


@pytest.mark.slow
def test_a_sample_of_rows_and_a_steep_row_agree_with_the_table():
    book = sector_book(12_000, 4)
    book = book.replace(rho=np.where(np.arange(len(book)) % 1000, book.rho, 0.9))
    loadings = np.sqrt(book.rho)[:, None] * np.eye(4)[book.sector]
    table = jc.expected_shortfall(book, 0.999)
    sampled = jc.expected_shortfall(book.replace(rho=None, loadings=loadings), 0.999)
    assert "tabulated" in table.method and "in full detail" in sampled.method
    error = np.hypot(table.error, sampled.error)
    assert abs(table.value - sampled.value) <= 4 * error < 0.002 * table.value
