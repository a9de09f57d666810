"""Arithmetic on pytrees, taken as vectors of a real inner-product space.

Half-precision leaves are widened to float32 before any arithmetic, and no operation relies on
dtype or rank promotion.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbb._settings import is_traced

Tree = Any

conj: Callable[[Tree], Tree] = optax.tree.conj
zeros_like: Callable[[Tree], Tree] = optax.tree.zeros_like


def count(tree: Tree) -> int:
    """The number of entries in all the leaves."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def scalar_dtype(tree: Tree) -> np.dtype:
    """The real dtype of inner products and step lengths: float32 at the least."""
    double = any(jnp.finfo(leaf.dtype).bits == 64 for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if double else np.float32)


def epsilon(tree: Tree) -> float:
    """The machine epsilon of the coarsest leaf."""
    return max((float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree)), default=0.0)


def is_complex(tree: Tree) -> bool:
    return any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(tree))


def widen(tree: Tree) -> Tree:
    return jax.tree.map(lambda a: a.astype("float32") if a.dtype.itemsize < 4 else a, tree)


def flushed(tree: Tree) -> Tree:
    """Subnormals as zeros, as XLA has them on a CPU. A tail among them would pass for rounding."""

    def flush(a: Array) -> Array:
        return jnp.where(abs(widen(a)) < jnp.finfo(scalar_dtype(a)).tiny, jnp.zeros_like(a), a)

    return tree if jax.default_backend() == "cpu" else jax.tree.map(flush, tree)


def cast_like(tree: Tree, like: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.asarray(a).astype(b.dtype), tree, like)


def explicit_sharding(array: Array) -> Any:
    """The sharding in the array's type, or ``None`` if that splits nothing."""
    placed = jax.typeof(array).sharding
    return placed if any(placed.spec) else None


