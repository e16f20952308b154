"""Whether a proposal's density q is that of its sampler.

For any density r, the weight 2r / (q + r) has the mean 1 over draws that come half from the
sampler and half from r. With the model's own density for r, a fault far out in the tail would not
show. So r is a normal law fitted to other draws of the sampler, and the weight then has a mean
above 1 wherever q is too small.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.draws.proposals.contract import Proposal, log_normal_density
from jaxcredit.numerics.errors import replicate_error
from jaxcredit.numerics.sobol import scrambles, sobol_points
from jaxcredit.numerics.variates import normals_from

# The independent scrambles whose scatter gives the error of the mean weight.
_REPLICATES = 32
# The draws in each, from either law.
_DRAWS = 512
# A sound proposal is so many errors off less than once in a million times.
_ERRORS = 6.0
# A mean weight this close to 1 passes in any case: rounding, and a normal law's far tails.
_CLOSE = 1e-4
# The quartiles of a standard normal are this far apart.
_NORMAL_QUARTILES = 1.349


def density_matches(proposal: Proposal, dimension: int) -> Array:
    """Whether the mean weight is 1 within its error. The draws are always the same ones."""
    words, index = scrambles(jax.random.key(0), _REPLICATES + 1, dimension), jnp.arange(_DRAWS)
    sample = jax.vmap(proposal.sample)
    # Quartiles, since the sampler's tails may be too heavy for a variance.
    drawn = sample(sobol_points(words[-1], index))
    low, middle, high = jnp.quantile(drawn, jnp.array([0.25, 0.5, 0.75]), axis=0)[:, None]
    scale = (high - low) / _NORMAL_QUARTILES

    def mean_weight(scramble: Array) -> Array:
        u = sobol_points(scramble, index)
        z = jnp.concatenate([sample(u), middle + scale * normals_from(u)])
        log_r = log_normal_density((z - middle) / scale) - jnp.log(scale).sum()
        return 2 * jax.nn.sigmoid(log_r - jax.vmap(proposal.log_density)(z)).mean()

    means = lax.map(mean_weight, words[:-1])
    return jnp.abs(means.mean() - 1) <= _ERRORS * replicate_error(means) + _CLOSE
