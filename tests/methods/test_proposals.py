"""A user's proposal under `Auto`, against enumeration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxcredit as jc
from jaxcredit.draws.proposals.matching import density_matches
from jaxcredit.draws.proposals.mixture import Mixture
from jaxcredit.io.examples.synthetic import sector_book
from tests.books import assert_close, assert_covers, lumpy
from tests.truth import enumerate_law

BOOK, LEVEL = lumpy(), 0.999
LAW = enumerate_law(BOOK)


class Shifted(NamedTuple):
    """A normal law, whose density may be told another mean, scale or constant than its sampler."""

    mean: jax.Array
    told: jax.Array = np.array([0.0, 1.0, 0.0])

    def sample(self, u):
        return self.mean + norm.ppf(u)

    def log_density(self, z):
        return norm.logpdf(z, self.mean + self.told[0], self.told[1]).sum() + self.told[2]

    def refit(self, z, mass):
        return self._replace(mean=mass @ z / mass.sum())


def shortfall(proposal, book=BOOK, **settings):
    return jc.expected_shortfall(book, LEVEL, method=jc.Auto(proposal=proposal), **settings)


@pytest.mark.parametrize("mean", [-3.0, 0.0, 2.0])
def test_a_refit_finds_the_tail_from_any_start(mean):
    found = shortfall(Shifted(np.array([mean])))
    assert_covers(found, LAW.es(LEVEL), rtol=0.002)
    assert isinstance(found.proposal, Shifted) and -3 < found.proposal.mean[0] < -1
    assert "given proposal" in found.method and found.evaluations >= 1024 + 2048


def test_a_density_that_is_not_the_sampler_s_has_a_status():
    with pytest.warns(jc.AccuracyWarning, match="log_density"):
        found = shortfall(Shifted(np.array([-3.0]), np.array([0.0, 1.0, 0.1])))
    assert found.status == jc.Status.PROPOSAL_MISMATCH


@pytest.mark.parametrize("dimension", [1, 12])
def test_the_check_sees_small_faults_far_out_and_passes_sound_proposals(dimension):
    matches = jax.jit(density_matches, static_argnums=1)
    mean = np.full(dimension, -6.0)
    assert matches(Shifted(mean), dimension)
    for told in ([0.05, 1, 0], [0, 1.05, 0], [0, 0.95, 0], [0, 1, 0.005], [0, 1, np.nan]):
        assert not matches(Shifted(mean, np.array(told, float)), dimension)
    axes, each = np.eye(dimension)[[0, -1]] * [[1], [-1]], np.ones(2)
    assert matches(Mixture(axes, 4 * each, 0.2 * each, each / 2, 0 * each), dimension)


class Unsummed(Shifted):
    def log_density(self, z):
        return norm.logpdf(z, self.mean)


class Widening(Shifted):
    def refit(self, z, mass):
        return self._replace(mean=z[:, 0])


class Plain:
    sample = log_density = abs


@pytest.mark.parametrize(
    ("proposal", "words"),
    [
        (Shifted(np.zeros(3)), r"sample\(u\) has the shape \(3,\).* 1 standard normals"),
        (Unsummed(np.zeros(1)), "sum it over the normals"),
        (Widening(np.zeros(1)), "keep the shape"),
        (Plain(), "make Plain a NamedTuple"),
        (norm.ppf, r"give an object with sample\(u\)"),
    ],
)
def test_a_proposal_of_the_wrong_form_is_refused(proposal, words):
    with pytest.raises(ValueError, match=words):
        shortfall(proposal)


@pytest.mark.slow
def test_an_edited_proposal_meets_no_stale_program():
    constant = [0.0]

    class Fixed(NamedTuple):
        def sample(self, u):
            return norm.ppf(u) - 2

        def log_density(self, z):
            return norm.logpdf(z, -2).sum() + constant[0]

    assert_covers(shortfall(Fixed()), LAW.es(LEVEL), rtol=0.002)
    constant[0] = 1.0
    with pytest.warns(jc.AccuracyWarning, match="log_density"):
        assert shortfall(Fixed()).value < 0.95 * LAW.es(LEVEL)


@pytest.mark.slow
def test_contributions_gradients_jit_and_freezing_take_a_proposal():
    method = jc.Auto(proposal=Shifted(np.array([-2.0])))
    shares = jc.es_contributions(BOOK, [0.99, LEVEL], method=method)
    assert shares.proposal.mean.shape == (2, 1) and shares.evaluations.shape == (2,)
    assert_covers(shares, np.stack([LAW.es_contributions(x) for x in (0.99, LEVEL)]), rtol=0.05)

    @jax.jit
    @jax.grad
    def slope(scale, mean):
        return shortfall(Shifted(mean), BOOK.replace(pd=scale * BOOK.pd)).value

    low, high = (enumerate_law(BOOK.replace(pd=x * BOOK.pd)).es(LEVEL) for x in (0.999, 1.001))
    assert_close(slope(1.0, jnp.array([-2.0])), (high - low) / 0.002, rtol=0.01)
    frozen = jc.freeze(BOOK, LEVEL, method=method)
    assert_covers(jc.expected_shortfall(BOOK, LEVEL, method=frozen), LAW.es(LEVEL), rtol=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("model", [jc.Gaussian(), jc.StudentT(6)])
def test_the_proposal_of_one_call_serves_another_call_and_another_method(model):
    book = sector_book(300, 3)
    first = jc.expected_shortfall(book, LEVEL, model=model)
    for method in (jc.Auto(proposal=first.proposal), jc.TwoStep(20_000, proposal=first.proposal)):
        again = jc.expected_shortfall(
            book, LEVEL, model=model, method=method, key=jax.random.key(1)
        )
        assert abs(again.value - first.value) < 4 * np.hypot(again.error, first.error)
        assert again.error < 0.01 * first.value
