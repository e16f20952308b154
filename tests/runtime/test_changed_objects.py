"""A user's function or law that has changed gives new numbers, and otherwise compiles nothing."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxcredit as jc
from jaxcredit.models.factor_laws import with_snapshot
from jaxcredit.runtime.snapshot import Snapshot
from tests.truth import enumerate_law

POOL = jc.Portfolio(ead=10.0, pd=0.05, rho=0.2, count=50)


@pytest.fixture
def compilations():
    """A list that grows by one for each program that is compiled."""
    seen = []

    def listen(event, *_, **__):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@dataclasses.dataclass
class Penalty:
    """It can be changed, and so has no hash."""

    scale: float = 1.0

    def __call__(self, x):
        return self.scale * jnp.maximum(x, 0) ** 2


@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from(["literal", "array", "in a loop", "in a jit"]))
def test_a_snapshot_sees_the_last_bit_of_any_number(place, kind):
    table = np.ones(1000)
    function = {
        "literal": lambda x: float(table[place]) * jax.nn.softplus(x),
        "array": lambda x: jnp.sum(table * jax.nn.relu(x)),
        "in a loop": lambda x: jax.lax.fori_loop(0, 3, lambda _, y: jnp.sum(table * y), x),
        "in a jit": lambda x: jax.jit(lambda y: jnp.sum(jnp.array(table) * y))(x),
    }[kind]
    first, again = (Snapshot(function, function, 0.0) for _ in range(2))
    table[place] = np.nextafter(1, 2)
    assert first == again and hash(first) == hash(again)
    assert first != Snapshot(function, function, 0.0)


@pytest.mark.slow
def test_a_changed_loss_function(compilations):
    law, penalty = enumerate_law(POOL), Penalty()
    for penalty.scale, compiles in ((1.0, True), (100.0, True), (100.0, False), (1.0, False)):
        truth = optimize.brentq(
            lambda s: penalty.scale * law.mass @ np.maximum(law.loss - s, 0) ** 2 - 1, 0, 500
        )
        compilations.clear()
        found = jc.shortfall_risk(POOL, penalty, 1.0)
        assert found.value == pytest.approx(truth, rel=0.003)
        assert bool(compilations) == compiles


class Mixture(jc.FactorLaw):
    """Part normal and part logistic."""

    scales = adds = True
    logistic = 0.0

    def cdf(self, x, variance):
        z = x / jnp.sqrt(variance)
        parts = jax.nn.sigmoid(z * jnp.pi / 3**0.5), jax.scipy.special.ndtr(z)
        return self.logistic * parts[0] + (1 - self.logistic) * parts[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class PytreeMixture(Mixture):
    """Its leaf does not hold all that it reads."""

    unused: float = 1.0


@pytest.mark.slow
def test_a_changed_factor_law(compilations):
    model = jc.FactorModel(mixture := Mixture())
    for logistic, law in ((0.0, stats.norm()), (1.0, stats.logistic(scale=3**0.5 / np.pi))):
        mixture.logistic = logistic
        pd = law.cdf((law.ppf(0.05) - 0.2**0.5 * law.ppf(0.01)) / 0.8**0.5)
        for _ in range(2):
            compilations.clear()
            found = jc.value_at_risk(POOL, 0.99, model=model, method=jc.LargePool())
            assert found.value == pytest.approx(500 * pd, rel=1e-4)
        assert not compilations


def test_a_pytree_s_leaves_are_data_and_all_else_that_it_reads_is_not(monkeypatch, compilations):
    cdf = jax.jit(lambda law: law.cdf(1.0, 1.0))
    assert cdf(with_snapshot(PytreeMixture(1.0))) == pytest.approx(stats.norm.cdf(1))
    compilations.clear()
    cdf(with_snapshot(PytreeMixture(2.0)))
    assert not compilations
    monkeypatch.setattr(PytreeMixture, "logistic", 1.0)
    assert cdf(with_snapshot(PytreeMixture())) == pytest.approx(stats.logistic.cdf(np.pi / 3**0.5))


def test_a_changed_law_that_is_an_argument_of_the_caller_s_jit():
    law = Mixture()
    model, cdf = jc.FactorModel(law), jax.jit(lambda model: model.common.cdf(1.0, 1.0))
    assert cdf(model) == pytest.approx(stats.norm.cdf(1))
    law.logistic = 1.0
    assert cdf(model) == pytest.approx(stats.logistic.cdf(np.pi / 3**0.5))


@pytest.mark.slow
def test_a_changed_cumulant_generating_function():
    shape = [10.0]
    gamma = jc.SaddlepointLaw(lambda t: -shape[0] * jnp.log1p(-t))
    for shape[0] in (10.0, 20.0):
        assert gamma.saddlepoint(25.0) == pytest.approx(1 - shape[0] / 25)
