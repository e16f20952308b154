"""`TwoStep` and `GeometricShortcut` with a given proposal, against enumeration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

import jaxcredit as jc
from jaxcredit.methods.simulation.shifted import ShiftMixture
from tests.books import assert_covers, lumpy, pools
from tests.truth import enumerate_law

slow = pytest.mark.slow


class Shift(NamedTuple):
    mean: jax.Array

    def sample(self, u):
        return self.mean + special.ndtri(u)

    def log_density(self, z):
        return stats.norm.logpdf(z, self.mean).sum()


class Learning(Shift):
    def refit(self, z, mass):
        return Learning(mass @ z / mass.sum())


@pytest.mark.parametrize("sampler", [jc.TwoStep, pytest.param(jc.GeometricShortcut, marks=slow)])
def test_a_given_shift_is_used_and_gives_the_right_figures(sampler):
    book, law = lumpy(), enumerate_law(lumpy())
    good, weak = (sampler(20_000, proposal=Shift(np.array([x]))) for x in (-2.0, -0.3))
    found = jc.expected_shortfall(book, 0.995, method=good)
    assert_covers(found, law.es(0.995), rtol=0.01)
    assert found.proposal.mean == -2 and found.evaluations >= 20_000
    assert jc.expected_shortfall(book, 0.995, method=weak).error > 1.5 * found.error
    shares = jc.es_contributions(book, 0.995, method=good)
    assert_covers(shares, law.es_contributions(0.995), rtol=0.02)


@slow
def test_the_gradient_under_jit_with_a_traced_proposal():
    book, model = lumpy(), jc.StudentT(6.0)

    def shortfall(scale, proposal):
        method = jc.TwoStep(50_000, proposal=proposal)
        moved = book.replace(pd=scale * book.pd)
        return jc.expected_shortfall(moved, 0.99, model=model, method=method).value

    value, slope = jax.jit(jax.value_and_grad(shortfall))(1.0, Learning(jnp.zeros(2)))
    low, high = (enumerate_law(lumpy(pd=s * book.pd), 6.0).es(0.99) for s in (0.99, 1.01))
    assert value == pytest.approx((low + high) / 2, rel=0.005)
    assert slope == pytest.approx((high - low) / 0.02, rel=0.03)


@slow
@pytest.mark.parametrize("at_level", [True, False])
def test_a_proposal_that_can_be_refitted_finds_the_tail(at_level):
    book, law = pools(), enumerate_law(pools())
    measure, at = (jc.expected_shortfall, 0.9999) if at_level else (jc.stop_loss, law.var(0.9999))
    found = measure(book, at, method=jc.TwoStep(20_000, proposal=Learning(np.zeros(2))))
    assert_covers(found, law.es(at) if at_level else law.stop_loss(at), rtol=0.02)
    assert np.linalg.norm(found.proposal.mean) > 2.5


@slow
@pytest.mark.parametrize("df", [None, 3.0])
def test_a_sampler_s_own_proposal_serves_another_call(df):
    book, model = lumpy(), jc.StudentT(df) if df else jc.Gaussian()
    first = jc.expected_shortfall(book, 0.999, model=model, method=jc.TwoStep(20_000))
    method = jc.TwoStep(20_000, proposal=first.proposal)
    again = jc.expected_shortfall(book, 0.999, model=model, method=method)
    assert_covers(again, enumerate_law(book, df).es(0.999))
    assert again.error < 2 * first.error


def test_the_density_of_a_mixture_of_tilts_is_that_of_its_draws():
    location, share = np.array([[-1.5, -1.0], [0.4, 2.0]]), np.array([0.7, 0.3])
    mixture = ShiftMixture(location, share, np.array([1.5]))
    u = np.random.default_rng(0).random((100_000, 2))
    z = jax.jit(jax.vmap(mixture.sample))(u)
    weights = np.exp(-jax.jit(jax.vmap(mixture.log_density))(z))
    # Over the draws in a box, the inverse densities add up to its area.
    for centre in (-1.5, -1.0), (0.5, 1.5):
        inside = np.all(np.abs(np.asarray(z) - np.array([centre])) < 0.5, axis=1)
        assert np.mean(weights * inside) == pytest.approx(1, rel=0.04)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"proposal": 2.0}, "give an object with sample"),
        ({"proposal": Shift(np.zeros(1)), "shift": False}, "leave one out"),
        ({"proposal": Shift(np.zeros(3))}, "the model has 1 standard normals"),
    ],
)
def test_a_bad_proposal_is_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        jc.value_at_risk(lumpy(), 0.99, method=jc.TwoStep(**settings))
