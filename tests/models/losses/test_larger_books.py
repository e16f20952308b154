"""Books with shorts, migration, default times or contagion that need tables, windows and pools."""

import jax
import numpy as np
import pytest

import jaxcredit as jc
from experiments import baseline, sector_law
from experiments.cases import OUTCOMES, outcome_book
from experiments.losses.books import SHAPES, large, small
from tests.books import assert_covers

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", SHAPES)
def test_the_stored_books(name):
    book, known = outcome_book(name), OUTCOMES[name]
    level, truth = next(iter(known["levels"].items()))
    found = jc.risk_measures(book, float(level), contributions=True)
    size = max(abs(truth["var"]), known["standard_deviation"])
    assert found.var.value == pytest.approx(truth["var"], abs=max(0.005 * size, 1))
    assert_covers(found.es, truth["es"], rtol=0.002 * max(size / abs(truth["es"]), 1), floor=1e-6)
    assert_covers(found.es_contributions.by("sector")["s0"], truth["es_of_s0"], rtol=0.015)
    assert jc.expected_loss(book).value == pytest.approx(known["expected_loss"], rel=1e-6)


@pytest.mark.parametrize("name", ["hedged", "term", "groups"])
def test_the_convolution_gives_the_stored_figures(name):
    found = sector_law.figures(sector_law.signed_law(outcome_book(name)), 0.999)
    assert found == pytest.approx(OUTCOMES[name]["levels"]["0.999"], rel=1e-5)


def test_a_tail_at_a_loss_near_0_among_large_gains():
    book = small("net_short", np.random.default_rng(0))
    support, law, _ = sector_law.signed_law(book)
    losses = np.array([-300.0, -60.0, -40.0])
    found = jc.tail_probability(book, losses, method=jc.Auto(0.02))
    truth = np.array([law[support > x].sum() for x in losses])
    assert np.all(np.abs(found.value - truth) <= 5 * found.error) and found.ok
    # Right at the atom of no default the tail is thin, and beyond what `Auto` can resolve.
    with pytest.warns(jc.AccuracyWarning, match="above rtol"):
        found = jc.tail_probability(book, 0.0, method=jc.Auto(0.02))
    assert abs(found.value - law[support > 0].sum()) <= 3 * found.error


def test_a_giant_on_either_side_is_not_lost():
    book = small("hedged", np.random.default_rng(1))
    ead, pd = np.array(book.ead), np.array(book.pd)
    ead[:2], pd[:2] = [4000, -3000], [0.002, 0.01]
    book = book.replace(ead=ead, pd=pd)
    truth = sector_law.figures(sector_law.signed_law(book), 0.99)
    assert_covers(jc.expected_shortfall(book, 0.99), truth["es"], rtol=0.002)


def test_a_frozen_method_follows_a_hedged_book_and_has_its_curvature():
    book = outcome_book("hedged")
    frozen, in_s0 = jc.freeze(book, 0.99), book.sector == 0
    moved = book.replace(pd=1.3 * book.pd)
    truth = sector_law.figures(sector_law.signed_law(moved), 0.99)["es"]
    assert_covers(jc.expected_shortfall(moved, 0.99, method=frozen), truth, rtol=0.002)

    def scaled(scale):
        return book.replace(ead=book.ead * (1 + (scale - 1) * in_s0))

    slope = jax.grad(lambda x: jc.expected_shortfall(scaled(x), 0.99, method=frozen).value)
    assert slope(1.0) == pytest.approx(OUTCOMES["hedged"]["levels"]["0.99"]["es_of_s0"], rel=0.02)
    assert jax.grad(slope)(1.0) == pytest.approx(float(slope(1.02) - slope(0.98)) / 0.04, rel=0.03)


@pytest.mark.parametrize("name", ["hedged", "groups"])
def test_the_layout_of_a_gpu(name, monkeypatch):
    monkeypatch.setenv("JAXCREDIT_BLOCKS", "gpu")
    method = jc.Auto(0.01, max_evaluations=4096, memory="600MB")
    found = jc.es_contributions(outcome_book(name), 0.99, method=method)
    truth = OUTCOMES[name]["levels"]["0.99"]
    assert_covers(found.total, truth["es"], rtol=0.01)
    assert_covers(found.by("sector")["s0"], truth["es_of_s0"], rtol=0.03)


def test_a_long_hedged_book_under_the_t_copula_matches_simulation():
    """Its coarse draws take a sample of the rows."""
    book = large("hedged", 7000)[0]
    value, error = baseline.var_and_es(baseline.simulate(book, 6, 30_000, 0), 0.9)["es"]
    found = jc.expected_shortfall(book, 0.9, model=jc.StudentT(6))
    assert found.ok and abs(found.value - value) < 4 * error


def test_a_pool_of_dependants_is_its_rows():
    parts = {"rho": 0.2, "contagion": 0.3}
    pool = jc.Portfolio(ead=[30.0, 1.0], pd=[0.02, 0.01], parent=[-1, 0], count=[1, 500], **parts)
    rows = {"ead": [30.0] + [1.0] * 500, "pd": [0.02] + [0.01] * 500, "parent": [-1] + [0] * 500}
    book = jc.Portfolio(**rows, **parts, sector=[0] * 501, correlation=np.eye(2))
    truth = sector_law.figures(sector_law.signed_law(book), 0.99)["es"]
    assert_covers(jc.expected_shortfall(pool, 0.99), truth, rtol=0.002)
    assert_covers(jc.expected_shortfall(book, 0.99), truth, rtol=0.002)
