"""Input checks that raise outside `jit` and become a flag inside it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.runtime.tracing import concrete, is_traced

T = TypeVar("T")


class Rule(NamedTuple):
    """A condition on every entry of an input, with the words for its breach.

    `holds` uses operators only, so that it serves NumPy and traced arrays alike.
    """

    name: str
    holds: Callable[[Any], Any]
    remedy: str

    def enforce(self, values: Any, locate: Callable[[int], str] | None = None) -> None:
        """Raise on the first entry that breaks the rule, if the values are known.

        `locate` names a position along the first axis.
        """
        known = concrete(values)
        if known is None:
            return
        # A scalar that was broadcast to every row need be tried only once.
        if known.size > 1 and not any(known.strides) and self.holds(known.flat[:1]).all():
            return
        broken = np.flatnonzero(~self.holds(known))
        if broken.size:
            where = f" in {locate(int(broken[0]) * len(known) // known.size)}" if locate else ""
            others = f" (and {broken.size - 1} more)" if broken.size > 1 else ""
            found = known.flat[broken[0]]
            raise ValueError(f"{self.name} is {found:.12g}{where}{others}: {self.remedy}")

    def flag(self, values: Array) -> Array:
        """Whether all entries keep the rule."""
        return jnp.all(self.holds(values))


RTOL = Rule("rtol", lambda x: (x > 0) & (x < 1), "give a fraction between 0 and 1 (0.2% is 0.002)")


def as_floats(name: str, values: Any) -> Any:
    """A float array: NumPy for known numbers, so that checking them compiles nothing."""
    if is_traced(values):
        return jnp.asarray(values, dtype=float)
    try:
        if values is None or np.iscomplexobj(values):
            raise TypeError
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} is not numeric: give a real number or a rectangular array of them"
        ) from None


def as_scalar(rule: Rule, value: Any) -> Any:
    """One number that keeps the rule: a Python float, unless it is traced."""
    number = as_floats(rule.name, value)
    if number.ndim:
        raise ValueError(f"{rule.name} has shape {number.shape}: give a single number")
    rule.enforce(number)
    return number if is_traced(number) else float(number)


def whole_number(name: str, least: int) -> Rule:
    """The rule for counts."""
    return Rule(
        name,
        lambda x: (x >= least) & (x < 2.0**53) & (x == x.round()),
        f"give a whole number, {least} or more",
    )


def choice(name: str, value: T, options: tuple[Any, ...]) -> T:
    """`value`, which must be one of the options."""
    if not isinstance(value, str | int | np.integer) or value not in options:
        raise ValueError(f"{name} is {value!r}: give one of {', '.join(map(repr, options))}")
    return value


def require_float64() -> None:
    """Raise if JAX would compute in single precision."""
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "risk measures need float64, which is off: unset JAX_ENABLE_X64, or set it to 1"
        )


def typed_key(key: Any) -> Array:
    """A single typed random key; with none, a fixed one."""
    if key is None:
        return jax.random.key(0)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    if shape != () or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise ValueError("key is not a single JAX random key: make one with jax.random.key(seed)")
    return key
