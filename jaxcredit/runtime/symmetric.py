"""A symmetric linear map that JAX can transpose and batch, though it cannot see inside it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcredit.runtime.control import for_each

_symmetric = Primitive("symmetric_map")
_symmetric.multiple_results = True


def symmetric_map(
    function: Callable[..., list[Array]], fixed: Any, vector: list[Array], **static: Any
) -> list[Array]:
    """`function(vector, fixed, **static)`, which must be linear and symmetric in the vector.

    It has no derivative in `fixed`. Outside `jit` it is called as it is, and so may run stages.
    """
    leaves, structure = jax.tree.flatten(fixed)
    settings = {"function": function, "structure": structure, "static": tuple(static.items())}
    return _symmetric.bind(*leaves, *vector, **settings)


def _apply(*operands: Any, function: Any, structure: Any, static: Any) -> list[Array]:
    leaves, vector = operands[: structure.num_leaves], operands[structure.num_leaves :]
    found = function(list(vector), jax.tree.unflatten(structure, leaves), **dict(static))
    return [jnp.asarray(x) for x in found]


def _shapes(*operands: Any, structure: Any, **_: Any) -> list[Any]:
    return [x.update(weak_type=False) for x in operands[structure.num_leaves :]]


def _jvp(primals: Any, tangents: Any, **settings: Any) -> Any:
    count = settings["structure"].num_leaves
    moves = map(ad.instantiate_zeros, tangents[count:])
    return _symmetric.bind(*primals, **settings), _symmetric.bind(
        *primals[:count], *moves, **settings
    )


def _transpose(cotangents: Any, *operands: Any, **settings: Any) -> list[Any]:
    count = settings["structure"].num_leaves
    found = _symmetric.bind(*operands[:count], *map(ad.instantiate_zeros, cotangents), **settings)
    pairs = zip(operands[count:], found, strict=True)
    return [None] * count + [y if ad.is_undefined_primal(x) else None for x, y in pairs]


def _batched(operands: Any, axes: Any, **settings: Any) -> tuple[list[Array], list[int]]:
    """One member after another."""
    pairs = list(zip(operands, axes, strict=True))
    members = [None if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    shared = [x if axis is None else None for x, axis in pairs]
    found = [jnp.asarray(x) for x in for_each(_member, members, shared, **settings)]
    return found, [0] * len(found)


def _member(own: list[Any], shared: list[Any], **settings: Any) -> list[Array]:
    operands = (y if x is None else x for x, y in zip(own, shared, strict=True))
    return _symmetric.bind(*operands, **settings)


_symmetric.def_impl(_apply)
_symmetric.def_abstract_eval(_shapes)
mlir.register_lowering(_symmetric, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_jvps[_symmetric] = _jvp
ad.primitive_transposes[_symmetric] = _transpose
batching.primitive_batchers[_symmetric] = _batched
