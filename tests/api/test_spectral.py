"""Spectral risk against its definition on exact laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr, ndtri

import jaxcredit as jc
from experiments.cases import outcome_book
from tests.books import EAD, PD, assert_close, assert_covers, lumpy
from tests.truth import enumerate_law

SLOW = pytest.mark.slow
POOL = jc.Portfolio(ead=1.0, pd=0.03, rho=0.2, count=200)
# Of `desk`, from its law by convolution.
WANG_2 = 378.4826


def wang(shift):
    return lambda u: ndtr(ndtri(u) + shift)


DISTORTIONS = {
    "mean": lambda u: u,
    "es": lambda u: jnp.minimum(u / 0.0123, 1),
    "var": lambda u: u > 0.0123,
    "glue": lambda u: jnp.where(u > 0.05, 1, jnp.interp(u, jnp.array([0, 0.01, 0.05]), HEIGHTS)),
    "concave": wang(1.0),
    "convex": lambda u: u**2,
}
HEIGHTS = np.array([0, 0.3, 0.7])


def exact(law, distortion):
    """The measure, and each row's part of it."""
    tails = np.clip(np.cumsum(law.mass[::-1])[::-1], 0, 1)
    tails[0] = 1
    weights = -np.diff(np.asarray(distortion(np.append(tails, 0.0)), float))
    return weights @ law.loss, weights @ law.by_row


@pytest.mark.parametrize("name", DISTORTIONS)
def test_against_enumeration(name):
    book, distortion = lumpy(), DISTORTIONS[name]
    known, by_row = exact(enumerate_law(book), distortion)
    risk, shares = jc.spectral_risk(book, distortion), jc.spectral_contributions(book, distortion)
    assert_covers(risk, known, rtol=0.005 if name in ("concave", "convex") else 1e-6)
    assert_covers(shares, by_row, rtol=0.01)
    assert_close(shares.total.value, risk.value, rtol=1e-9)
    assert_close(shares.total.error, risk.error, rtol=0.1, atol=1e-6)


def test_a_kink_and_a_step_on_the_edge_of_an_atom():
    loan = lumpy(pd=np.where(EAD.max() == EAD, 0.01, 0.0))
    assert_covers(jc.spectral_risk(loan, lambda u: jnp.minimum(u / 0.01, 1)), 0.35 * EAD.max())
    assert jc.spectral_risk(loan, lambda u: u > 0.01).value == pytest.approx(0, abs=1e-12)


def test_an_edited_distortion_is_read_again():
    tail = np.array(0.1)

    def distortion(u):
        return jnp.minimum(u / tail, 1)

    for tail[...] in (0.1, 0.02):
        assert_covers(jc.spectral_risk(lumpy(), distortion), enumerate_law(lumpy()).es(1 - tail))


def test_too_few_levels_are_flagged():
    with pytest.warns(jc.AccuracyWarning):
        found = jc.spectral_risk(lumpy(), wang(2.0), levels=3)
    assert abs(found.value - exact(enumerate_law(lumpy()), wang(2.0))[0]) < 3 * found.error


@SLOW
def test_the_desk():
    for key in map(jax.random.key, range(3)):
        found = jc.spectral_risk(outcome_book("desk"), wang(2.0), key=key)
        assert found.ok and abs(found.value - WANG_2) < min(3 * found.error, 0.005 * WANG_2)


@SLOW
@pytest.mark.parametrize("name", ["concave", "convex"])
def test_gains_and_a_borrower_s_loans(name):
    ead = EAD * np.array([1, -1, -1, 1, 1, -1, 1, 1])
    known, by_row = exact(enumerate_law(lumpy(ead=ead, shorts=True)), DISTORTIONS[name])
    # The first name borrows in two parts.
    twice = {key: np.asarray(getattr(lumpy(), key))[[0, *range(8)]] for key in ("pd", "lgd", "rho")}
    parts = np.array([0.25, 0.75])
    book = jc.Portfolio(
        ead=np.r_[parts * ead[0], ead[1:]], **twice, obligor=list("aabcdefgh"), shorts=True
    )
    shares = jc.spectral_contributions(book, DISTORTIONS[name])
    assert_covers(shares, np.r_[parts * by_row[0], by_row[1:]], rtol=0.01)
    assert_covers(shares.total, known, rtol=0.01)


