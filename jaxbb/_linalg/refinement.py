"""Iterative refinement, until each equation holds in its own unit (Oettli and Prager 1964).

Equilibration cannot see units that the operator does not couple. But whatever they are, a
residual is small or not beside the terms ``|A| |x| + |b|`` of its own equation. So the equations
that fail that test are solved again, without the others, whose round-off would hide them.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._linalg.equilibration import row_norms
from jaxbb._linalg.krylov import Operator
from jaxbb._runtime.drive import iterate
from jaxbb._tree import Tree

_ROUNDS = 3  # each spans five orders or more, and a decaying tail would take any number


def refine(solve: Operator, operator: Operator, tol: Array, b: Tree) -> Tree:
    """``solve(b)``, which is NaN where it fails, with a backward error of ``tol`` in each entry."""

    def correct(number: Array, carry: tuple) -> tuple[tuple, Array]:
        x, unsolved = carry
        correction = solve(unsolved)
        # A part of the residual of a singular system may have no solution.
        solved = ~jnp.isnan(tree.dot(correction, correction))
        x = tree.where(solved | (number == 0), tree.axpy(1, correction, x), x)
        terms = tree.add(row_norms(operator, tree.magnitudes(x), b), tree.magnitudes(b))
        residual, allowed = tree.axpy(-1, operator(x), b), tree.scale(tol, terms)
        unsolved = jax.tree.map(lambda r, most: jnp.where(abs(r) > most, r, 0), residual, allowed)
        return (x, unsolved), solved & (tree.max_abs(unsolved) > 0)

    return iterate(correct, (tree.zeros_like(b), b), _ROUNDS)[0]
