"""The condition that defines a least-squares fit, and its linearization.

The Hessian is the whole one, not Gauss-Newton's. With few unknowns it is formed in the basis in
which the Jacobian's columns are orthonormal, so its condition number is not that of ``J'J``.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb._conditions.base import Condition, Outputs, Perturbation
from jaxbb._conditions.minimum import make_stationarity
from jaxbb._linalg.arrays import norm, product, reciprocal
from jaxbb._linalg.krylov import LinearSolver
from jaxbb._methods.geometry import Geometry
from jaxbb._methods.least_squares.dense import Dense, differentiate
from jaxbb._methods.least_squares.problem import Linearization, Problem
from jaxbb._methods.least_squares.stopping import is_close
from jaxbb._runtime.forward_mode import with_forward_mode
from jaxbb._runtime.internals import Traced, linear_solve, trace, uses
from jaxbb._stopping.target import make_target
from jaxbb.prox._box import box

_FEW = 16  # the most unknowns for which a gradient is taken in forward mode


class DenseCondition(NamedTuple):
    problem: Problem

    def nearly_holds(self, x: Array) -> Array:
        at = Dense(self.problem).linearize(x)
        step = at.factors.solution * at.size * reciprocal(at.columns)
        target = make_target(self.problem.eps, x.dtype, None)
        return is_close(at, step, target) & jnp.all(at.error <= 0.1 * at.scale)

    def tangents(self, x: Array, change: Perturbation) -> tuple[Outputs, Array]:
        at = Dense(lax.stop_gradient(self.problem)).linearize(lax.stop_gradient(x))
        basis = at.factors.inverse * reciprocal(at.columns)[None]

        def slopes(condition: DenseCondition, x: Array) -> Array:
            """The gradient along each vector of the basis."""
            r, columns, _ = condition.linearize(x)
            return jnp.sum(product(basis, columns) * r[None], axis=1)

        # A held variable moves with its bound.
        d_held, exists = jnp.zeros_like(x), jnp.array(True)
        if (bounds := lax.stop_gradient(self.problem.bounds)) is not None:
            on_lower = jnp.where(bounds[0] == bounds[1], at.slope >= 0, at.x <= bounds[0])
            d_lower, d_upper = change.of(lambda c: c.problem.bounds)
            d_held = jnp.where(at.free, 0, jnp.where(on_lower, d_lower, d_upper))
            on_kink = ~at.free & (at.slope == 0) & (at.columns > 0) & (bounds[0] < bounds[1])
            exists = ~jnp.any(on_kink)
        hessian = self._hessian(x, basis)
        # Variables that the data do not determine have no vector in the basis.
        hessian += jnp.diag(jnp.all(basis == 0, axis=1).astype(x.dtype))
        inverse = jnp.linalg.inv(hessian.T)
        exists &= jnp.all(jnp.isfinite(inverse))
        along = jnp.sum(inverse * change.of(slopes, (x, d_held))[None], axis=1)
        dx = d_held - _if_determined(
            jnp.sum(along[:, None] * basis, axis=0), at, basis, self.problem.eps
        )

        d_value = change.of(lambda c, x: c.evaluate(x)[0], (x, d_held))
        _, d_gradient, d_aux = change.of(lambda c, x: c.evaluate(x), (x, dx))
        return Outputs(dx, d_value, d_gradient, d_aux), exists

    def _hessian(self, x: Array, basis: Array) -> Array:
        """Gauss-Newton's part and the residuals' curvature, in the memory of a few Jacobians."""
        r, columns, _ = linearized(self.problem.residuals, x)
        columns, (slopes, curvatures) = product(basis, columns), self.problem.loss.derivatives(r)
        bent = bending(self.problem.residuals, slopes, x, basis)
        return product(columns * curvatures[None], columns.T) + bent

    def linearize(self, x: Array) -> tuple[Array, Array, tuple[Array, Any]]:
        """The slope of the loss at each residual, the Jacobian's columns, the value and the aux."""
        r, columns, aux = linearized(self.problem.residuals, x)
        value, slopes = self.problem.loss.value_and_slopes(r)
        return slopes, columns, (value, aux)

    def evaluate(self, x: Array) -> tuple[Array, Array, Any]:
        slopes, columns, (value, aux) = self.linearize(x)
        return value, jnp.sum(columns * slopes[None], axis=1), aux


def _if_determined(dx: Array, at: Linearization, basis: Array, eps: float) -> Array:
    """``dx``. In reverse mode, NaN for a cotangent that sees where the data leave ``x`` free."""

    def transposed(cotangent: Array) -> Array:
        # What the data determine is a combination of the rows of the Jacobian's factor R.
        weights = jnp.sum(basis * cotangent[None], axis=1)
        spanned = jnp.sum(weights[:, None] * at.factors.r, axis=0)
        left = jnp.where(at.live, cotangent * reciprocal(at.columns) - spanned, 0)
        free = (at.nullity > 0) & (norm(left) > eps**0.4 * norm(weights))
        return jnp.where(free, jnp.nan, cotangent)

    return linear_solve(lambda v: v, dx, lambda v: v, transposed)


def linearized(function: Traced, x: Array) -> tuple[Array, Array, Any]:
    """As `differentiate`, with derivatives in both modes."""
    return with_forward_mode(trace(lambda x: differentiate(function, x), x))(x)


def bending(function: Traced, weights: Array, x: Array, basis: Array) -> Array:
    """The Hessian of ``weights @ function(x)``, between the rows of ``basis``."""

    def gradient(x: Array) -> Array:
        # Forward mode costs more, but passes over the NaNs inside a residual that was dropped.
        if len(x) <= _FEW and not uses(function, "custom_vjp_call"):
            return product(linearized(function, x)[1], weights)
        return jax.vjp(with_forward_mode(function), x, has_aux=True)[1](weights)[0]

    return product(jax.vmap(lambda w: jax.jvp(gradient, (x,), (w,))[1])(basis), basis.T)


def matrix_free_condition(problem: Problem, x: Array, solver: LinearSolver) -> Condition:
    """That of any minimization."""

    def evaluate(x: Array) -> tuple[Array, Array, Any]:
        r, pull, aux = jax.vjp(problem.residuals, x, has_aux=True)
        value, slopes = problem.loss.value_and_slopes(r)
        return value, pull(slopes)[0], aux

    geometry = Geometry(None if problem.bounds is None else box(*problem.bounds))
    return make_stationarity(trace(evaluate, x), geometry, solver, x)
