"""A Poisson number of defaults, each with a fixed loss."""

from jaxcredit.models.losses.bernoulli import Bernoulli
from jaxcredit.runtime.tracing import pytree


@pytree
class Poisson(Bernoulli):
    """A name whose defaults have the mean λ is a pool of `trials` obligors with p = λ / `trials`.

    So every method for pools serves it. The variance is λ (1 - λ / 2³²) in place of λ.
    """

    trials = 2.0**32
