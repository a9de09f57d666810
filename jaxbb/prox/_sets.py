"""Constraints that tie variables together. Each treats all the leaves of ``x`` as one vector."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbb import _tree as tree
from jaxbb._settings import settings
from jaxbb._tree import Tree
from jaxbb.prox._base import Manifold, Prox, check_size, none_negative, refuse_complex, unit_vectors


def _shift(x: Tree, amount: Array) -> Tree:
    return jax.tree.map(lambda v: v - amount.astype(v.dtype), x)


def _excess(x: Tree, total: ArrayLike) -> Tree:
    """``x - threshold``, at the threshold where the positive entries sum to ``total``.

    This is Michelot's iteration, which needs only sums, and so no sort and no gathering of shards.
    """
    total = jnp.asarray(total).astype(tree.scalar_dtype(x))
    peak = lax.stop_gradient(tree.largest(x))
    # From the largest entry where the total would be lost beside it; else small entries would be.
    origin = jnp.where(abs(peak) > 2 * total, peak, 0)
    x = _shift(tree.widen(x), origin)

    def next_threshold(x: Tree, total: Array, threshold: Array) -> Array:
        above = jax.tree.map(lambda v: v >= threshold.astype(v.dtype), x)
        kept = jax.tree.map(lambda keep, v: jnp.where(keep, v, 0), above, x)
        return (tree.total(kept) - total) / tree.total(tree.cast_like(above, x))

    fixed = lax.stop_gradient((x, total))
    lowest = (peak - origin) - fixed[1]
    threshold, _ = lax.while_loop(
        lambda thresholds: thresholds[1] > thresholds[0],
        lambda thresholds: (thresholds[1], next_threshold(*fixed, thresholds[1])),
        (lowest, next_threshold(*fixed, lowest)),
    )
    # Once more from the threshold, whose rounding error would otherwise count once for each entry.
    x = _shift(x, threshold)
    return _shift(x, next_threshold(x, total, jnp.zeros_like(threshold)))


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
        check_size("total", self.total)

    def __call__(self, x: Tree, step: Tree = 1.0) -> Tree:
        return tree.cast_like(_positive_part(_excess(x, self.total)), x)

    def _check(self, x: Tree) -> None:
        refuse_complex(x, "simplex")

    def _feasible(self, x: Tree) -> Array:
        return none_negative(self.total) & jnp.isfinite(self.total)

    def _free_part(self, y: Tree, s: Tree) -> Tree:
        # The sum is held too, so a change common to all the entries is no curvature.
        moved = tree.total(jax.tree.map(lambda v: (v != 0).astype(v.dtype), s))
        mean = tree.total(super()._free_part(y, s)) / jnp.maximum(moved, 1)
        return super()._free_part(_shift(y, mean), s)

    def _kinks(self, x: Tree, grad: Tree, step: Array) -> Tree:
        return _excess(tree.axpy(-step, grad, x), self.total)


@settings
class _Ball(Prox):
    radius: ArrayLike = 1.0

    def __post_init__(self) -> None:
        check_size("radius", self.radius, may_be_infinite=True)

    def _feasible(self, x: Tree) -> Array:
        return none_negative(self.radius)

    def _overshoot(self, norm: Array) -> Array:
        return norm - jnp.asarray(self.radius).astype(norm.dtype)

    def _is_deep(self, norm: Array) -> Array:
        """Well inside. Two tests at the boundary may disagree, as XLA rounds anew for each use."""
        return self._overshoot(2 * norm) <= 0


@settings
class l1_ball(_Ball):
    """``sum(abs(x)) <= radius``."""

    def _parts(self, x: Tree) -> tuple[Array, Tree]:
        sizes = jax.tree.map(jnp.abs, x)
        norm = tree.total(sizes)
        return self._overshoot(norm), _excess(sizes, jnp.where(self._is_deep(norm), 0, self.radius))

    def __call__(self, x: Tree, step: Tree = 1.0) -> Tree:
        overshoot, excess = self._parts(x)
        units = jax.tree.map(lambda v: unit_vectors(v, jnp.abs(v)), x)
        shrunk = tree.multiply(_positive_part(excess), units)
        return tree.where(overshoot <= 0, x, tree.cast_like(shrunk, x))

    def _kinks(self, x: Tree, grad: Tree, step: Array) -> Tree:
        overshoot, excess = self._parts(tree.axpy(-step, grad, x))
        return overshoot, jax.tree.map(lambda v: jnp.where(overshoot > 0, v, 1), excess)


@settings
class l2_ball(_Ball):
    """``norm(x) <= radius``."""

    def __call__(self, x: Tree, step: Tree = 1.0) -> Tree:
        norm = tree.norm(x)
        divisor = jnp.where(self._is_deep(norm), 1, norm)
        factor = jnp.asarray(self.radius).astype(norm.dtype) / divisor
        return tree.cast_like(tree.scale(jnp.where(self._overshoot(norm) > 0, factor, 1), x), x)

    def _kinks(self, x: Tree, grad: Tree, step: Array) -> Tree:
        return self._overshoot(tree.norm(tree.axpy(-step, grad, x)))


@settings
class sphere(Manifold):
    """``norm(x) = radius``, with all the leaves as one vector.

    Examples:
        >>> import jax.numpy as jnp, jaxbb
        >>> jaxbb.prox.sphere(2.0)(jnp.array([0.0, -8.0])).tolist()
        [0.0, -2.0]

    References:
        Iannazzo and Porcelli (2018), The Riemannian Barzilai-Borwein method with nonmonotone line
        search and the matrix geometric mean computation.
    """

    radius: ArrayLike = 1.0

    def __post_init__(self) -> None:
        check_size("radius", self.radius)

    def __call__(self, x: Tree, step: Tree = 1.0) -> Tree:
        # All points are equally near the centre. One without symmetry is unlikely to be a saddle.
        away = tree.where(tree.max_abs(x) == 0, tree.irregular(x), x)
        return tree.cast_like(tree.scale(self.radius, tree.scale(1 / tree.norm(away), away)), x)

    def _feasible(self, x: Tree) -> Array:
        return none_negative(self.radius) & jnp.isfinite(self.radius)

    def _tangent(self, x: Tree, grad: Tree) -> Tree:
        size = tree.norm(x)
        normal = tree.scale(1 / size, x)
        tangent = tree.axpy(-tree.dot(normal, grad), normal, tree.widen(grad))
        return tree.where(size == 0, tree.scale(0, grad), tangent)
