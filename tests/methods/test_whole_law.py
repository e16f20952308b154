"""The exact law that `Auto` gives a small book, against enumeration in NumPy."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxcredit as jc
from experiments.methods.auto.coverage import exact_law
from jaxcredit.methods.auto import small_books
from tests.books import EAD, LOOP, PD, RHO, assert_close, assert_covers, lumpy, pools
from tests.faults.test_estimates import assert_honest
from tests.methods.test_small_books import BOOKS
from tests.models.losses import test_ordered as ordered
from tests.runtime.test_export import for_cuda
from tests.truth import enumerate_law

slow = pytest.mark.slow
POOL = jc.Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
THREE = jc.Portfolio(ead=[100.0, 10.3, 5.7], pd=[0.01, 0.03, 0.02], rho=0.2)
IN_SECTORS = THREE.replace(sector=[0, 1, 1], correlation=[[1, 0.3], [0.3, 1]])


def is_exact(estimate):
    return estimate.method.startswith("Auto: the exact law")


def assert_exact(estimate, truth):
    assert is_exact(estimate)
    assert_covers(estimate, truth, rtol=1e-4, floor=1e-9)


def assert_measures(book, law, level):
    found = jc.risk_measures(book, level, contributions=True)
    assert_exact(found.var, law.var(level))
    assert_exact(found.es, law.es(level))
    assert_exact(found.var_contributions, law.contributions_at(law.var(level)))
    assert_exact(found.es_contributions, law.es_contributions(level))


@pytest.mark.parametrize("name", BOOKS)
def test_measures_at_a_level(name):
    book = lumpy(**BOOKS[name])
    assert_measures(book, enumerate_law(book), 0.995)


@pytest.mark.parametrize(
    "book",
    [
        POOL,
        POOL.replace(ead=[0.3, 0.45, 0.0], pd=0.01, lgd=1.0, rho=0.3, count=[40, 30, 2]),
        pytest.param(lumpy(ead=EAD[:3], pd=PD[:3], lgd=1, rho=0.3, count=[4, 0, 6]), marks=slow),
        pytest.param(lumpy(count=[1, 2, 1, 1, 3, 1, 1, 2]), marks=slow),
        pytest.param(
            lumpy(ead=[7, 11, 40], pd=0.02, lgd=1, rho=0.3, count=[30, 20, 9]), marks=slow
        ),
    ],
)
def test_pools_on_and_off_a_lattice(book):
    assert_measures(book, enumerate_law(book), 0.999)


@pytest.mark.parametrize("name", ["plain", "lattice"])
@pytest.mark.parametrize("inclusive", [False, True])
def test_measures_at_a_loss_on_and_between_atoms(name, inclusive):
    book = lumpy(**BOOKS[name])
    law = enumerate_law(book)
    for loss in (1e-9, law.var(0.95), 1.013 * law.var(0.95), 0.999 * law.loss[-1]):
        shares, asked = law.tail_contributions(loss, inclusive), {"inclusive": inclusive}
        assert_exact(jc.tail_probability(book, loss, **asked), law.tail(loss, inclusive))
        assert_exact(jc.tail_mean(book, loss, **asked), shares.sum())
        assert_exact(jc.es_contributions(book, loss=loss, **asked), shares)
        assert_exact(jc.stop_loss(book, loss), law.stop_loss(loss))
    assert_exact(
        jc.var_contributions(book, loss=law.var(0.95)), law.contributions_at(law.var(0.95))
    )


def test_contributions_at_a_loss_that_cannot_occur_are_undefined():
    # Only the first name's survival, whose PD is 1, would give the second loss.
    for loss in (101.0, 10.3):
        with pytest.warns(jc.AccuracyWarning, match="never reached"):
            found = jc.var_contributions(THREE.replace(pd=[1.0, 0.03, 0.02]), loss=loss)
        assert np.isnan(found.value).all()


@pytest.mark.parametrize(
    ("measure", "argument", "exact"),
    [
        (jc.expected_shortfall, 0.99, lambda law, x: law.es(x)),
        (jc.value_at_risk, 0.99, lambda law, x: law.var(x)),
        (jc.tail_probability, 20.0, lambda law, x: law.tail(x)),
        (jc.tail_mean, 20.0, lambda law, x: law.tail_contributions(x).sum()),
        (jc.stop_loss, 20.0, lambda law, x: law.stop_loss(x)),
    ],
)
def test_gradients_are_those_of_the_exact_law(measure, argument, exact):
    book, random = lumpy(), np.random.default_rng(0)
    slopes, slope = jax.grad(lambda *x: measure(*x).value, (0, 1))(book, argument)
    for name in ("ead", "pd", "lgd", "rho"):
        move = getattr(book, name) * random.uniform(0, 1e-6, 8)
        sides = (book.replace(**{name: getattr(book, name) + x}) for x in (-move, move))
        low, high = (exact(enumerate_law(x), argument) for x in sides)
        assert_close(getattr(slopes, name) @ move, (high - low) / 2, 1e-6, 1e-14 * high)
    low, high = (exact(enumerate_law(book), argument + x) for x in (-1e-7, 1e-7))
    assert_close(slope, (high - low) / 2e-7, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("book", "name"),
    [
        (lumpy(pd=PD * (PD > 0.005), rho=RHO * (PD > 0.005)), "pd"),
        (THREE.replace(rho=0.0), "rho"),
        pytest.param(IN_SECTORS.replace(rho=0.0), "rho", marks=slow),
    ],
)
def test_derivatives_at_a_pd_or_a_rho_of_zero(book, name):
    def at(x):
        return book.replace(**{name: getattr(book, name) + x})

    slope = jax.grad(lambda x: jc.expected_shortfall(at(x), 0.995).value)(0.0)
    low, high = (enumerate_law(at(x)).es(0.995) for x in (0.0, 1e-6))
    assert_close(slope, (high - low) / 1e-6, rtol=1e-3 if book.correlation is None else 0.03)


def test_steps_in_the_conditional_pds_do_not_hide_in_the_error():
    # With a rho of 1 the names default in the order of their PDs.
    for seed in range(20):
        pd = np.sort(10 ** np.random.default_rng(seed).uniform(-3.5, -1, 3))
        found = jc.tail_probability(THREE.replace(pd=pd, rho=1.0), 12.0)
        assert is_exact(found) and found.ok and abs(found.value - pd[1]) <= 2 * found.error + 1e-9


def test_the_error_on_several_factors_covers_the_truth():
    keys = map(jax.random.key, range(60))
    found = [jc.expected_shortfall(IN_SECTORS, 0.999, key=key) for key in keys]
    assert all(map(is_exact, found))
    assert_honest(found, enumerate_law(IN_SECTORS).es(0.999))


@slow
def test_the_loop_takes_over_where_the_nodes_miss_the_tail():
    sectors = {"sector": np.arange(8), "correlation": np.eye(8)}
    book = jc.Portfolio(ead=np.ones(8), pd=2e-4, rho=0.97, **sectors)
    found = jc.tail_probability(book, 1.5, method=jc.Auto(0.02))
    assert "transform inversion" in found.method
    assert_covers(found, exact_law(book)[1][2:].sum(), rtol=0.02)


def test_the_nodes_keep_to_max_evaluations():
    def nodes(**settings):
        found = jc.expected_shortfall(IN_SECTORS, 0.999, method=jc.Auto(**settings))
        assert is_exact(found)
        return found.evaluations

    assert nodes(max_evaluations=4096) <= 4096 < nodes() < nodes(rtol=1e-4)


@pytest.mark.parametrize(
    "book",
    [
        POOL.replace(count=1000),
        lumpy(count=[2] * 4 + [1] * 4, sector=[0, 1] * 4, correlation=np.eye(2)),
        lumpy(sector=np.arange(8), correlation=np.eye(12)),
        pools(),
    ],
)
def test_a_large_or_many_factor_book_is_ruled_out_by_its_shape(book, monkeypatch):
    monkeypatch.setattr(small_books, "concrete", None)
    problem = jc.api.evaluation.bind(book, jc.Gaussian())[0]
    assert small_books.convolution_for(book, problem, known=True) is None


def test_exact_can_be_switched_off():
    assert "transform inversion" in jc.expected_shortfall(THREE, 0.999, method=LOOP).method


def test_a_stress_that_takes_a_book_off_its_lattice():
    book = jc.Portfolio(ead=np.ones(20), pd=0.02, rho=0.2)
    found = jc.stress_test(book, 0.99, jc.Stress(lgd=0.7071, where=np.arange(20) < 5))
    assert is_exact(found.before) and not is_exact(found.after)
    before, after = (
        enumerate_law(lumpy(ead=[x, 1], pd=0.02, lgd=1, rho=0.2, count=[5, 15])).es(0.99)
        for x in (1, 0.7071)
    )
    assert_covers(found.change, after - before, rtol=0.02)


def test_tranches_of_any_width():
    law, points = enumerate_law(lumpy()), np.array([0.0, 2, 2.001, 12, 1000])
    truth = -np.diff([law.stop_loss(x) for x in points])
    assert_exact(jc.tranche_loss(lumpy(), points[:-1], points[1:]), truth)


@slow
@pytest.mark.parametrize("book", [lumpy(), POOL])
def test_shortfall_risk_and_its_gradient(book):
    def exact(scale):
        law = enumerate_law(book.replace(pd=scale * book.pd))
        return optimize.brentq(lambda s: law.mass @ (law.loss - s).clip(0) ** 2 / 2 - 0.3, -9, 99)

    def risk(scale):
        found = jc.shortfall_risk(book.replace(pd=scale * book.pd), jc.Polynomial(2), 0.3)
        return found.value, found

    slope, found = jax.grad(risk, has_aux=True)(1.0)
    assert "Auto: the exact law" in found.method
    assert_covers(found, exact(1.0), rtol=0.002)
    assert_close(slope, (exact(1.001) - exact(0.999)) / 0.002, rtol=0.01)


@slow
@pytest.mark.parametrize("name", [x for x in ordered.BOOKS if "groups" not in x])
def test_shorts_migration_default_times_and_borrowers(name):
    book = ordered.BOOKS[name]
    law = ordered.enumerated(book)
    for level in (0.02, 0.99) if law.loss[0] < 0 else (0.99,):
        found = jc.risk_measures(book, level, contributions=True)
        assert_exact(found.var, law.var(level))
        assert_exact(found.es, law.es(level))
        assert_exact(found.es_contributions, law.es_contributions(level))


@slow
def test_the_t_copula_and_its_derivative():
    def shortfall(df):
        found = jc.expected_shortfall(THREE, 0.999, model=jc.StudentT(df))
        return found.value, found

    slope, found = jax.grad(shortfall, has_aux=True)(5.0)
    low, middle, high = (enumerate_law(THREE, df).es(0.999) for df in (4.99, 5.0, 5.01))
    assert is_exact(found)
    assert_covers(found, middle, rtol=0.002)
    assert_close(slope, (high - low) / 0.02, rtol=0.02)


@slow
def test_a_few_names_keep_their_exact_law_under_jit_and_vmap():
    def shortfall(ead, scale):
        found = jc.expected_shortfall(lumpy(ead=ead, pd=scale * PD), np.array([0.95, 0.999]))
        return found.value[1], found

    batched = jax.jit(jax.vmap(jax.grad(shortfall, has_aux=True), (None, 0)))
    slopes, found = batched(EAD, np.array([1.0, 2.0, 20.0]))
    assert found.status[:, 1].tolist() == [jc.Status.OK] * 2 + [jc.Status.INVALID_INPUT]
    for scale, slope in zip((1, 2), slopes, strict=False):
        assert_close(EAD * slope, enumerate_law(lumpy(pd=scale * PD)).es_contributions(0.999), 1e-9)
    assert "callback" not in for_cuda(lambda x: jax.grad(shortfall, has_aux=True)(x, 1.0)[0], EAD)


@slow
def test_the_loop_gives_the_second_derivatives():
    def scaled(x):
        return POOL.replace(ead=[1, 2], pd=0.1 * x, lgd=1.0, rho=RHO[:2], count=[100, 70])

    def stop_loss(x):
        found = jc.stop_loss(scaled(x), 60.5)
        assert is_exact(found)
        return found.value

    low, middle, high = (enumerate_law(scaled(x)).stop_loss(60.5) for x in (0.999, 1.0, 1.001))
    assert_close(jax.grad(jax.grad(stop_loss))(1.0), (low + high - 2 * middle) / 1e-6, rtol=0.002)
