"""Nonsmooth terms that are added to the objective."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbb import _tree as tree
from jaxbb._settings import check_values, settings, static
from jaxbb._tree import Tree
from jaxbb.prox._base import Prox, none_negative
from jaxbb.prox._box import box


def _check_weight(name: str, weight: Tree) -> None:
    check_values(name, weight, lambda v: (v >= 0) & (v < np.inf), "finite and zero or more")


def _shrink(v: Array, size: Array, threshold: Array) -> Array:
    """``v``, whose length is ``size``, moved ``threshold`` towards zero and no further."""
    vanishes = (size <= threshold) & (threshold > 0)
    unit = v / jnp.where(size > 0, size, 1).astype(v.dtype)
    return jnp.where(vanishes, 0, v - threshold.astype(v.dtype) * unit)


def _gap_to_threshold(size: Array, threshold: Array) -> Array:
    return jnp.where(threshold > 0, size - threshold, 1)


@settings
class elastic_net(Prox):
    """``l1 * sum(abs(x)) + l2 * sum(abs(x)**2) / 2``.

    Each weight is a scalar, or a pytree like ``x`` or a prefix of it.
    """

    l1: Tree = 1.0
    l2: Tree = 1.0
    _separable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _check_weight("The l1 weight", self.l1)
        _check_weight("The l2 weight", self.l2)

    def _map(self, function: Callable, x: Tree, step: Tree, *others: Tree) -> Tree:
        """``function(x, step, l1, l2, *others)`` on each leaf."""
        x = tree.widen(x)
        return jax.tree.map(
            function,
            x,
            tree.broadcast(step, x, "step"),
            tree.broadcast(self.l1, x, "The l1 weight", 0.0),
            tree.broadcast(self.l2, x, "The l2 weight", 0.0),
            *tree.widen(others),
        )

    def __call__(self, x: Tree, step: Tree = 1.0) -> Tree:
        def leaf(v: Array, t: Array, l1: Array, l2: Array) -> Array:
            return _shrink(v, jnp.abs(v), t * l1) / (1 + t * l2).astype(v.dtype)

        return tree.cast_like(self._map(leaf, x, step), x)

    def value(self, x: Tree) -> Array:
        return tree.total(self._map(lambda v, _, l1, l2: abs(v) * (l1 + l2 * abs(v) / 2), x, 1.0))

    def _feasible(self, x: Tree) -> Array:
        return none_negative(self.l1, self.l2)

    def _residual(self, x: Tree, grad: Tree, step: Tree) -> Tree:
        if tree.is_complex(x):
            return super()._residual(x, grad, step)

        def leaf(a: Array, t: Array, l1: Array, l2: Array, g: Array) -> Array:
            return jnp.clip(
                a / t, (g + l2 * a - l1) / (1 + t * l2), (g + l2 * a + l1) / (1 + t * l2)
            )

        return self._map(leaf, x, step, grad)

    def _kinks(self, x: Tree, step: Array) -> Tree:
        return self._map(lambda v, t, l1, _: _gap_to_threshold(jnp.abs(v), t * l1), x, step)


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

    def _axis_of(self, leaf: Array) -> int | None:
        return self.axis if leaf.ndim else None

    def _norms_and_weights(self, x: Tree) -> tuple[Tree, Tree]:
        def norms_of(v: Array) -> Array:
            squares = jnp.sum(jnp.real(v * jnp.conj(v)), self._axis_of(v))
            return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))

        norms = jax.tree.map(norms_of, tree.widen(x))
        return norms, tree.broadcast(self.weight, norms, "weight (one per group)", 0.0)

    def __call__(self, x: Tree, step: Tree = 1.0) -> Tree:
        def leaf(v: Array, norms: Array, thresholds: Array) -> Array:
            axis = self._axis_of(v)
            if axis is not None:
                norms, thresholds = jnp.expand_dims(norms, axis), jnp.expand_dims(thresholds, axis)
            return _shrink(v, norms, thresholds)

        norms, weights = self._norms_and_weights(x)
        return tree.cast_like(
            jax.tree.map(leaf, tree.widen(x), norms, tree.scale(step, weights)), x
        )

    def value(self, x: Tree) -> Array:
        return tree.dot(*self._norms_and_weights(x))

    def _feasible(self, x: Tree) -> Array:
        return none_negative(self.weight)

    def _kinks(self, x: Tree, step: Array) -> Tree:
        norms, weights = self._norms_and_weights(x)
        return jax.tree.map(_gap_to_threshold, norms, tree.scale(step, weights))


@settings
class custom(Prox):
    """Any other term ``r``, given by its proximal map and its value.

    Args:
        prox: ``prox(x, step)`` minimizes ``step * r(z) + |z - x|^2 / 2``. With ``step = 0`` it must
            return the nearest point at which ``r`` is finite.
        penalty: ``penalty(x)`` is ``r(x)``.

    Examples:
        >>> import jaxbb
        >>> ridge = jaxbb.prox.custom(lambda x, step: x / (1 + 2 * step), lambda x: x**2)
        >>> round(float(jaxbb.minimize(lambda x: (x - 3) ** 2, 0.0, prox=ridge).x), 3)
        1.5
    """

    prox: Callable[[Tree, Array], Tree]
    penalty: Callable[[Tree], Array]

    def __post_init__(self) -> None:
        if not (callable(self.prox) and callable(self.penalty)):
            raise TypeError("custom takes two functions: prox(x, step) and penalty(x).")

    def __call__(self, x: Tree, step: Tree = 1.0) -> Tree:
        return tree.require_like(self.prox(x, step), x, "The prox given to custom")

    def value(self, x: Tree) -> Array:
        value = jnp.asarray(self.penalty(x))
        if value.shape:
            raise TypeError(f"The penalty given to custom must return a scalar, not {value.shape}.")
        return value.astype(tree.scalar_dtype(x))


@settings
class Bounded(Prox):
    """A separable term within bounds. Its map is that of the term, clipped."""

    term: Prox
    bounds: box
    _separable: ClassVar[bool] = True

    def __call__(self, x: Tree, step: Tree = 1.0) -> Tree:
        return self.bounds(self.term(x, step))

    def value(self, x: Tree) -> Array:
        return self.term.value(x)

    def _check(self, x: Tree) -> None:
        self.term._check(x)
        self.bounds._check(x)

    def _feasible(self, x: Tree) -> Array:
        return self.term._feasible(x) & self.bounds._feasible(x)

    def _residual(self, x: Tree, grad: Tree, step: Tree) -> Tree:
        return self.bounds._residual(x, self.term._residual(x, grad, step), step)

    def _kinks(self, x: Tree, step: Array) -> Tree:
        return self.term._kinks(x, step), self.bounds._kinks(self.term(x, step), step)
