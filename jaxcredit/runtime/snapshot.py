"""Keys for compiled programs that contain a user's code.

JAX keeps a program by the identity of its static arguments. A user's function may read an
attribute, a global or an array that changes between calls, and the old numbers would then stay
compiled in. So the key also holds a digest of what the function computes now.
"""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxcredit.runtime.tracing import is_traced, pytree


class Snapshot:
    """A user's object at one moment. Two are equal if the object is, and computes the same.

    Args:
        owner: The object. Calling the snapshot calls it.
        function: What the library asks of the object, which is traced once but not compiled.
        arguments: Examples of that function's arguments, or their shapes and types.
    """

    def __init__(self, owner: Any, function: Callable[..., Any], *arguments: Any) -> None:
        # A new function each time, since JAX keeps traces by identity too.
        program = jax.make_jaxpr(lambda *x: function(*x))(*arguments)
        self.owner = owner
        self._key: Any = _identity(owner), _digest(program)

    def __call__(self, *arguments: Any) -> Any:
        return self.owner(*arguments)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.owner)


class _Program(Snapshot):
    """What a function computed when it was traced, but for any traced numbers that it read."""

    def __init__(self, jaxpr: Any, known: list[Any]) -> None:
        self.owner, self.known = jaxpr, known
        self._key = _digest(jaxpr, [x for x in known if x is not None])

    def __repr__(self) -> str:
        return f"<program {self._key.hex()[:16]}>"


@pytree
class Traced:
    """A user's function with one result. Its leaves are the traced numbers that it closes over."""

    program: _Program = dataclasses.field(metadata={"static": True})
    moving: list[Any]

    def __call__(self, *arguments: Any) -> Any:
        moving = iter(self.moving)
        constants = [next(moving) if x is None else x for x in self.program.known]
        return jax.core.eval_jaxpr(self.program.owner, constants, *jax.tree.leaves(arguments))[0]


def traced(function: Callable[..., Any], *arguments: Any) -> tuple[Traced, Any]:
    """The function as it is now, for arguments like these; and the shape of its result."""
    found, result = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
    known = [None if is_traced(x) else x for x in found.consts]
    return Traced(_Program(found.jaxpr, known), list(filter(is_traced, found.consts))), result


def _digest(program: Any, more: Sequence[Any] = ()) -> Any:
    """Of a jaxpr's text and numbers. With a number that is being traced, it equals no other."""
    digest, constants = hashlib.sha256(str(program).encode()), [*_constants(program), *more]
    if is_traced(constants):
        return os.urandom(32)
    for constant in constants:
        is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            data = jax.random.key_data(constant) if is_key else constant
        digest.update(np.asarray(data).tobytes())
    return digest.digest()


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
