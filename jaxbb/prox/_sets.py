"""Constraints that tie variables together. Each treats all the leaves of ``x`` as one vector."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbb import _tree as tree
from jaxbb._settings import check_non_negative, settings
from jaxbb._tree import Tree
from jaxbb.prox._base import Prox, none_negative, refuse_complex


def _shift(x: Tree, amount: Array) -> Tree:
    return jax.tree.map(lambda v: v - amount.astype(v.dtype), x)


def _excess(x: Tree, total: ArrayLike) -> Tree:
    """``x - level``, at the level where the positive entries sum to ``total``.

    This is Michelot's iteration, which needs only sums, and so no sort and no gathering of shards.
    """
    # From the largest entry, so that the total is not lost beside huge ones.
    x = _shift(tree.widen(x), lax.stop_gradient(tree.largest(x)))
    total = jnp.asarray(total).astype(tree.scalar_dtype(x))

    def next_level(x: Tree, total: Array, level: Array) -> Array:
        above = jax.tree.map(lambda v: v >= level.astype(v.dtype), x)
        kept = jax.tree.map(lambda keep, v: jnp.where(keep, v, 0), above, x)
        return (tree.total(kept) - total) / tree.total(tree.cast_like(above, x))

    fixed = lax.stop_gradient((x, total))
    lowest = tree.largest(fixed[0]) - fixed[1]
    level, _ = lax.while_loop(
        lambda levels: levels[1] > levels[0],
        lambda levels: (levels[1], next_level(*fixed, levels[1])),
        (lowest, next_level(*fixed, lowest)),
    )
    return _shift(x, next_level(x, total, level))


def _positive_part(x: Tree) -> Tree:
    return jax.tree.map(lambda v: jnp.where(v <= 0, 0, v), x)


@settings
class simplex(Prox):
    """``x >= 0`` and ``sum(x) = total``.

    Examples:
        >>> import jax.numpy as jnp, jaxbb
        >>> jaxbb.prox.simplex()(jnp.array([1.0, 0.5, -3.0])).tolist()
        [0.75, 0.25, 0.0]
    """

    total: ArrayLike = 1.0

    def __post_init__(self) -> None:
        check_non_negative("total", self.total)

    def __call__(self, x: Tree, step: Tree = 1.0) -> Tree:
        return tree.cast_like(_positive_part(_excess(x, self.total)), x)

    def _check(self, x: Tree) -> None:
        refuse_complex(x, "simplex")

    def _feasible(self, x: Tree) -> Array:
        return none_negative(self.total)

    def _free_part(self, y: Tree, s: Tree) -> Tree:
        # The sum is held too, so a change common to all the entries is no curvature.
        moved = tree.total(jax.tree.map(lambda v: (v != 0).astype(v.dtype), s))
        mean = tree.total(super()._free_part(y, s)) / jnp.maximum(moved, 1)
        return super()._free_part(_shift(y, mean), s)

    def _kinks(self, x: Tree, step: Array) -> Tree:
        return _excess(x, self.total)


@settings
class _Ball(Prox):
    radius: ArrayLike = 1.0

    def __post_init__(self) -> None:
        check_non_negative("radius", self.radius)

    def _feasible(self, x: Tree) -> Array:
        return none_negative(self.radius)

    def _overshoot(self, norm: Array) -> Array:
        return norm - jnp.asarray(self.radius).astype(norm.dtype)


@settings
class l1_ball(_Ball):
    """``sum(abs(x)) <= radius``."""

    def _parts(self, x: Tree) -> tuple[Array, Tree]:
        sizes = jax.tree.map(jnp.abs, x)
        overshoot = self._overshoot(tree.total(sizes))
        return overshoot, _excess(sizes, jnp.where(overshoot < 0, 0, self.radius))

    def __call__(self, x: Tree, step: Tree = 1.0) -> Tree:
        overshoot, excess = self._parts(x)
        shrunk = tree.multiply(_positive_part(excess), jax.tree.map(jnp.sign, x))
        return tree.where(overshoot <= 0, x, tree.cast_like(shrunk, x))

    def _check(self, x: Tree) -> None:
        refuse_complex(x, "l1_ball")

    def _kinks(self, x: Tree, step: Array) -> Tree:
        overshoot, excess = self._parts(x)
        return overshoot, jax.tree.map(lambda v: jnp.where(overshoot > 0, v, 1), excess)


@settings
class l2_ball(_Ball):
    """``norm(x) <= radius``."""

    def __call__(self, x: Tree, step: Tree = 1.0) -> Tree:
        norm = tree.norm(x)
        outside = self._overshoot(norm) > 0
        factor = jnp.asarray(self.radius).astype(norm.dtype) / jnp.where(outside, norm, 1)
        return tree.cast_like(tree.scale(jnp.where(outside, factor, 1), x), x)

    def _kinks(self, x: Tree, step: Array) -> Tree:
        return self._overshoot(tree.norm(x))


@settings
class projection(Prox):
    """Any other closed set, given by the function that returns its nearest point.

    Args:
        fn: Maps a pytree like ``x`` to its Euclidean projection. It may close over traced values,
            and derivatives of the solution use its derivative.

    Examples:
        >>> import jax.numpy as jnp, jaxbb, optax
        >>> cube = jaxbb.prox.projection(optax.projections.projection_hypercube)
        >>> jaxbb.minimize(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(2), prox=cube).x.tolist()
        [1.0, 1.0]
    """

    fn: Callable[[Tree], Tree]

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"projection takes a function of x, not {self.fn!r}.")

    def __call__(self, x: Tree, step: Tree = 1.0) -> Tree:
        return tree.require_like(self.fn(x), x, "The function given to projection")