def add(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(jnp.add, widen(a), widen(b))


def subtract(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(jnp.subtract, widen(a), widen(b))


def multiply(factors: Tree, tree: Tree) -> Tree:
    """The entrywise product of two trees of one structure."""
    return jax.tree.map(lambda f, a: jnp.asarray(f).astype(a.dtype) * a, factors, widen(tree))


def divide(tree: Tree, divisors: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a / b.astype(a.dtype), widen(tree), divisors)


def magnitudes(tree: Tree) -> Tree:
    return jax.tree.map(jnp.abs, widen(tree))


def real_ones(tree: Tree) -> Tree:
    return jax.tree.map(jnp.ones_like, magnitudes(tree))


def times(tree: Tree, factors: Tree) -> Tree:
    """The entrywise product, in the dtypes of ``tree``."""
    return cast_like(multiply(factors, tree), tree)


def scale(factor: ArrayLike, tree: Tree) -> Tree:
    return multiply(jax.tree.map(lambda _: factor, tree), tree)


def axpy(factor: ArrayLike, x: Tree, y: Tree) -> Tree:
    """``factor * x + y``, in the dtypes of ``y``."""
    return cast_like(add(scale(factor, x), y), y)


def where(condition: ArrayLike, a: Tree, b: Tree) -> Tree:
    """All of ``a`` or all of ``b``."""

    def select(p: Array, q: Array) -> Array:
        # One may be whole on every device while the other is split, which a select refuses.
        placed = explicit_sharding(p), explicit_sharding(q)
        if placed.count(None) == 1 and jnp.shape(p) == jnp.shape(q):
            p, q = jax.reshard((p, q), placed[0] or placed[1])
        return jnp.where(condition, p, q)

    return jax.tree.map(lambda p, q: p if p is q else select(p, q), a, b)


def _combine(operation: Callable, parts: Iterable[Array], dtype: np.dtype) -> Array:
    scalars = [part.astype(dtype) for part in parts]
    return functools.reduce(operation, scalars) if scalars else jnp.zeros((), dtype)


def total(tree: Tree) -> Array:
    """The sum of the entries of a real tree."""
    return _combine(jnp.add, map(jnp.sum, jax.tree.leaves(widen(tree))), scalar_dtype(tree))


def dot(a: Tree, b: Tree) -> Array:
    """The real inner product. It is a sum of products, as ``vdot`` refuses sharded vectors."""
    return total(jax.tree.map(lambda p, q: jnp.real(jnp.conj(p) * q), widen(a), widen(b)))


def largest(tree: Tree) -> Array:
    """The largest entry of a real tree."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if leaf.size]
    return _combine(jnp.maximum, map(jnp.max, leaves), scalar_dtype(tree))


def max_abs(tree: Tree) -> Array:
    """The largest absolute entry. XLA may skip NaNs here, so test finiteness with a sum."""
    return largest(jax.tree.map(jnp.abs, tree))


def length(tree: Tree) -> Array:
    """The 2-norm, for entries whose squares are in range."""
    return jnp.sqrt(dot(tree, tree))


def cosine(a: Tree, b: Tree) -> Array:
    """Of the angle between two vectors whose squares are in range. NaN if either is zero."""
    return dot(a, b) / length(a) / length(b)


def norm(tree: Tree) -> Array:
    """The 2-norm, safe from overflow and underflow, and with a finite derivative at zero."""
    # XLA may compute an entry twice and round it differently. So a zero peak may hide a rest; and
    # the peak of a single entry, which no reduction stores, may differ between its own two uses.
    if count(tree) == 1:
        return max_abs(tree)
    peak = lax.stop_gradient(max_abs(tree))
    limits = jnp.finfo(peak.dtype)
    unit = jnp.where(peak > 0, jnp.clip(peak, limits.tiny, 1 / limits.tiny), 1)
    if limits.bits == 64:
        # A narrower leaf could not hold the factor.
        tree = jax.tree.map(lambda a: a.astype(complex if jnp.iscomplexobj(a) else float), tree)
    scaled = scale(1 / unit, tree)
    square = dot(scaled, scaled)
    return jnp.where(square == 0, 0, unit * jnp.sqrt(jnp.where(square == 0, 1, square)))


def any_true(tree: Tree) -> Array:
    return _combine(jnp.logical_or, map(jnp.any, jax.tree.leaves(tree)), np.dtype(bool))


def positions(array: Array) -> Array:
    """The flat index of each entry, modulo 2**32, laid over the devices as ``array`` is."""
    index, placed = jnp.zeros_like(array, "uint32"), explicit_sharding(array)
    for axis, extent in enumerate(index.shape):
        along = lax.broadcasted_iota("uint32", index.shape, axis, out_sharding=placed)
        index = index * jnp.asarray(extent, "uint32") + along
    return index


def irregular(tree: Tree) -> Tree:
    """Fixed entries in [0.5, 1] with no pattern, so that no stencil or symmetry cancels them."""

    def fill(number: int, leaf: Array) -> Array:
        index = positions(leaf) + np.uint32(7919 * number + 1)
        mixed = index * np.uint32(2654435761)
        mixed = (mixed ^ (mixed >> 15)) * np.uint32(2246822519)
        entries = 0.5 + (mixed >> 16).astype("float32") / 2**17
        return entries.astype(leaf.dtype)

    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [fill(number, leaf) for number, leaf in enumerate(leaves)])


def scattered(tree: Tree, number: Array) -> Tree:
    """`irregular` entries of either sign, and others for each ``number``, for a real tree."""

    def signed(share: Array) -> Array:
        draw = share * (151 + 238 * number).astype(share.dtype) % 1
        return jnp.where(draw < 0.5, draw - 1, draw)

    return jax.tree.map(signed, irregular(tree))


def spread(setting: Any, tree: Tree, name: str, default: float | None = None) -> list[Any]:
    """One value of ``setting`` for each leaf of ``tree``, in the order of the leaves.

    ``setting`` is a scalar, a tree like ``tree`` or a prefix of it; ``None`` stands for
    ``default``. Concrete values stay concrete.
    """
    if setting is None or jax.tree_util.all_leaves([setting]):
        values: list[Any] = [default if setting is None else setting] * len(jax.tree.leaves(tree))
    elif jax.tree_util.all_leaves([tree]) and isinstance(setting, list | tuple):
        entries = [default if entry is None else entry for entry in setting]
        values = [jnp.asarray(entries) if is_traced(entries) else np.asarray(entries)]
    else:
        structure: Any
        parts, structure = jax.tree.flatten(setting, is_leaf=lambda node: node is not setting)
        try:
            subtrees = structure.flatten_up_to(tree)
        except ValueError:
            raise ValueError(
                f"{name} must be a scalar, or a pytree like x0 or a prefix of it. Its structure is "
                f"{jax.tree.structure(setting)}, and that of x0 is {jax.tree.structure(tree)}."
            ) from None
        pairs = zip(parts, subtrees, strict=True)
        return [value for part, subtree in pairs for value in spread(part, subtree, name, default)]
    for value, leaf in zip(values, jax.tree.leaves(tree), strict=True):
        shape, target = np.shape(value), np.shape(leaf)
        fits = all(m in (1, n) for m, n in zip(shape[::-1], target[::-1], strict=False))
        if len(shape) > len(target) or not fits:
            raise ValueError(
                f"{name} has shape {shape} where x0 has shape {target}. Give a scalar, or an array "
                "that broadcasts to the shape of x0."
            )
    return values


def broadcast(setting: Any, tree: Tree, name: str, default: float | None = None) -> Tree:
    """``setting`` as a real tree with the shapes, the precision and the sharding of ``tree``."""

    def fill(value: Any, leaf: Array) -> Array:
        value = jnp.asarray(value).astype(jnp.finfo(leaf.dtype).dtype)
        return jnp.broadcast_to(value, leaf.shape, out_sharding=explicit_sharding(leaf))

    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, map(fill, spread(setting, tree, name, default), leaves))


def require_like(result: Tree, like: Tree, source: str) -> Tree:
    """What a user's function returned, in the dtypes of ``like``, whose shapes it must have."""
    try:
        chex.assert_trees_all_equal_shapes(jax.tree.map(jnp.asarray, result), like)
    except AssertionError:
        found, wanted = (jax.tree.map(jnp.shape, each) for each in (result, like))
        raise TypeError(
            f"{source} must return a pytree like x0, with shapes {wanted}, but returned {found}."
        ) from None
    return cast_like(result, like)
