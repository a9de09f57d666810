"""Skipping work that an iteration seldom needs.

On an accelerator `without_branches` rewrites these to do the work and select.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._runtime import sharding
from jaxbb._runtime.internals import trace
from jaxbb._runtime.internals.branches import OPTIONAL
from jaxbb._tree import Tree

T = TypeVar("T")

_SHORT = 64  # entries, up to which a pass costs no more than a branch or a call
_LONG = 4096  # and from which it costs more than all of an iteration's work on scalars


def is_short(x: Tree) -> bool:
    return tree.count(x) <= _SHORT


def is_long(x: Tree) -> bool:
    return tree.count(x) >= _LONG


def once(flag: Array) -> Array:
    """``flag``, computed once. XLA copies cheap logic into every reader, but never a square root.

    The copies would take several times as long to compile as all the rest of a small solve.
    """
    return lax.sqrt(flag.astype("float32")) > 0


def when(needed: Array, compute: Callable[[], T], otherwise: T, x: Tree) -> T:
    """``compute()`` if it is ``needed``. It reads vectors like ``x``, and its result is small."""
    vary = functools.partial(sharding.vary, axes=sharding.varying_axes((needed, x)))
    with jax.named_scope(OPTIONAL):
        return lax.cond(needed, lambda: vary(compute()), lambda: vary(otherwise))


def when_long(needed: Array, compute: Callable[[], T], otherwise: T, x: Tree) -> T:
    """For an optax update too: outside `jax.jit`, each call would compile a branch anew."""
    if is_long(x):
        return when(needed, compute, otherwise, x)
    return tree.where(needed, compute(), otherwise)


def overwrite(needed: Array, source: Callable[[Array], T], target: T, x: Tree) -> tuple[T, Array]:
    """``source(needed)`` if it is ``needed``, else ``target``; and a ``True`` that waits for it.

    A `lax.cond` would copy ``target`` through its idle branch, so this is a loop of at most one
    pass. Whatever overwrites the source later must depend on the returned flag: without that order
    XLA protects the source with a copy, every time. And any work in ``source`` must depend on its
    argument, or XLA lifts it out of the loop.
    """
    selected = tree.where(needed, source(needed), target)
    if is_short(x):
        return selected, jnp.array(True)

    def arrays(values: T) -> T:
        return jax.tree.map(lambda leaf: leaf if leaf.ndim else None, values)

    def write(carry: tuple[Array, T]) -> tuple[Array, T]:
        now, old = carry
        return jnp.zeros_like(now), tree.where(now, arrays(source(now)), old)

    pending, written = _at_most_once(write, (needed, arrays(target)))
    return jax.tree.map(lambda a, b: b if a.ndim else a, selected, written), ~pending


def update(needed: Array, change: Callable[[T, Any], T], state: T, inputs: Any) -> T:
    """``change(state, inputs)`` if it is ``needed``, else ``state``.

    A `lax.cond` would copy the state through its idle branch, and under `jax.vmap` would always
    run both, so this is a loop of at most one pass.
    """

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        pending, state = carry
        # XLA would lift work on the inputs alone out of the loop, and so do it every time.
        changed = change(state, tree.where(pending, inputs, tree.zeros_like(inputs)))
        return sharding.spread_like((~pending, changed), carry)

    start = needed, state
    if sharding.is_manual() or sharding.sharded_axes((state, inputs)):
        start = sharding.spread_like(start, trace(once, start).output_types())
    return _at_most_once(once, start)[1]


def _at_most_once(body: Callable, start: tuple[Array, T]) -> tuple[Array, T]:
    with jax.named_scope(OPTIONAL):
        return lax.while_loop(lambda carry: carry[0], body, start)
