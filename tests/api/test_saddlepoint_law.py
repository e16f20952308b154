"""The formulas of Huang (2009), chapter 7."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcredit as jc
from experiments.laws.thesis.formulas import binomial, chapter_7, gamma


@pytest.mark.parametrize(
    "entry", list(chapter_7()), ids=lambda entry: f"{entry.name}-{entry.field}"
)
def test_tables(entry):
    values, allowed, _ = entry.result()
    assert np.all(np.abs(values - entry.reference) <= allowed)


@pytest.mark.parametrize("formula", [1, 2, 3, 4])
def test_the_normal_law_is_exact(formula):
    law, x = jc.SaddlepointLaw(_normal), np.array([-9.0, -1e-7, 0.0, 1e-3, 0.4, 20.0])
    tail = stats.norm.sf(x)
    np.testing.assert_allclose(law.tail_probability(x, formula=formula).value, tail, rtol=1e-9)
    excess = stats.norm.pdf(x) - x * tail
    np.testing.assert_allclose(law.stop_loss(x, formula=formula).value, excess, rtol=1e-9)


def _normal(t):
    return t * t / 2


@pytest.mark.parametrize("measure", ["tail_probability", "stop_loss"])
def test_values_and_slopes_are_smooth_through_a_saddlepoint_of_zero(measure):
    x = 10 + np.linspace(-2, 2, 401)

    def total(x):
        values = getattr(gamma(10)[0], measure)(x).value
        return values.sum(), values

    slopes, values = jax.grad(total, has_aux=True)(x)
    np.testing.assert_allclose(np.diff(values) / 0.01, (slopes[1:] + slopes[:-1]) / 2, atol=1e-6)
    assert np.abs(np.diff(slopes, 4)).max() < 1e-7


def test_a_lattice_law_is_differentiable_in_its_parameter_at_the_mean():
    def tail(p):
        law = jc.SaddlepointLaw(lambda t: 100 * jnp.log1p(p * jnp.expm1(t)), lattice=True)
        return law.tail_probability(15).value

    assert jax.grad(tail)(0.15) == pytest.approx(100 * stats.binom.pmf(14, 99, 0.15), rel=1e-4)


@pytest.mark.parametrize("p", [0.15, 0.001])
def test_at_and_beyond_the_ends_of_the_support(p):
    law, x = binomial(15, p)[0], np.array([-3.0, 0.0, 15.0, 16.0, 40.0])
    np.testing.assert_allclose(law.tail_probability(x).value, [1, 1, p**15, 0, 0], rtol=1e-6)
    np.testing.assert_allclose(law.density(x).value, stats.binom.pmf(x, 15, p), rtol=1e-6)
    np.testing.assert_allclose(law.stop_loss(x).value, np.maximum(15 * p - x, 0))
    assert np.isnan(law.saddlepoint(x)).all()
    assert gamma(10)[0].tail_probability([-1.0, 0.0]).value.tolist() == [1, 1]


def test_a_very_skewed_law_warns():
    with pytest.warns(jc.AccuracyWarning, match="breaks down"):
        assert 0 <= gamma(0.02)[0].tail_probability(0.02).value <= 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jc.SaddlepointLaw(jnp.exp), r"cgf\(0\) is 1"),
        (lambda: jc.SaddlepointLaw(_normal, domain=(1, 2)), "low < 0 < high"),
        (lambda: jc.SaddlepointLaw(_normal).stop_loss(1, formula=5), "formula is 5"),
        (lambda: jc.SaddlepointLaw(_normal).stop_loss(np.nan), "x is nan"),
        (lambda: gamma(10)[0].partial_exp_mean(3), "not finite"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
