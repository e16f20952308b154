"""Keys for compiled programs that contain a user's code.

JAX keeps a program by the identity of its static arguments. A user's function may read an
attribute, a global or an array that changes between calls, and the old numbers would then stay
compiled in. So the key also holds a digest of what the function computes now.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal


class Snapshot:
    """A user's object at one moment. Two are equal if the object is, and computes the same.

    Args:
        owner: The object. Calling the snapshot calls it.
        function: What the library asks of the object, which is traced once but not compiled.
        arguments: Examples of that function's arguments, or their shapes and types.
    """

    def __init__(self, owner: Any, function: Callable[..., Any], *arguments: Any) -> None:
        # A new function each time, since JAX keeps traces by identity too.
        traced = jax.make_jaxpr(lambda *x: function(*x))(*arguments)
        self.owner, digest = owner, hashlib.sha256(str(traced).encode())
        constants = _constants(traced)
        if any(isinstance(x, jax.core.Tracer) for x in constants):
            # The object reads a number that a transformation is tracing: it equals no other.
            self._key: Any = object()
            return
        for constant in constants:
            is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
            with jax.ensure_compile_time_eval():
                data = jax.random.key_data(constant) if is_key else constant
            digest.update(np.asarray(data).tobytes())
        self._key = _identity(owner), digest.digest()

    def __call__(self, *arguments: Any) -> Any:
        return self.owner(*arguments)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.owner)


def _identity(owner: Any) -> Any:
    """The object, or its address if it has no hash. The snapshot keeps that address in use."""
    try:
        hash(owner)
    except TypeError:
        return id(owner)
    return owner


def _constants(program: Any) -> list[Any]:
    """The numbers in a jaxpr and in those that it calls. Its text leaves out or shortens them."""
    jaxpr = getattr(program, "jaxpr", program)
    found = list(getattr(program, "consts", ()))
    operands = [x for equation in jaxpr.eqns for x in equation.invars] + list(jaxpr.outvars)
    found += [x.val for x in operands if isinstance(x, Literal)]
    for equation in jaxpr.eqns:
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple | list) else [parameter]:
                if hasattr(inner, "eqns"):
                    found += _constants(inner)
    return found
