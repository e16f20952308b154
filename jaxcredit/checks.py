"""Input checks that raise outside `jit` and become a flag inside it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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


def concrete(values: Any) -> np.ndarray | None:
    """The numbers behind an array, or None under `jit` or `vmap`. A bare `grad` has them."""
    if isinstance(values, jax.core.Tracer):
        values = jax.lax.stop_gradient(values)
    return None if isinstance(values, jax.core.Tracer) else np.asarray(values)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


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


def static_field(default: Any) -> Any:
    """A keyword-only setting that picks code or shapes, and so is never traced."""
    return dataclasses.field(default=default, kw_only=True, metadata={"static": True})


def settings_pytree(cls: type[T]) -> type[T]:
    """Register a dataclass as a pytree of its fields, checked only when a user builds it.

    JAX rebuilds pytrees around gradients and placeholders, which no check should see.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    names = [field.name for field in fields if field.name not in fixed]

    def flatten(instance: T) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(instance)
        return [values[name] for name in names], tuple(values[name] for name in fixed)

    def rebuild(static: tuple[Any, ...], leaves: Sequence[Any]) -> T:
        instance = object.__new__(cls)
        vars(instance).update(zip(names + fixed, (*leaves, *static), strict=True))
        return instance

    jax.tree_util.register_pytree_node(cls, flatten, rebuild)
    return cls
