"""Links between a mean in (0, 1) and a linear predictor: Huang (2009), section 4.3.2."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.numerics.special import normal_cdf, normal_quantile

# By name: from the predictor to the mean, and back.
LINKS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "logit": (jax.nn.sigmoid, jax.scipy.special.logit),
    "probit": (normal_cdf, normal_quantile),
    "cloglog": (
        lambda eta: -jnp.expm1(-jnp.exp(jnp.minimum(eta, 6.0))),
        lambda mean: jnp.log(-jnp.log1p(-mean)),
    ),
}


def mean_of(link: str, eta: Array) -> Array:
    """The mean for the predictor `eta`, kept off 0 and 1, where a beta law has no shapes."""
    return jnp.clip(LINKS[link][0](eta), 1e-12, 1 - 1e-12)
