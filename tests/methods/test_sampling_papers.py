"""The values of Sak (2010) and Li (2009), against independent references."""

import functools

import jax
import numpy as np
import pytest

import jaxcredit as jc
from experiments.methods.simulation import coverage
from experiments.methods.simulation.cases import KNOWN, copula, li_case, sak_case

SAK = [name for name in KNOWN if name.startswith("sak") and "over_draws" not in name]
LI = [name for name in KNOWN if name.startswith("li") and "over_draws" not in name]


@functools.cache
def widened(book):
    """In the shape of the largest of the three, so that they share their compiled programs."""
    rows, factors = book.loadings.shape
    ead, pd = (np.pad(x, (0, 1200 - rows)) for x in (book.ead, book.pd))
    loadings = np.pad(book.loadings, ((0, 1200 - rows), (0, 21 - factors)))
    return jc.Portfolio(ead=ead, pd=pd, loadings=loadings)


@pytest.mark.slow
@pytest.mark.parametrize("name", SAK)
def test_sak(name):
    book, df, measure, at = sak_case(name)
    key = jax.random.key(SAK.index(name))
    found = measure(widened(book), at, model=copula(df), method=jc.GeometricShortcut(1500), key=key)
    assert found.error < 0.05 * found.value
    for known in (KNOWN[name], KNOWN.get(f"{name}.over_draws", KNOWN[name])):
        assert abs(found.value - known["reference"]) <= 5 * np.hypot(found.error, known["error"])


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in LI if "seed0" not in name])
def test_li_exactly(name):
    book, model, measure, arguments = li_case(name)
    if "ncm" in name:
        # Three equal loadings are one factor.
        book = jc.Portfolio(ead=book.ead, pd=book.pd, rho=0.03)
    settings = {"model": model, "method": jc.Exact()}
    found, known = measure(book, *arguments, **settings), KNOWN[name]
    assert found.value == pytest.approx(known["reference"], rel=1e-6)
    if "p_gt_var" in known:
        tail = jc.tail_probability(book, found.value, **settings)
        assert tail.value == pytest.approx(known["p_gt_var"], rel=1e-6)
    if "es_ge" in known:
        var = jc.value_at_risk(book, *arguments, **settings).value
        for field, inclusive in (("es_ge", True), ("es_gt", False)):
            mean = jc.tail_mean(book, var, inclusive=inclusive, **settings)
            assert mean.value == pytest.approx(known[field], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", LI)
def test_li_by_simulation(name):
    book, model, measure, arguments = li_case(name)
    if "seed0" in name:
        book, method = widened(book), jc.GeometricShortcut(3000)
    else:
        method = jc.Direct(40_000) if "mpm" in name else jc.TwoStep(10_000)
    found, known = measure(book, *arguments, model=model, method=method), KNOWN[name]
    assert found.error < 0.03 * found.value
    assert abs(found.value - known["reference"]) <= 5 * np.hypot(found.error, known["error"])
    if spread := KNOWN.get(
        {
            "li.t10.seed0.var0.95": "li.t10.var.over_draws",
            "li.t10.seed0.es0.95": "li.t10.es_coherent.over_draws",
        }.get(name)
    ):
        assert abs(found.value - spread["reference"]) <= 5 * np.hypot(found.error, spread["error"])


def test_the_search_and_its_rectangles():
    book = jc.Portfolio(ead=np.arange(1.0, 11), pd=0.05, rho=0.03)
    found = jc.bisect_quantile(book, 0.95, grid=np.arange(56.0), method=jc.Exact())
    assert (found.var.value, found.var.error) == (11, 0)
    exact = KNOWN["li.t5.ncm.es0.95"]
    tail = KNOWN["li.t5.ncm.var0.95"]["p_gt_var"]
    assert found.es_lower.value == pytest.approx(exact["reference"] - tail / 0.05, rel=1e-6)
    assert found.es_upper.value == pytest.approx(found.es_lower.value + 1, rel=1e-6)


@pytest.mark.slow
def test_the_search_passes_the_sum_of_all_names_where_the_loss_does():
    book, model, *_ = li_case("li.t1.mpm.var0.95")
    found = jc.bisect_quantile(book, 1 - 1e-8, model=model, method=jc.Direct(5000))
    var, es = (
        f(book, 1 - 1e-8, model=model).value for f in (jc.value_at_risk, jc.expected_shortfall)
    )
    assert var > 55 and abs(found.var.value - var) <= 5 * found.var.error < var / 2
    assert found.es_lower.interval(0.9999)[0] < es < found.es_upper.interval(0.9999)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        ("islands", jc.TwoStep),
        ("opposed", jc.GeometricShortcut),
    ],
)
def test_several_causes_of_loss_are_all_found(name, sampler):
    covered, miss = coverage.score(name, sampler, "es", 12)
    assert covered >= 0.75 and abs(miss) < 5
