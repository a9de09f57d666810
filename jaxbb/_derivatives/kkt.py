"""Derivatives of a constrained minimizer, from the KKT conditions.

With the active constraints as equalities and the other multipliers held at zero, the pair of ``x``
and the multipliers is a stationary point of the Lagrangian. So `Stationarity` applies, to a matrix
that is indefinite, and singular where constraints are redundant. It works in the scales that the
solve found, so that its residuals weigh all rows alike.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._conditions.minimum import make_stationarity
from jaxbb._derivatives.implicit import with_derivatives
from jaxbb._linalg.krylov import LinearSolver
from jaxbb._methods.constrained.lagrangian import Rows
from jaxbb._methods.constrained.method import Constrained
from jaxbb._methods.constrained.scaling import Scales, prox_steps
from jaxbb._methods.geometry import Geometry
from jaxbb._runtime.forward_mode import with_forward_mode
from jaxbb._runtime.internals import Traced, trace
from jaxbb._solution import Solution
from jaxbb._tree import Tree
from jaxbb.prox._base import Prox


@dataclasses.dataclass(frozen=True)
class _Joint(Prox):
    """The user's term on ``x / units``, and the zeros of the inactive multipliers."""

    prox: Prox | None
    units: Tree
    scale: Array  # of the objective
    active: Rows

    @property
    def _separable(self) -> bool:  # type: ignore[override]
        return self.prox is None or self.prox._separable

    @property
    def _curved(self) -> bool:  # type: ignore[override]
        return self.prox is not None and self.prox._curved

    def _steps(self, step: Array) -> Tree:
        assert self.prox is not None
        return prox_steps(self.prox, self.units, self.scale / step)

    def __call__(self, point: Tree, step: Tree = 1.0) -> Tree:
        x, multipliers = point
        if self.prox is not None:
            x = _over(self.prox(tree.times(x, self.units), self._steps(step)), self.units)
        return x, tree.multiply(self.active, multipliers)

    def value(self, point: Tree) -> Array:
        if self.prox is None:
            return super().value(point)
        return self.prox.value(tree.times(point[0], self.units)) / self.scale

    def _kinks(self, point: Tree, grad: Tree, step: Array) -> Tree:
        if self.prox is None:
            return ()
        slopes = _over(grad[0], tree.scale(1 / self.scale, self.units))
        return self.prox._kinks(
            tree.times(point[0], self.units), slopes, tree.largest(self._steps(step))
        )


def with_kkt_derivatives(
    solution: Solution, evaluate: Traced, method: Constrained, scales: Scales, solver: LinearSolver
) -> Solution:
    (_, lower, upper), prox = method.constraints, method.prox
    units, sizes, scale = jax.tree.map(
        _power_of_two, (scales.units, scales.sizes, scales.objective)
    )
    if prox is not None and not prox._separable:
        units = jax.tree.map(lambda u: jnp.full_like(u, tree.largest(units)), units)
    prices = jax.tree.map(lambda size: scale / size, sizes)
    # As floats, which a failed problem in a batch can borrow from a solved one.
    sides = jax.tree.map(jnp.sign, solution.multipliers)
    active = jax.tree.map(
        lambda side, low, high: ((side != 0) | (low == high)).astype(side.dtype),
        *(sides, lower, upper),
    )

    def lagrangian(point: Tree) -> tuple[Array, Tree, Any]:
        x, multipliers = tree.times(point[0], units), tree.times(point[1], prices)
        value, grad, aux = with_forward_mode(evaluate)(x)
        rows, pull = jax.vjp(method.constraints.evaluate, x)
        gaps = jax.tree.map(
            lambda c, on, side, low, high: jnp.where(on > 0, c - jnp.where(side > 0, high, low), 0),
            *(rows, active, sides, lower, upper),
        )
        value += tree.dot(multipliers, gaps).astype(value.dtype)
        slopes = tree.axpy(1, tree.conj(pull(multipliers)[0]), grad)
        slopes = tree.times(slopes, tree.scale(1 / scale, units))
        return (
            value / scale.astype(value.dtype),
            (slopes, tree.divide(gaps, sizes)),
            (tree.conj(grad), aux),
        )

    point = _over((solution.x, solution.multipliers), (units, prices))
    geometry = Geometry(_Joint(prox, units, scale, active))
    condition = make_stationarity(trace(lagrangian, point), geometry, solver, point, saddle=True)
    scaled = dataclasses.replace(
        solution,
        x=point,
        value=solution.value / scale.astype(solution.value.dtype),
        grad=tree.zeros_like(point),
        aux=(solution.grad, solution.aux),
    )
    scaled = with_derivatives(scaled, condition, method.descent.x0)
    x, multipliers = tree.times(scaled.x, (units, prices))
    value, (grad, aux) = scaled.value * scale.astype(scaled.value.dtype), scaled.aux
    return dataclasses.replace(
        solution, x=x, value=value, grad=grad, aux=aux, multipliers=multipliers
    )


def _power_of_two(size: Array) -> Array:
    """A factor near ``size`` by which scaling is exact."""
    size = lax.stop_gradient(size)
    return size / jnp.frexp(size)[0]


def _over(a: Tree, factors: Tree) -> Tree:
    return tree.cast_like(tree.divide(a, factors), a)
