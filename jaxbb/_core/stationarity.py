"""The condition that defines a minimizer, ``x = prox(x - t grad f(x))``, and its linearization."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._core.accuracy import LEAST_SCALE, loose_tolerance
from jaxbb._core.geometry import Geometry
from jaxbb._core.implicit import Outputs, Perturbation
from jaxbb._core.krylov import LinearSolver, Operator, conjugate_residuals, invert
from jaxbb._core.tracing import Traced, trace
from jaxbb._tree import Tree
from jaxbb.rules._base import usable


class Term(NamedTuple):
    prox: Traced
    value: Traced
    kinks: Traced


class Stationarity(NamedTuple):
    evaluate: Traced  # x -> (value, gradient, aux)
    term: Term | None
    precondition: Traced | None
    solver: LinearSolver

    def nearly_holds(self, x: Tree) -> Array:
        gradient, hessian = self._linearize(x)
        step = _natural_step(x, gradient, hessian)
        aim = tree.axpy(-step, gradient, x)
        moved = tree.subtract(aim if self.term is None else self.term.prox(aim, step), x)
        return tree.max_abs(moved) <= loose_tolerance(x) * jnp.maximum(tree.max_abs(x), LEAST_SCALE)

    def tangents(self, x: Tree, change: Perturbation) -> tuple[Outputs, Array]:
        gradient, hessian = self._linearize(x)
        step = lax.stop_gradient(_natural_step(x, gradient, hessian))

        def scaled_hessian(v: Tree) -> Tree:
            return tree.cast_like(tree.scale(step, hessian(v)), v)

        # At a stationary point the value feels only the direct effect of the data.
        d_value, d_gradient, _ = change.of(lambda c: c.evaluate(x))
        d_aim = tree.cast_like(tree.scale(-step, d_gradient), x)
        exists = jnp.array(True)
        if self.term is None:
            solve = functools.partial(self._solve_symmetric, scaled_hessian)
            dx = invert(scaled_hessian, d_aim, solve, solve)
        else:
            aim = tree.axpy(-step, gradient, x)
            _, slope = jax.linearize(lambda v: self.term.prox(v, step), aim)
            d_landing = change.of(lambda c: c.term.prox(aim, step))
            d_term = change.of(lambda c: c.term.value(c.term.prox(aim, step)))
            d_value += (d_term + tree.dot(gradient, d_landing)).astype(d_value.dtype)
            dx = self._solve_with_term(scaled_hessian, slope, tree.axpy(1, slope(d_aim), d_landing))
            exists = ~self._kink_is_crossed(x, step, slope, change.generic())
        _, d_gradient, d_aux = change.of(lambda c, x: c.evaluate(x), (x, dx))
        return Outputs(dx, d_value, tree.conj(d_gradient), d_aux), exists

    def _linearize(self, x: Tree) -> tuple[Tree, Operator]:
        return jax.linearize(lambda x: self.evaluate(x)[1], x)

    def _solve_symmetric(self, operator: Operator, b: Tree) -> Tree:
        return self.solver.solve(conjugate_residuals(self.precondition), operator, b)

    def _solve_with_term(self, hessian: Operator, slope: Operator, b: Tree) -> Tree:
        """Solve ``(I - D + D H) dx = b``, where ``D``, the slope of the prox, is symmetric.

        With ``dx = b + D u`` that becomes a symmetric system for ``u`` on the free variables.
        """

        def through(v: Tree) -> Tree:
            return tree.axpy(-1, hessian(v), v)

        def reduced(u: Tree) -> Tree:
            free = slope(u)
            # In this order the first difference is exactly zero for bounds and l1.
            return slope(tree.axpy(1, tree.subtract(u, free), hessian(free)))

        def solve(b: Tree) -> Tree:
            return tree.axpy(1, slope(self._solve_symmetric(reduced, slope(through(b)))), b)

        def solve_adjoint(b: Tree) -> Tree:
            return tree.axpy(1, through(slope(self._solve_symmetric(reduced, slope(b)))), b)

        return invert(lambda v: tree.axpy(-1, slope(through(v)), v), b, solve, solve_adjoint)

    def _kink_is_crossed(
        self, x: Tree, step: Array, slope: Operator, change: Perturbation
    ) -> Array:
        """Whether ``x`` sits exactly on a kink of the prox, across which the data can move it."""

        def gaps(condition: Stationarity, x: Tree) -> Tree:
            assert condition.term is not None
            return condition.term.kinks(tree.axpy(-step, condition.evaluate(x)[1], x), step)

        rates = change.of(gaps, (x, slope(tree.irregular(x))))
        return tree.any_true(jax.tree.map(lambda g, r: (g == 0) & (r != 0), gaps(self, x), rates))


def make_stationarity(
    evaluate: Traced, geometry: Geometry, solver: LinearSolver, x: Tree
) -> Stationarity:
    prox, step = geometry.prox, jnp.ones((), tree.scalar_dtype(x))
    term = None
    if prox is not None:
        term = Term(
            trace(prox.__call__, x, step), trace(prox.value, x), trace(prox._kinks, x, step)
        )
    precondition = None if geometry.precondition is None else trace(geometry.precondition, x)
    return Stationarity(evaluate, term, precondition, solver)


def _natural_step(x: Tree, gradient: Tree, hessian: Operator) -> Array:
    """A step on the problem's own scale. Any would do in exact arithmetic."""
    probe = tree.irregular(x)
    probe = jax.tree.map(lambda v: v - 0.7, probe)
    by_curvature = tree.norm(probe) / tree.norm(hessian(probe))
    by_slope = jnp.maximum(tree.max_abs(x), LEAST_SCALE) / tree.max_abs(gradient)
    step = jnp.where(by_curvature > 0, jnp.minimum(by_curvature, by_slope), by_slope)
    return jnp.where(usable(step), step, 1)
