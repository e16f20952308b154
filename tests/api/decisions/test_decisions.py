"""Stress scenarios, the effect of a loan, and the optimiser."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxcredit as jc
from jaxcredit.api.decisions.constraints import Constraints
from tests.books import EAD, LGD, LOOP, PD, RHO, assert_covers, lumpy
from tests.truth import enumerate_law

MATRIX = np.array([[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]])
SECTORS = {"sector": list("abcabcab"), "factors": list("abc"), "correlation": MATRIX}


def es(book):
    return enumerate_law(book).es(0.99)


@pytest.mark.parametrize("method", [LOOP, jc.MonteCarlo(50_000)])
def test_a_stress_and_its_common_random_numbers(method):
    stress = jc.Stress(pd=1.01, lgd=1.002, rho=1.01, where=PD < 0.06)
    found = jc.stress_test(lumpy(), 0.99, stress, method=method)
    shock = np.where(PD < 0.06, [[1.01], [1.002], [1.01]], 1)
    truth = es(lumpy(pd=PD * shock[0], lgd=LGD * shock[1], rho=RHO * shock[2]))
    assert_covers(found.after, truth)
    assert_covers(found.change, truth - es(lumpy()))
    assert found.to_frame()["figure"].tolist() == ["before", "after", "change"]
    if found.after.effective_samples is not None:
        assert found.change.error < found.after.error / 3


@pytest.mark.parametrize("method", [LOOP, jc.MonteCarlo(50_000)])
def test_a_change_that_its_error_hides_is_flagged_and_no_change_is_exact(method):
    with pytest.warns(jc.AccuracyWarning, match="small difference"):
        found = jc.stress_test(lumpy(), 0.99, jc.Stress(pd=1 + 1e-10), method=method)
    assert found.change.status == jc.Status.CANCELLATION and found.before.ok and found.after.ok
    same = jc.stress_test(lumpy(), 0.99, jc.Stress(), method=method).change
    assert same.ok and same.value == same.error == 0


def test_adding_and_dropping_loans():
    seven = jc.Portfolio(ead=EAD[:7], pd=PD[:7], lgd=LGD[:7], rho=RHO[:7], ids=list("abcdefg"))
    new = jc.Portfolio(ead=EAD[7], pd=PD[7], lgd=LGD[7], rho=RHO[7])
    found = jc.loan_effect(seven, 0.99, add=new, drop="c")
    before, after = (es(lumpy(ead=EAD * (np.arange(8) != row))) for row in (7, 2))
    assert_covers(found.change, after - before, rtol=0.01)
    assert found.book.ids[7] == "new 1"


@pytest.mark.parametrize("dense", [False, True])
def test_a_fixed_factor_gives_the_conditional_law(dense):
    loadings = np.sqrt(RHO)[:, None] * np.eye(3)[np.arange(8) % 3] + 0.1 * dense
    book = lumpy(**SECTORS, **({"rho": None, "loadings": loadings} if dense else {}))
    found = jc.Stress(factors={"b": -2.0}).apply(book)
    # Condition the joint normal law of the asset values on that factor.
    assets, with_factor = loadings @ MATRIX @ loadings.T, loadings @ MATRIX[1]
    np.fill_diagonal(assets, 1)
    assets -= np.outer(with_factor, with_factor)
    spread = np.sqrt(np.diag(assets))
    truth = stats.norm.cdf(stats.norm.ppf(PD), -2 * with_factor, spread)
    np.testing.assert_allclose(found.pd, truth, rtol=1e-10)
    own = np.asarray(
        found.loadings if dense else found.rho[:, None] ** 0.5 * np.eye(3)[found.sector]
    )
    correlations = np.where(np.eye(8), 1, own @ np.asarray(found.correlation) @ own.T)
    np.testing.assert_allclose(correlations, assets / np.outer(spread, spread), atol=1e-12)


def test_a_fixed_gamma_factor():
    book, model = jc.Portfolio(ead=2.0, pd=0.1, loadings=[[0.5, 0.3]]), jc.CreditRiskPlus(0.4)
    found, growth = jc.Stress(factors={0: 3.0}).apply(book, model), 0.1 * np.expm1(2 * 0.2)
    truth = (0.2 + 1.5) * growth - np.log1p(-0.4 * 0.3 * growth) / 0.4
    assert model.cgf(found, 0.2) == pytest.approx(truth)


def test_labels_and_correlations():
    found = jc.Stress(pd=20, correlation=0.5, where={"sector": "c"}).apply(lumpy(**SECTORS))
    np.testing.assert_allclose(
        found.pd, np.where([0, 0, 1] * 2 + [0, 0], np.minimum(20 * PD, 1), PD)
    )
    np.testing.assert_allclose(found.correlation, (MATRIX + 1) / 2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda book: jc.Stress(pd=-1), "pd is -1"),
        (lambda book: jc.Stress(pd=[1, 2]).apply(book), "give one number, or 8"),
        (lambda book: jc.Stress(where={"sector": "z"}).apply(book), "no row has the sector 'z'"),
        (lambda book: jc.Stress(where=[0, 1]).apply(book), "no mask"),
        (lambda book: jc.Stress(factors={"z": 1}).apply(book), "no factor 'z'"),
        (lambda book: jc.Stress(factors={"a": 1}).apply(book, jc.StudentT(4)), "multiply the PDs"),
        (lambda book: jc.loan_effect(book, 0.99), "no change"),
        (lambda book: jc.loan_effect(book, 0.99, drop=8), "no loan 8"),
        (lambda book: jc.loan_effect(book, 0.99, add=lumpy()), "no sector"),
        (lambda book: jc.loan_effect(book, 0.99, add=lumpy(sector="z")), "sector 'z'"),
        (lambda book: jc.minimize_es(book, 0.99, upper=1), "upper limits add up to 8"),
        (lambda book: jc.minimize_es(book, 0.99, lower=2, upper=1), "lower is above upper"),
        (lambda book: jc.minimize_es(book, 0.99, min_return=1), "needs returns"),
        (lambda book: jc.minimize_es(book, 0.99, returns=PD, min_return=99), "at most"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call(lumpy(**SECTORS))


def linear_program(costs, allowed):
    rows = {"A_ub": -allowed.returns[None], "b_ub": [-allowed.least]}
    bounds = np.column_stack([allowed.lower, allowed.upper])
    return optimize.linprog(costs, **rows, A_eq=np.ones((1, 8)), b_eq=[1], bounds=bounds).fun


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_the_projection_and_the_bound(seed):
    random = np.random.default_rng(seed)
    lower, upper = EAD * random.choice([0, 0.5, 1], 8), EAD * random.choice([1, 3, np.inf], 8)
    allowed = Constraints.of(lumpy(), None, lower, upper, random.normal(size=8), None)
    point, (ease, costs) = random.normal(size=8), random.lognormal(size=(2, 8))
    found = allowed.nearest(point, ease)
    assert found.sum() == pytest.approx(1) and allowed.returns @ found >= allowed.least - 1e-10
    assert np.all((allowed.lower <= found) & (found <= allowed.upper + 1e-15))
    # No allowed direction brings it nearer.
    slope = (found - point) / ease
    assert linear_program(slope, allowed) == pytest.approx(slope @ found, abs=1e-6)
    assert allowed.least_cost(costs) == pytest.approx(linear_program(costs, allowed), rel=1e-5)


@pytest.mark.slow
def test_the_optimum_is_that_of_rockafellar_and_uryasev_s_linear_program():
    law, returns, upper = enumerate_law(lumpy()), 0.01 + 0.3 * PD, 30.0
    lost, size = law.by_row / EAD, len(law.mass)
    # The variables are the exposures, the VaR, and each outcome's excess over it.
    costs = np.concatenate([np.zeros(8), [1], law.mass / 0.01])
    rows = np.block([[lost, -np.ones((size, 1)), -np.eye(size)], [-returns, np.zeros(size + 1)]])
    best = optimize.linprog(
        costs,
        rows,
        [0] * size + [-returns @ EAD],
        [[1] * 8 + [0] * (size + 1)],
        [EAD.sum()],
        [(0, upper)] * 8 + [(0, None)] * (size + 1),
    ).fun
    found = jc.minimize_es(lumpy(), 0.99, returns=returns, upper=upper, key=jax.random.key(1))
    ead = np.asarray(found.book.ead)
    assert ead.sum() == pytest.approx(EAD.sum()) and ead.max() <= upper * (1 + 1e-12)
    assert returns @ ead >= returns @ EAD * (1 - 1e-9)
    assert_covers(found.after, es(found.book))
    assert found.bound <= 1.002 * best and es(found.book) <= 1.005 * best < 0.9 * es(lumpy())


@pytest.mark.slow
def test_the_search_rests_at_the_least_es():
    """Two like pools in two sectors are best held in equal parts."""
    sectors = {"sector": [0, 1], "correlation": [[1, 0.3], [0.3, 1]]}
    book = jc.Portfolio(ead=[3.0, 1.0], pd=0.02, rho=0.2, count=5000, **sectors)
    found = jc.minimize_es(book, 0.99, steps=50)
    least = jc.expected_shortfall(book.replace(ead=2.0), 0.99)
    assert found.after.value == pytest.approx(float(least.value), rel=0.001)
    assert len(found.history) <= 25