@SLOW
@pytest.mark.parametrize(
    "method",
    [jc.Exact(), jc.MonteCarlo(1_000_000), jc.TwoStep(20_000)],
    ids=lambda method: type(method).__name__,
)
def test_other_methods(method):
    known = exact(enumerate_law(POOL), wang(1.0))[0]
    found = jc.spectral_risk(POOL, wang(1.0), method=method)
    assert_covers(found, known, rtol=0.02)


@SLOW
def test_wang_s_transform_shifts_the_factor_of_a_large_pool():
    found = jc.spectral_risk(POOL, wang(1.0), method=jc.LargePool())
    assert_covers(found, 200 * ndtr(ndtri(0.03) + 0.2**0.5), rtol=0.005)


@SLOW
@pytest.mark.parametrize(
    ("method", "shift", "words"),
    [(jc.MonteCarlo(1_000_000), 3.0, "too few scenarios"), (jc.Saddlepoint(), 1.0, "breaks down")],
)
def test_a_level_at_which_the_method_fails_is_flagged(method, shift, words):
    with pytest.warns(jc.AccuracyWarning, match=words):
        found = jc.spectral_risk(POOL, wang(shift), method=method)
    assert abs(found.value - exact(enumerate_law(POOL), wang(shift))[0]) < 3 * found.error


@SLOW
@pytest.mark.parametrize(
    ("family", "parameter"), [(wang, 1.0), (lambda a: lambda u: jnp.minimum(u / a, 1), 0.02)]
)
def test_derivatives_under_jit(family, parameter):
    def risk(pd, rho, parameter):
        return jc.spectral_risk(POOL.replace(pd=pd, rho=rho), family(parameter), method=jc.Exact())

    at = np.array([0.03, 0.2, parameter])
    slopes = jax.jit(jax.grad(lambda x: risk(*x).value))(at)
    for slope, step in zip(slopes, 1e-4 * np.diag(at), strict=True):
        high, low = (
            exact(enumerate_law(POOL.replace(pd=pd, rho=rho)), family(parameter))[0]
            for pd, rho, parameter in (at + step, at - step)
        )
        assert slope == pytest.approx((high - low) / (2 * step.sum()), rel=0.02)


@SLOW
def test_traced_faults_give_a_status():
    def risk(top, pd):
        return jc.spectral_risk(lumpy(pd=pd), lambda u: top * u)

    found = jax.jit(jax.vmap(risk))(np.array([1.0, 0.9, 1.0]), np.stack([PD, PD, -PD]))
    assert found.status.tolist() == [jc.Status.OK, *[jc.Status.INVALID_INPUT] * 2]
    assert found.value[0] == pytest.approx(jc.expected_loss(lumpy()).value)
    assert np.isnan(found.value[1:]).all()


@pytest.mark.parametrize(
    ("distortion", "words"),
    [
        (lambda u: 0.9 * u, "0 at 0 and 0.9 at 1: give one that rises from 0 to 1"),
        (lambda u: 1 - u, "1 at 0 and 0 at 1"),
        (lambda u: u + jnp.sin(2 * np.pi * u), "and goes from"),
        (lambda u: u * (1 - jnp.log(u)), "nan at 0"),
        (lambda u: jnp.where(abs(u - 0.5) < 0.1, np.nan, u), "to nan at 0.4"),
        (lambda u: jnp.stack([u, u]), "one number"),
        (lambda u: min(u / 0.01, 1), "written with jax.numpy"),
        (0.99, "written with jax.numpy"),
    ],
)
def test_bad_distortions(distortion, words):
    with pytest.raises(ValueError, match=words):
        jc.spectral_risk(POOL, distortion)
    with pytest.raises(ValueError, match=words):
        jax.jit(lambda book: jc.spectral_risk(book, distortion))(POOL)
