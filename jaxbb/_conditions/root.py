"""The condition that defines a root, ``F(x) = 0``, and its linearization."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbb import _tree as tree
from jaxbb._conditions.base import Outputs, Perturbation
from jaxbb._linalg.equilibration import Scaling, equilibrate
from jaxbb._linalg.gmres import gmres
from jaxbb._linalg.krylov import LinearSolver, Method, Operator, invert
from jaxbb._linalg.refinement import refine
from jaxbb._runtime.forward_mode import with_forward_mode
from jaxbb._runtime.internals import Traced
from jaxbb._settings import settings, static
from jaxbb._tolerances import LEAST_SCALE, loose_tolerance, tight_tolerance
from jaxbb._tree import Tree


@settings
class RootCondition:
    function: Traced  # x -> (residual, aux)
    solver: LinearSolver
    method: Method = static(default=gmres)

    def evaluate(self, x: Tree) -> tuple[Tree, Any]:
        return with_forward_mode(self.function)(x)

    def nearly_holds(self, x: Tree) -> Array:
        """Whether a slight relative change of ``x`` changes ``F`` by more than is left of it."""
        residual, jacobian = self._linearize(x)
        sizes = jax.tree.map(lambda leaf: jnp.maximum(jnp.abs(leaf), LEAST_SCALE), x)
        signed = jax.tree.map(lambda v: 4 * (v - 0.7), tree.irregular(x))
        change = jacobian(tree.cast_like(tree.multiply(sizes, signed), x))
        return tree.norm(residual) <= loose_tolerance(x) * tree.norm(change)

    def tangents(self, x: Tree, change: Perturbation) -> tuple[Outputs, Array]:
        _, jacobian = self._linearize(x)
        solve, solve_adjoint = self._solvers(jacobian, x)
        d_residual, _ = change.of(lambda c: c.evaluate(x))
        dx = invert(jacobian, jax.tree.map(jnp.negative, d_residual), solve, solve_adjoint)
        d_residual, d_aux = change.of(lambda c, x: c.evaluate(x), (x, dx))
        # The residual's norm stays zero along the roots.
        d_norm = tree.dot(tree.zeros_like(x), d_residual)
        return Outputs(dx, d_norm, d_residual, d_aux), jnp.array(True)

    def _linearize(self, x: Tree) -> tuple[Tree, Operator]:
        return jax.linearize(lambda x: self.evaluate(x)[0], x)

    def _solvers(self, jacobian: Operator, x: Tree) -> tuple[Operator, Operator]:
        """Those of the Jacobian and of its adjoint."""
        transposed = jax.linear_transpose(jacobian, x)

        def adjoint(v: Tree) -> Tree:
            return tree.conj(transposed(tree.conj(v))[0])

        def inverse(operator: Operator, scaling: Scaling, negligible: ArrayLike = 0.0) -> Operator:
            solve = partial(self.solver.solve, self.method, negligible=negligible)
            # A solve that is good in the norm leaves some equations far worse than the typical one.
            tol = jnp.sqrt(self.solver.tolerance(x))
            return partial(refine, partial(scaling.solve, solve, operator), operator, tol)

        rows, columns = scaling = equilibrate(jacobian, adjoint, x)
        # What is stationary at the root, as a dual value is, leaves only round-off as a cotangent.
        # Where roots form a line, that alone makes the system inconsistent.
        negligible = tight_tolerance(x) * tree.largest(columns) / jnp.maximum(tree.max_abs(x), 1)
        return inverse(jacobian, scaling), inverse(adjoint, Scaling(columns, rows), negligible)
