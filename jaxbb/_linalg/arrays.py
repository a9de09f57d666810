"""Array operations that hold in any units, and under `jax.shard_map`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._runtime import sharding
from jaxbb._tolerances import full_precision

T = TypeVar("T")


def dot(a: Array, v: Array) -> Array:
    """``a @ v``. In one CPU kernel XLA vectorizes a product with a matrix, but not a sum."""
    if not 16 <= a.shape[-1] < 4096:
        return jnp.sum(a * jnp.broadcast_to(v, a.shape), axis=-1)
    if a.ndim == 1:
        return dot(jnp.stack([a, a]), v)[0]
    return product(a, v)


def product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=full_precision(jnp.result_type(a, b)))


def total(a: Array) -> Array:
    """The sum along the last axis."""
    return dot(a, jnp.ones(a.shape[-1], a.dtype))


def norm(a: Array) -> Array:
    """The 2-norm along the last axis, safe from overflow and underflow."""
    if a.shape[-1] == 1:  # see `tree.norm`
        return jnp.abs(a[..., 0])
    limits = jnp.finfo(a.dtype)
    unit = jnp.clip(total(jnp.abs(a)), limits.tiny, 1 / limits.tiny)
    return unit * plain_norm(a * (1 / unit)[..., None])


def plain_norm(a: Array) -> Array:
    """The same for entries that have no unit."""
    return jnp.sqrt(total(a * a))


def reciprocal(a: Array) -> Array:
    """``1 / a`` for a size, and 0 for 0."""
    return jnp.where(a > 0, 1 / jnp.where(a > 0, a, 1), 0)


def unfused(product: Array) -> Array:
    """The same values, computed apart from a sum that is their only reader.

    On a CPU, jaxlib 0.10.2 returns garbage for a long sum fused with two pads, as the transposes
    of slices are. It fuses through a barrier, but not through a select.
    """
    return jnp.where(product == 0, 0, product)


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, with all of its carry varying by device if any of it does."""
    return lax.while_loop(goes_on, body, sharding.vary_alike(start))


def unrolls(passes: int) -> bool:
    """Whether to write a loop out. That spares a GPU two in three of its kernel launches."""
    return passes <= 8 and jax.default_backend() != "cpu"


def row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def branch(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    # Under shard_map, JAX cannot batch a branch that closes over what the devices share.
    if sharding.is_manual():
        return tree.where(needed, compute(), otherwise)
    return lax.cond(needed, compute, lambda: otherwise)


def materialize(values: T, x: Array, most: int) -> T:
    """``values``, a function of ``x``, with its float arrays of up to ``most`` entries in memory.

    On a CPU, XLA takes sines for cheap and computes them anew at each use, past any barrier. But
    it stores what enters a loop, even this one, which runs only if all is NaN anyway.
    """
    if jax.default_backend() != "cpu":
        return values
    leaves, structure = jax.tree.flatten(values)
    chosen = {
        i: leaf
        for i, leaf in enumerate(leaves)
        if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) and 1 < jnp.size(leaf) <= most
    }

    def spoil(carry: tuple) -> tuple:
        return ~carry[0], jax.tree.map(lambda leaf: leaf * jnp.nan, carry[1])

    _, chosen = lax.while_loop(lambda carry: carry[0], spoil, (jnp.isnan(x[0]), chosen))
    return jax.tree.unflatten(structure, [chosen.get(i, leaf) for i, leaf in enumerate(leaves)])
