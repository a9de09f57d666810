"""Nonsmooth terms that are added to the objective."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbb import _tree as tree
from jaxbb._settings import check_values, is_traced, settings, static
from jaxbb._tree import Tree
from jaxbb.prox._base import Prox, none_negative, unit_vectors


def _check_weight(name: str, weight: Tree) -> None:
    check_values(name, weight, lambda v: (v >= 0) & (v < np.inf), "finite and zero or more")


def _shrink(v: Array, size: Array, threshold: Array) -> Array:
    """``v``, whose length is ``size``, moved ``threshold`` towards zero and no further."""
    vanishes = (size <= threshold) & (threshold > 0)
    return jnp.where(vanishes, 0, v - threshold.astype(v.dtype) * unit_vectors(v, size))


def _shrink_residual(a: Array, g: Array, t: Array, weight: Array, measure: Callable) -> Array:
    """The residual of `_shrink`, in a form that loses no small gradient beside a large ``a``."""
    v = a - t.astype(a.dtype) * g
    size, pull = measure(v), weight.astype(a.dtype)
    return jnp.where(size < t * weight, a / t.astype(a.dtype), g + pull * unit_vectors(v, size))


def _gap_to_threshold(size: Array, threshold: Array) -> Array:
    return jnp.where(threshold > 0, size - threshold, 1)


@settings
class elastic_net(Prox):
    """``l1 * sum(abs(x)) + l2 * sum(abs(x)**2) / 2``.

    Args:
        l1: A scalar, or a pytree like ``x`` or a prefix of it.
        l2: Likewise.
        l2_ratio: In place of ``l2``, which is then ``l1 * l2_ratio``. jaxopt's ``prox_elastic_net``
            with the hyperparameters ``(a, b)`` is ``elastic_net(a, l2_ratio=b)``, and not
            ``elastic_net(a, b)``.

    Examples:
        >>> import jax.numpy as jnp, jaxbb
        >>> x = jnp.array(8.0)
        >>> float(jaxbb.prox.elastic_net(2, 1)(x)), float(jaxbb.prox.elastic_net(2, l2_ratio=1)(x))
        (3.0, 2.0)
    """

    l1: Tree = 1.0
    l2: Tree = 1.0
    l2_ratio: Tree = None
    _separable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _check_weight("The l1 weight", self.l1)
        _check_weight("The l2 weight", self.l2)
        _check_weight("l2_ratio", self.l2_ratio)
        if self.l2_ratio is not None and not (isinstance(self.l2, float) and self.l2 == 1):
            raise TypeError("elastic_net takes l2 or l2_ratio, not both.")

    def _weights(self, x: Tree) -> tuple[Tree, Tree]:
        x = tree.widen(x)
        l1 = tree.broadcast(self.l1, x, "The l1 weight", 0.0)
        if self.l2_ratio is None:
            return l1, tree.broadcast(self.l2, x, "The l2 weight", 0.0)
        return l1, tree.multiply(l1, tree.broadcast(self.l2_ratio, x, "l2_ratio", 0.0))

    def _map(self, function: Callable, x: Tree, step: Tree, *others: Tree) -> Tree:
        """``function(x, step, l1, l2, *others)`` on each leaf."""
        x = tree.widen(x)
        steps = tree.broadcast(step, x, "step")
        return jax.tree.map(function, x, steps, *self._weights(x), *tree.widen(others))

    def __call__(self, x: Tree, step: Tree = 1.0) -> Tree:
        def leaf(v: Array, t: Array, l1: Array, l2: Array) -> Array:
            return _shrink(v, jnp.abs(v), t * l1) / (1 + t * l2).astype(v.dtype)

        return tree.cast_like(self._map(leaf, x, step), x)

    def value(self, x: Tree) -> Array:
        return tree.total(self._map(lambda v, _, l1, l2: abs(v) * (l1 + l2 * abs(v) / 2), x, 1.0))

    def _feasible(self, x: Tree) -> Array:
        return none_negative(self.l1, self.l2, self.l2_ratio)

    def _clippable(self, x: Tree) -> list[Any]:
        return [np.True_] * len(jax.tree.leaves(x))

    def _residual(self, x: Tree, grad: Tree, step: Tree) -> Tree:
        def leaf(a: Array, t: Array, l1: Array, l2: Array, g: Array) -> Array:
            # The ridge term, once it is counted in the gradient, only shortens the step.
            shortened = t / (1 + t * l2)
            residual = _shrink_residual(a, g + l2.astype(a.dtype) * a, shortened, l1, jnp.abs)
            return residual / (1 + t * l2).astype(a.dtype)

        return self._map(leaf, x, step, grad)

    def _kinks(self, x: Tree, grad: Tree, step: Array) -> Tree:
        aim = tree.axpy(-step, grad, x)
        return self._map(lambda v, t, l1, _: _gap_to_threshold(jnp.abs(v), t * l1), aim, step)


def l1(weight: Tree = 1.0) -> elastic_net:
    """``weight * sum(abs(x))``, the lasso penalty.

    Args:
        weight: A scalar, or a pytree like ``x`` or a prefix of it. A weight of 0 leaves a leaf,
            such as an intercept, unpenalized.

    Examples:
        >>> import jax.numpy as jnp, jaxbb
        >>> jaxbb.prox.l1(1.0)(jnp.array([-3.0, 0.5, 2.0])).tolist()
        [-2.0, 0.0, 1.0]
    """
    return elastic_net(weight, None)


@settings
class group_l1(Prox):
    """``weight`` times the sum of the 2-norms of groups, which vanish whole.

    Args:
        weight: A scalar, or a pytree like ``x`` or a prefix of it. An array gives one weight per
            group, and has the shape of its leaf without ``axis``.
        axis: The axis of each leaf along which a group runs. By default each row of a matrix is a
            group, and a vector is one group. With ``None`` each leaf is one group.
    """

    weight: Tree = 1.0
    axis: int | None = static(default=-1)

    def __post_init__(self) -> None:
        _check_weight("weight", self.weight)
        if self.axis is not None and not isinstance(self.axis, int):
            raise TypeError(f"axis must be an int or None, not {self.axis!r}.")

    def _norms(self, v: Array, keepdims: bool = True) -> Array:
        axis = self.axis if v.ndim else None
        squares = jnp.sum(jnp.real(v * jnp.conj(v)), axis, keepdims=keepdims)
        return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))

    def _map(self, function: Callable, x: Tree, step: Tree, *others: Tree) -> Tree:
        """``function(x, norms, step, weights, *others)`` on each leaf."""

        def leaf(v: Array, weights: Array, *others: Array) -> Array:
            norms = self._norms(v)
            t = jnp.asarray(step).astype(norms.dtype)
            return function(v, norms, t, weights.reshape(norms.shape), *others)

        x = tree.widen(x)
        groups = jax.tree.map(lambda v: self._norms(v, keepdims=False), x)
        weights = tree.broadcast(self.weight, groups, "weight (one per group)", 0.0)
        return jax.tree.map(leaf, x, weights, *tree.widen(others))

    def __call__(self, x: Tree, step: Tree = 1.0) -> Tree:
        return tree.cast_like(self._map(lambda v, n, t, w: _shrink(v, n, t * w), x, step), x)

    def value(self, x: Tree) -> Array:
        return tree.total(self._map(lambda v, norms, _, weights: weights * norms, x, 1.0))

    def _check(self, x: Tree) -> None:
        for ndim in map(np.ndim, jax.tree.leaves(x)):
            if self.axis is not None and ndim and not -ndim <= self.axis < ndim:
                raise ValueError(
                    f"group_l1 has axis={self.axis}, but a leaf of x0 has ndim={ndim}. Count the "
                    "axis from the end, or use axis=None to make each leaf one group."
                )

    def _feasible(self, x: Tree) -> Array:
        return none_negative(self.weight)

    def _residual(self, x: Tree, grad: Tree, step: Tree) -> Tree:
        return self._map(
            lambda a, _, t, weights, g: _shrink_residual(a, g, t, weights, self._norms),
            x,
            step,
            grad,
        )

    def _kinks(self, x: Tree, grad: Tree, step: Array) -> Tree:
        aim = tree.axpy(-step, grad, x)
        return self._map(lambda _, norms, t, w: _gap_to_threshold(norms, t * w), aim, step)

    def _clippable(self, x: Tree) -> list[Any]:
        groups = jax.eval_shape(lambda x: jax.tree.map(lambda v: self._norms(v, False), x), x)
        weights = tree.spread(self.weight, groups, "weight (one per group)", 0.0)
        free = [np.False_ if is_traced(weight) else np.equal(weight, 0) for weight in weights]
        return [
            np.expand_dims(np.broadcast_to(mask, group.shape), self.axis or 0)
            if np.ndim(mask)
            else mask
            for mask, group in zip(free, jax.tree.leaves(groups), strict=True)
        ]
