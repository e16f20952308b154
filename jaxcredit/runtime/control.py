"""A solver's outer control flow: `lax` inside `jit`, and plain Python outside it.

Outside `jit` only the stages in use are compiled, each once, and a long run can report its
progress and be interrupted. A step must do all its array work in stages.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxcredit.runtime import programs
from jaxcredit.runtime.stage import is_eager

T = TypeVar("T")

_listener: contextvars.ContextVar[Callable[[float], None] | None] = contextvars.ContextVar(
    "listener", default=None
)


def repeat(more: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """Apply `step` while `more` holds."""
    if not is_eager(state):
        return lax.while_loop(more, step, state)
    while more(state):
        state = step(state)
    return state


def branch(test: Array, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """The result of one function or the other."""
    if not is_eager(test):
        return lax.cond(test, then, otherwise)
    return then() if test else otherwise()


def iterate(step: Callable[[T], tuple[T, Any, Array]], state: T) -> tuple[T, Any]:
    """The last state and result of `step`, which gives those two and whether to go on."""
    if not is_eager(state):
        start = state, _zeros(jax.eval_shape(step, state)[1]), jnp.array(True)
        return lax.while_loop(lambda c: c[2], lambda c: step(c[0]), start)[:2]
    while True:
        state, result, again = step(state)
        if not again:
            return state, result


def for_each(function: Callable[..., T], items: Any, /, *shared: Any, **static: Any) -> T:
    """Stack `function(item, *shared, **static)` over the first axis of `items`."""
    if not is_eager((items, shared)):
        return _mapped(function, tuple(static.items()))(items, shared)
    columns, structure = jax.tree.flatten(jax.device_get(items))
    results = []
    for row in zip(*columns, strict=True):
        results.append(function(jax.tree.unflatten(structure, row), *shared, **static))
        report_progress(len(results) / len(columns[0]))
    return _stacked(results)


def for_each_alike(function: Callable[..., T], items: Any, *shared: Any, **static: Any) -> T:
    """`for_each`, for a function whose work is always the same. A caller's `vmap` batches it."""
    if is_eager((items, shared)):
        return for_each(function, items, *shared, **static)
    return _batchable(function, tuple(static.items()))(items, shared)


def for_each_prepared(
    prepare: Callable[..., Any],
    function: Callable[..., tuple[T, Any]],
    aims: Any,
    items: Any,
    *shared: Any,
) -> T:
    """Stack the results of `function(item, prepare(aim, *shared), *shared)`.

    Each distinct aim is prepared once. With its result, `function` returns what the next item of
    the same aim gets in place of that.
    """
    if not is_eager((aims, items, shared)):
        return _mapped_prepared(prepare, function)(aims, items, shared)
    aims, items = jax.device_get((aims, items))
    groups: dict[bytes, list[int]] = {}
    for i, row in enumerate(zip(*jax.tree.leaves(aims), strict=True)):
        groups.setdefault(b"".join(x.tobytes() for x in row), []).append(i)
    results, count = {}, sum(map(len, groups.values()))
    for members in groups.values():
        prepared = prepare(_row(aims, members[0]), *shared)
        for i in members:
            results[i], prepared = function(_row(items, i), prepared, *shared)
            report_progress(len(results) / count)
    return _stacked([results[i] for i in range(count)])


def _row(tree: T, index: Any) -> T:
    return jax.tree.map(lambda x: x[index], tree)


def _stacked(results: list[T]) -> T:
    return jax.tree.map(lambda *x: np.stack(x) if x[1:] else np.asarray(x[0])[None], *results)


@functools.cache
def _mapped_prepared(prepare: Callable[..., Any], function: Callable[..., Any]) -> Any:
    @sequential_vmap
    def mapped(aims: Any, items: Any, shared: tuple[Any, ...]) -> Any:
        columns = jax.tree.leaves(aims)
        if len(columns[0]) == 1:
            found = function(_row(items, 0), prepare(_row(aims, 0), *shared), *shared)[0]
            return jax.tree.map(lambda x: jnp.asarray(x)[None], found)
        order = jnp.lexsort(columns)
        changes = jnp.stack([x[order[1:]] != x[order[:-1]] for x in columns]).any(axis=0)

        def step(prepared: Any, turn: tuple[Array, Array]) -> tuple[Any, Any]:
            i, is_new = turn
            prepared = lax.cond(is_new, lambda: prepare(_row(aims, i), *shared), lambda: prepared)
            return function(_row(items, i), prepared, *shared)[::-1]

        blank = _zeros(jax.eval_shape(prepare, _row(aims, 0), *shared))
        results = lax.scan(step, blank, (order, jnp.append(True, changes)))[1]
        return _row(results, jnp.argsort(order))

    return jax.jit(mapped)


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


@functools.cache
def _batchable(function: Callable[..., Any], static: tuple[Any, ...]) -> Callable[..., Any]:
    def mapped(items: Any, shared: tuple[Any, ...]) -> Any:
        return lax.map(lambda item: function(item, *shared, **dict(static)), items)

    return jax.jit(mapped)


@functools.cache
def _mapped(function: Callable[..., Any], static: tuple[Any, ...]) -> Callable[..., Any]:
    # A caller's `vmap` becomes a loop too. Batched, every adaptive loop would run for as long as
    # its slowest member, and memory would grow with the batch.
    return jax.jit(sequential_vmap(_batchable(function, static).__wrapped__))  # type: ignore[attr-defined]


programs.on_forgetting += [x.cache_clear for x in (_batchable, _mapped, _mapped_prepared)]


@contextlib.contextmanager
def watching_progress(listener: Callable[[float], None]) -> Iterator[None]:
    """Tell `listener` what fraction of the current pass over the work is done."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report_progress(fraction: Any) -> None:
    """Pass a fraction to the listener, if there is one and the work is not being traced."""
    if (listener := _listener.get()) is not None and is_eager(fraction):
        listener(float(fraction))
