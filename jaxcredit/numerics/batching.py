"""Running one compiled solver on each of several queries."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.custom_batching import sequential_vmap

from jaxcredit.checks import is_traced


def one_at_a_time(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function so that `vmap` loops over it.

    Batched, every adaptive loop would run as long as the slowest member needs, and memory would
    grow with the batch.
    """
    bound = functools.partial(function, **options)
    return jax.jit(sequential_vmap(lambda *arguments: bound(*arguments)))


def for_each(function: Callable[[Any], Any], items: Any, traced: bool) -> Any:
    """Map along the first axis. Outside `jit`, any number of items share one compiled program."""
    if traced or is_traced(items):
        return jax.lax.map(function, items)
    columns, structure = jax.tree.flatten(jax.device_get(items))
    results = [function(structure.unflatten(row)) for row in zip(*columns, strict=True)]
    if is_traced(results):
        return jax.tree.map(lambda *x: jax.numpy.stack(x), *results)
    return jax.tree.map(lambda *x: np.stack(x), *results)
