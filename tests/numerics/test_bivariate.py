import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jaxcredit.numerics.bivariate import above_countermonotone

POINTS = np.array(
    [
        (-2.3, -2.3, 0.3),
        (-3.7, -1.2, 0.9),
        (-2, -2.01, 0.99),
        (0.4, -1, -0.6),
        (1.5, 0.7, 0),
        (-1, 1.2, 0.5),
    ]
)


def by_conditioning(a, b, r, df):
    """Given X = x, Y is a t variable with one more degree of freedom, or a normal one."""

    def integrand(x):
        if df is None:
            return stats.norm.pdf(x) * stats.norm.cdf(b, r * x, np.sqrt(1 - r * r))
        scale = np.sqrt((1 - r * r) * (df + x * x) / (df + 1))
        return stats.t.pdf(x, df) * stats.t.cdf(b, df + 1, r * x, scale)

    return integrate.quad(integrand, -np.inf, a, epsabs=0, epsrel=1e-11)[0]


@pytest.mark.parametrize("df", [None, 2.5])
def test_it_matches_quadrature(df):
    law, (a, b, r) = stats.norm if df is None else stats.t(df), POINTS.T
    found = jax.jit(above_countermonotone)(a, b, r, df) + np.maximum(law.cdf(a) + law.cdf(b) - 1, 0)
    np.testing.assert_allclose(found, [by_conditioning(*x, df) for x in POINTS], rtol=1e-8)
