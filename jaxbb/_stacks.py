"""Several vectors as one pytree, whose leaves have a leading axis."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._runtime import lazy, sharding
from jaxbb._settings import is_traced
from jaxbb._tolerances import full_precision
from jaxbb._tree import Tree

_FEW = 8  # rows, up to which a product is cheaper written out


def zeros(rows: int, like: Tree) -> Tree:
    return jax.tree.map(lambda a: lax.broadcast(jnp.zeros_like(a), (rows,)), tree.widen(like))


def row(stack: Tree, index: Array | int) -> Tree:
    def take(rows: Array) -> Array:
        return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(take, stack)


def with_row(stack: Tree, index: Array, vector: Tree) -> Tree:
    def write(rows: Array, new: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, new, index, 0, allow_negative_indices=False)

    def put(rows: Array, new: Array) -> Array:
        if lazy.is_short(new):
            # Under vmap an update at an index is a scatter, which costs more than this.
            here = (jnp.arange(len(rows), dtype=index.dtype) == index).reshape(-1, *[1] * new.ndim)
            return tree.where(here, lax.broadcast(new, (len(rows),)), rows)
        if new.ndim > 1 and len(rows) >= _FEW and is_traced(new) and jax.default_backend() == "cpu":
            # A product flattens the rows, for which XLA would repeat the update on a copy of them
            # all. It moves nothing out of a loop.
            return lazy.update(index >= 0, write, rows, new)
        return write(rows, new)

    return jax.tree.map(put, stack, tree.cast_like(vector, stack))


def products(stack: Tree, vector: Tree) -> Array:
    """The real inner product of each row with ``vector``."""
    count = len(jax.tree.leaves(stack)[0])
    if jax.device_count() > 1 and count <= _FEW:
        # The devices then exchange nothing but scalars, which XLA sends together.
        return jnp.stack([tree.dot(row(stack, index), vector) for index in range(count)])

    def of_leaf(rows: Array, leaf: Array) -> Array:
        if sharding.sharded_axes((rows, leaf)):
            # A contraction refuses sharded axes.
            sums = jnp.sum(rows * jnp.conj(leaf)[None], axis=tuple(range(1, rows.ndim)))
        else:
            precision = full_precision(rows.dtype)
            sums = jnp.tensordot(rows, jnp.conj(leaf), leaf.ndim, precision=precision)
        return jnp.real(sums).astype(tree.scalar_dtype(vector))

    return jax.tree.reduce(jnp.add, jax.tree.map(of_leaf, stack, tree.widen(vector)))


def combination(weights: Array, stack: Tree) -> Tree:
    """The sum of the rows, each times its weight."""

    def of_leaf(rows: Array) -> Array:
        factors = weights.astype(rows.dtype)
        if not sharding.sharded_axes(rows) and (len(rows) > _FEW or lazy.is_short(rows[0])):
            return jnp.tensordot(factors, rows, 1, precision=full_precision(rows.dtype))
        # Written out, it becomes part of the pass that uses it.
        return sum((factors[i] * rows[i] for i in range(1, len(rows))), factors[0] * rows[0])

    return jax.tree.map(of_leaf, stack)
