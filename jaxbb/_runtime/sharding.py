"""What the types of arrays say about devices, and keeping that steady through a loop.

On explicit mesh axes a type holds a sharding, and under `jax.shard_map` the axes over which the
array varies. Without a mesh, nothing here changes anything.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxbb._runtime.internals import trace, type_of, varying_of
from jaxbb._tree import Tree, explicit_sharding


def is_manual() -> bool:
    """Whether this is being traced under `jax.shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: Any) -> frozenset:
    """The axes of `jax.shard_map` over which any of these arrays or types varies."""
    return frozenset().union(*(varying_of(leaf) for leaf in jax.tree.leaves(tree)))


def sharded_axes(tree: Any) -> frozenset:
    """The explicit axes over which any of these arrays or types is split."""
    entries = [tuple(type_of(leaf).sharding.spec) for leaf in jax.tree.leaves(tree)]
    return frozenset(jax.tree.leaves(entries))


def vary(tree: Tree, axes: frozenset) -> Tree:
    def cast(leaf: Array) -> Array:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(sorted(missing, key=str)), to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def vary_alike(tree: Tree) -> Tree:
    """All of ``tree`` varying by device where any of it does, as the carry of a loop must."""
    return vary(tree, varying_axes(tree))


def vary_with(x0: Tree, influences: Callable[[Tree], Any]) -> Tree:
    """``x0``, varying under `jax.shard_map` wherever the arrays ``influences(x0)`` do.

    A solver calls this before it traces its function for use, since the gradient by a point that
    all devices share is the sum over their problems.
    """
    if not is_manual():
        return x0
    return vary(x0, varying_axes((x0, trace(influences, x0).output_types())))


def spread_like(tree: Tree, like: Any) -> Tree:
    """``tree``, with each leaf varying and sharded at least as the array or type in ``like``."""

    def spread(leaf: Array, other: Any) -> Array:
        if sharded_axes(other):
            wanted, own = type_of(other).sharding, jax.typeof(leaf).sharding
            if wanted.spec != own.spec:
                leaf = jax.reshard(leaf, NamedSharding(wanted.mesh, PartitionSpec(*wanted.spec)))
        return vary(leaf, varying_axes(other))

    return jax.tree.map(spread, tree, like)


def fill_like(part: Array, like: Array) -> Array:
    """The sum of a scalar over the devices that share ``like``, in every entry of such an array."""
    extra = varying_axes(part) - varying_axes(like)
    whole = lax.psum(part, tuple(sorted(extra, key=str))) if extra else part
    whole = vary(whole.astype(like.dtype), varying_axes(like))
    return lax.broadcast_in_dim(whole, like.shape, (), out_sharding=explicit_sharding(like))


def placement(tree: Any) -> list[tuple]:
    """The part of each leaf's type that concerns devices."""
    types = map(type_of, jax.tree.leaves(tree))
    return [(tuple(each.sharding.spec), varying_of(each)) for each in types]
