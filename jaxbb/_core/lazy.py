"""Skipping passes over memory that a turn seldom needs.

For short vectors a branch costs more than the pass, so these do the work and select.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._tree import Tree

T = TypeVar("T")

_LONG = 4096


def is_long(x: Tree) -> bool:
    return tree.count(x) >= _LONG


def when(needed: Array, compute: Callable[[], T], otherwise: T, x: Tree) -> T:
    """``compute()`` if it is ``needed``. It reads vectors like ``x``, and its result is small."""
    if is_long(x):
        return lax.cond(needed, compute, lambda: otherwise)
    return tree.where(needed, compute(), otherwise)


def overwrite(needed: Array, source: Callable[[], T], target: T, x: Tree) -> tuple[T, Array]:
    """``source()`` if it is ``needed``, else ``target``; and a ``True`` that is ready afterwards.

    A `lax.cond` would copy ``target`` through its idle branch, so this is a loop of at most one
    turn. Whatever overwrites the source later must depend on the returned flag: without that order
    XLA protects the source with a copy, every time.
    """
    if not is_long(x):
        return tree.where(needed, source(), target), jnp.array(True)
    pending, target = lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (~carry[0], tree.where(carry[0], source(), carry[1])),
        (needed, target),
    )
    return target, ~pending
