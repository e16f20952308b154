"""A kind of conditional loss that the library does not know, under methods that are not told."""

import itertools

import jax
import numpy as np
import pytest

import jaxcredit as jc
from jaxcredit.methods.auto.layout import BAND
from jaxcredit.methods.auto.transform import frequencies
from jaxcredit.models.losses.base import Noise
from jaxcredit.models.losses.bernoulli import Bernoulli
from jaxcredit.models.losses.discrete import Discrete, OutcomeTable
from jaxcredit.runtime.tracing import pytree
from tests.books import LOOP, assert_covers
from tests.truth import Law, conditional_pds


@pytree
class CureOrWriteOff(Discrete):
    """A default loses a quarter if the loan cures, and else all."""

    cure: jax.Array
    least = step = 0.25

    def outcomes(self):
        return [(0.25, self.cure), (1.0, 1 - self.cure)]


@pytree
class Curing(jc.Gaussian):
    """The Gaussian copula, with that kind of loss."""

    cure: float

    def _bind(self, book):
        problem, valid = super()._bind(book)
        pd = problem.loans.marginal.p
        return problem.with_loans(marginal=CureOrWriteOff(pd, self.cure + 0 * pd)), valid


CURE, LEVEL = 0.6, 0.99
MODEL = Curing(CURE)
NAMES = jc.Portfolio(ead=[13.7, 2.9, 41.3, 7.7, 19.1], pd=[0.05, 0.1, 0.02, 0.08, 0.04], rho=0.25)
POOLS = jc.Portfolio(ead=[1.0, 1.3247], pd=[0.15, 0.1], rho=[0.2, 0.3], count=[40, 30])


def enumerated(book, cure=CURE):
    """Every combination of each row's numbers of cures and write-offs."""
    from scipy.stats import multinomial

    weights, p = conditional_pds(book)
    rows = []
    for n, q in zip(book.count, p.T, strict=True):
        counts = np.array([(a, b, n - a - b) for a in range(n + 1) for b in range(n + 1 - a)])
        chances = np.stack([q * cure, q * (1 - cure), 1 - q], axis=1)
        rows.append((counts[:, :2] @ [0.25, 1], multinomial.pmf(counts, n, chances[:, None])))
    mass = weights[:, None]
    for _, own in rows[:-1]:
        mass = (mass[:, :, None] * own[:, None]).reshape(len(p), -1)
    mass = (mass.T @ rows[-1][1]).ravel()
    by_row = np.array(list(itertools.product(*(lost for lost, _ in rows)))) * np.asarray(book.ead)
    order = np.argsort(by_row.sum(1), kind="stable")
    return Law(by_row.sum(1)[order], mass[order], by_row[order])


@pytest.mark.parametrize(
    ("book", "method", "rtol"),
    [
        pytest.param(NAMES, LOOP, 0.004, marks=pytest.mark.slow),
        pytest.param(NAMES, jc.MonteCarlo(400_000), 0.02, marks=pytest.mark.slow),
        pytest.param(NAMES, jc.TwoStep(100_000), 0.02, marks=pytest.mark.slow),
        pytest.param(NAMES, jc.GeometricShortcut(50_000), 0.03, marks=pytest.mark.slow),
        pytest.param(NAMES, jc.Exact(), 1e-5, marks=pytest.mark.slow),
        pytest.param(POOLS, LOOP, 0.004, marks=pytest.mark.slow),
        pytest.param(POOLS, jc.TwoStep(50_000), 0.02, marks=pytest.mark.slow),
    ],
)
def test_it_matches_enumeration(book, method, rtol):
    law, settings = enumerated(book), {"model": MODEL, "method": method}
    shares = jc.es_contributions(book, LEVEL, **settings)
    assert_covers(shares, law.es_contributions(LEVEL), rtol=rtol)
    assert_covers(shares.total, law.es(LEVEL), rtol=rtol)
    assert_covers(jc.value_at_risk(book, LEVEL, **settings), law.var(LEVEL))
    assert jc.expected_loss(book, model=MODEL).value == pytest.approx(law.mass @ law.loss)


@pytest.mark.slow
def test_the_saddlepoint_matches_enumeration_on_pools():
    law, settings = enumerated(POOLS), {"model": MODEL, "method": jc.Saddlepoint()}
    shares = jc.es_contributions(POOLS, LEVEL, **settings)
    np.testing.assert_allclose(shares.value, law.es_contributions(LEVEL), rtol=0.002)
    found = jc.value_at_risk(POOLS, LEVEL, **settings)
    assert found.ok and found.value == pytest.approx(law.var(LEVEL), rel=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "rtol"), [(LOOP, 0.01), (jc.TwoStep(100_000), 0.03)])
def test_the_gradient_in_its_own_parameter(method, rtol):
    def es(model):
        return jc.expected_shortfall(NAMES, LEVEL, model=model, method=method).value

    low, high = (enumerated(NAMES, CURE + step).es(LEVEL) for step in (-1e-5, 1e-5))
    assert jax.grad(es)(MODEL).cure == pytest.approx((high - low) / 2e-5, rel=rtol)


def test_a_method_that_needs_more_says_so():
    with pytest.raises(ValueError, match=r"GenzMalik.* default or survive.* use Gauss"):
        jc.value_at_risk(NAMES, LEVEL, model=MODEL, method=jc.Exact(jc.GenzMalik()))


def test_the_tuned_bernoulli_kernels_are_the_general_ones():
    random = np.random.default_rng(0)
    p, loss = random.uniform(0.01, 0.6, (3, 4)), random.uniform(0.1, 1, 3)
    by_log = random.normal(size=(BAND, 4)) + 1j * random.normal(size=(BAND, 4))

    @jax.jit
    def both(p, loss):
        def everything(kind):
            def terms(p, loss):
                arguments = frequencies(np.arange(BAND)), Noise(0, 0, False), by_log, np.ones(4)
                return kind(p).transform_terms(loss, *arguments).sum()

            t, law = 2 * p - 0.5, kind(p)
            tilted, growth = law.tilted(t)
            saddle = law.at_saddlepoint(loss[:, None], np.full(3, 5.0), 0.5 * 5 * loss.sum())
            slopes = jax.grad(terms, (0, 1))(p, loss)
            return law.cumulants(6), law.log_transform(t), tilted.p, growth, saddle, slopes

        return everything(Bernoulli), everything(lambda p: OutcomeTable(p, [(1.0, 1.0)]))

    for tuned, general in zip(*map(jax.tree.leaves, both(p, loss)), strict=True):
        np.testing.assert_allclose(tuned, general, rtol=1e-8, atol=1e-11, equal_nan=False)
