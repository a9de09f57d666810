"""The linear solves behind derivatives. They run on the driver, so `jax.vmap` pools them too."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbb import _tree as tree
from jaxbb._runtime.drive import drive
from jaxbb._runtime.internals import linear_solve, trace
from jaxbb._runtime.loop import DriveOptions, Loop
from jaxbb._settings import settings, static
from jaxbb._tolerances import loose_tolerance
from jaxbb._tree import Tree

Operator = Callable[[Tree], Tree]
# From the operator, the right-hand side, the residual norm to reach and the budget, a loop whose
# result is the solution and whether it ended of its own accord.
Method = Callable[[Operator, Tree, Array, Array], Loop]


@settings
class LinearSolver:
    """The user's settings for the solves."""

    tol: Array | None
    max_evals: Array
    lanes: int | None = static()
    solution_tol: Array | None = None  # that of the solve being differentiated

    def tolerance(self, b: Tree) -> Array:
        if self.tol is not None:
            return jnp.asarray(self.tol).astype(tree.scalar_dtype(b))
        # A derivative is no more accurate than the point at which it is taken.
        asked = jnp.asarray(0 if self.solution_tol is None else self.solution_tol)
        return jnp.clip(asked.astype(tree.scalar_dtype(b)), min(tree.epsilon(b) ** 0.5, 1e-5), 1e-5)

    def solve(
        self,
        method: Method,
        operator: Operator,
        b: Tree,
        noise: ArrayLike = 0.0,
        negligible: ArrayLike = 0.0,
    ) -> Tree:
        """The solution of ``operator(x) = b``; NaN unless its true residual is small.

        ``noise`` is the norm of the rounding error in ``b``, which no solution need account for.
        A ``b`` that has no solution, and whose norm is ``negligible``, is taken for a rounded zero.
        """
        size = tree.norm(b)
        limits = jnp.finfo(size.dtype)
        tol = jnp.maximum(self.tolerance(b), noise / jnp.maximum(size, limits.tiny))
        # At unit length, so that tiny cotangents do not underflow.
        unit = jnp.clip(size, limits.tiny, 1 / limits.tiny)
        scaled = tree.cast_like(tree.scale(1 / unit, b), b)
        loop = method(operator, scaled, tol * (size / unit), self.max_evals)
        (x, ended), _ = drive(loop, DriveOptions(lanes=self.lanes))
        miss = tree.norm(tree.subtract(operator(x), scaled)) / (size / unit)
        solved = ended & (miss <= jnp.maximum(2 * tol, loose_tolerance(b)))
        x = tree.cast_like(tree.scale(jnp.where(solved, unit, jnp.nan), x), b)
        # Nothing flows through a problem that nothing asks about, even a broken one.
        zero = (size == 0) | (ended & ~solved & (size <= negligible))
        return tree.where(zero, tree.zeros_like(b), x)


def invert(operator: Operator, b: Tree, solve: Operator, solve_adjoint: Operator) -> Tree:
    """``solve(b)``, as a function that JAX can transpose and differentiate again."""
    # JAX fails on a linear solve in which nothing but the method's own data has a tangent.
    solve, solve_adjoint = lax.stop_gradient((trace(solve, b), trace(solve_adjoint, b)))
    return linear_solve(
        lambda v: _entangle(operator(_entangle(v))),
        _entangle(b),
        solve,
        # JAX transposes without conjugating.
        lambda rhs: tree.conj(solve_adjoint(tree.conj(rhs))),
    )


def _entangle(v: Tree) -> Tree:
    """``v``, with each leaf seeming to depend on all. XLA removes the dependence again.

    JAX cannot transpose a solve if some leaves of its right-hand side are constant and others not.
    """
    if len(jax.tree.leaves(v)) < 2:
        return v
    link = tree.total(jax.tree.map(jnp.real, v))
    return jax.tree.map(lambda leaf: jnp.where(False, link.astype(leaf.dtype), leaf), v)
