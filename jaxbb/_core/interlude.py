"""Rare work on the whole state of a loop, at no cost to the turns that do without it."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._core import sharding
from jaxbb._core.tracing import trace

T = TypeVar("T")


def interlude(needed: Array, change: Callable[[T, Any], T], state: T, inputs: Any) -> T:
    """``change(state, inputs)`` if it is ``needed``, else ``state``.

    A `lax.cond` would copy the state through its idle branch, and under `jax.vmap` would always
    run both, so this is a loop of at most one turn.
    """

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        pending, state = carry
        # XLA would lift work on the inputs alone out of the loop, and so do it every time.
        changed = change(state, tree.where(pending, inputs, tree.zeros_like(inputs)))
        return sharding.spread_like((~pending, changed), carry)

    start = needed, state
    if sharding.is_manual() or sharding.sharded_axes((state, inputs)):
        start = sharding.spread_like(start, trace(once, start).output_types())
    return lax.while_loop(lambda carry: carry[0], once, start)[1]
