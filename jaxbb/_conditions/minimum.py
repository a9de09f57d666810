"""The condition that defines a minimizer, ``x = prox(x - t grad f(x))``, and its linearization."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbb import _tree as tree
from jaxbb._conditions.base import Outputs, Perturbation
from jaxbb._linalg.conjugate_residuals import conjugate_residuals
from jaxbb._linalg.equilibration import equilibrate_symmetric
from jaxbb._linalg.krylov import LinearSolver, Operator, invert
from jaxbb._linalg.minres import minres
from jaxbb._methods.geometry import Geometry
from jaxbb._runtime import sharding
from jaxbb._runtime.forward_mode import with_forward_mode
from jaxbb._runtime.internals import Traced, trace
from jaxbb._settings import settings, static
from jaxbb._tolerances import LEAST_SCALE, loose_tolerance
from jaxbb._tree import Tree
from jaxbb.rules._base import usable


class Term(NamedTuple):
    prox: Traced
    value: Traced
    kinks: Traced
    rounding: Array  # the relative error of the slope of the prox, which is a mask if separable
    reach: Any  # on a curved set, how far a step may move x, relative to it

    def gaps(self, x: Tree, gradient: Tree, step: Array) -> Tree:
        """Functions that are zero where the prox has a kink, and change as it is crossed."""
        if (known := self.kinks(x, gradient, step)) is not None:
            return known
        # A user's map has a kink where its slope jumps within a rounding of the point.
        aim, eps = tree.axpy(-step, gradient, x), tree.epsilon(x)
        prox, fixed = lax.stop_gradient((self.prox, aim))
        probe = _probe(x)
        sizes = jax.tree.map(lambda v: jnp.abs(v) + jnp.finfo(v.dtype).tiny ** 0.4, fixed)
        nudge = tree.multiply(sizes, jax.tree.map(jnp.sign, probe))
        before, after = (
            jax.jvp(lambda v: prox(v, step), (tree.axpy(side, nudge, fixed),), (probe,))[1]
            for side in (-eps, eps)
        )
        moved = tree.add(aim, self.prox(aim, step))
        return jax.tree.map(
            lambda jump, v: jnp.where(abs(jump) > eps**0.3, v - lax.stop_gradient(v), 1),
            tree.subtract(after, before),
            moved,
        )


@settings
class Stationarity:
    objective: Traced  # x -> (value, gradient, aux)
    term: Term | None
    precondition: Traced | None
    solver: LinearSolver
    saddle: bool = static()  # whether the Hessian is indefinite, as that of a Lagrangian is

    def evaluate(self, x: Tree) -> tuple[Array, Tree, Any]:
        return with_forward_mode(self.objective)(x)

    def nearly_holds(self, x: Tree) -> Array:
        gradient, hessian = self._linearize(x)
        step = self._step(x, gradient, hessian)
        aim = tree.axpy(-step, gradient, x)
        moved = tree.subtract(aim if self.term is None else self.term.prox(aim, step), x)
        return tree.max_abs(moved) <= loose_tolerance(x) * jnp.maximum(tree.max_abs(x), LEAST_SCALE)

    def tangents(self, x: Tree, change: Perturbation) -> tuple[Outputs, Array]:
        gradient, hessian = self._linearize(x)
        step = self._step(x, gradient, hessian)

        def scaled_hessian(v: Tree) -> Tree:
            return tree.cast_like(tree.scale(step, hessian(v)), v)

        # At a stationary point the value feels only the direct effect of the data.
        d_value, d_gradient, _ = change.of(lambda c: c.evaluate(x))
        d_aim = tree.cast_like(tree.scale(-step, d_gradient), x)
        exists = jnp.array(True)
        if (term := self.term) is None:
            solve = functools.partial(self._solve_symmetric, scaled_hessian)
            dx = invert(scaled_hessian, d_aim, solve, solve)
        else:
            aim = tree.axpy(-step, gradient, x)
            _, slope = jax.linearize(lambda v: term.prox(v, step), aim)
            d_landing = change.of(lambda c: c.term.prox(aim, step))
            d_term = change.of(lambda c: c.term.value(c.term.prox(aim, step)))
            d_value += (d_term + tree.dot(gradient, d_landing)).astype(d_value.dtype)
            dx = self._solve_with_term(scaled_hessian, slope, tree.axpy(1, slope(d_aim), d_landing))
            exists = ~self._kink_is_crossed(x, step, slope, change.generic())
        _, d_gradient, d_aux = change.of(lambda c, x: c.evaluate(x), (x, dx))
        return Outputs(dx, d_value, tree.conj(d_gradient), d_aux), exists

    def _step(self, x: Tree, gradient: Tree, hessian: Operator) -> Array:
        """On a curved set it must stay well short of the centre, where the prox has no slope."""
        step = _natural_step(x, gradient, hessian)
        term, x, gradient, step = lax.stop_gradient((self.term, x, gradient, step))
        if term is None or term.reach is None:
            return step

        def overshoots(step: Array) -> Array:
            moved = tree.subtract(term.prox(tree.axpy(-2 * step, gradient, x), step), x)
            return (step * tree.max_abs(x) > 0) & ~(tree.norm(moved) <= term.reach * tree.norm(x))

        return lax.while_loop(overshoots, lambda step: step / 2, step)

    def _linearize(self, x: Tree) -> tuple[Tree, Operator]:
        return jax.linearize(lambda x: self.evaluate(x)[1], x)

    def _solve_symmetric(self, operator: Operator, b: Tree, noise: ArrayLike = 0.0) -> Tree:
        scaling = equilibrate_symmetric(operator, b)
        precondition = self.precondition and scaling.of_inverse(self.precondition)
        method = minres if self.saddle else conjugate_residuals(precondition)
        return scaling.solve(functools.partial(self.solver.solve, method, noise=noise), operator, b)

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

        def solve_free(b: Tree) -> Tree:
            # What the slope leaves of a vector normal to the set is only its own rounding error.
            assert self.term is not None
            noise = jnp.where(self.term.rounding > 0, self.term.rounding * tree.norm(b), 0)
            return slope(self._solve_symmetric(reduced, slope(b), noise))

        def solve(b: Tree) -> Tree:
            return tree.axpy(1, solve_free(through(b)), b)

        def solve_adjoint(b: Tree) -> Tree:
            return tree.axpy(1, through(solve_free(b)), b)

        return invert(lambda v: tree.axpy(-1, slope(through(v)), v), b, solve, solve_adjoint)

    def _kink_is_crossed(
        self, x: Tree, step: Array, slope: Operator, change: Perturbation
    ) -> Array:
        """Whether ``x`` sits exactly on a kink of the prox, across which the data can move it."""

        def gaps(condition: Stationarity, x: Tree) -> Tree:
            assert condition.term is not None
            return condition.term.gaps(x, condition.evaluate(x)[1], step)

        rates = change.of(gaps, (x, slope(tree.irregular(x))))
        return tree.any_true(jax.tree.map(lambda g, r: (g == 0) & (r != 0), gaps(self, x), rates))


def make_stationarity(
    evaluate: Traced, geometry: Geometry, solver: LinearSolver, x: Tree, saddle: bool = False
) -> Stationarity:
    prox, step = geometry.prox, jnp.ones((), tree.scalar_dtype(x))
    step, term = sharding.vary(step, sharding.varying_axes(x)), None
    if prox is not None:
        term = Term(
            trace(prox.__call__, x, step),
            trace(prox.value, x),
            trace(prox._kinks, x, x, step),
            step * (0 if prox._separable else 8 * tree.epsilon(x)),
            step / 100 if prox._curved else None,
        )
    precondition = None if geometry.precondition is None else trace(geometry.precondition, x)
    return Stationarity(evaluate, term, precondition, solver, saddle)


def _probe(x: Tree) -> Tree:
    """A fixed direction with entries of both signs."""
    return jax.tree.map(lambda v: v - 0.7, tree.irregular(x))


def _natural_step(x: Tree, gradient: Tree, hessian: Operator) -> Array:
    """A step on the problem's own scale. Any would do in exact arithmetic."""
    probe = _probe(x)
    by_curvature = tree.norm(probe) / tree.norm(hessian(probe))
    by_slope = jnp.maximum(tree.max_abs(x), LEAST_SCALE) / tree.max_abs(gradient)
    step = jnp.where(by_curvature > 0, jnp.minimum(by_curvature, by_slope), by_slope)
    return jnp.where(usable(step), step, 1)
