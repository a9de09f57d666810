"""Sweeps that lower the residual, for a matrix whose energy has no minimum.

They solve ``A M u = -g`` for the correction ``M u``, so the residual is that of ``A`` itself.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _stacks as stacks
from jaxbb import _tree as tree
from jaxbb._linalg.gmres import gmres
from jaxbb._linalg.krylov import Operator
from jaxbb._linalg.minres import minres
from jaxbb._methods.linear.sweep import Lowest, Outcome, SweepState
from jaxbb._runtime.internals import trace
from jaxbb._runtime.loop import Loop
from jaxbb._tree import Tree


def adjoint_of(operator: Operator, like: Tree) -> Operator | None:
    def adjoint(v: Tree) -> Tree:
        v = tree.cast_like(v, like)
        return tree.widen(tree.conj(jax.vjp(operator, v)[1](tree.conj(v))[0]))

    try:
        return trace(adjoint, tree.widen(like))
    except (ValueError, NotImplementedError):  # JAX cannot transpose a callback or a while loop
        return None


def steered_gmres(operator: Operator, b: Tree, tol: Array, max_evals: Array) -> Loop:
    return gmres(operator, b, tol, max_evals, adjoint_of(operator, b))


@dataclasses.dataclass(frozen=True)
class Gmres:
    """In place of a `Sweep`. Its state's ``rule`` is that of the Krylov method."""

    in_x: Any  # the preconditioner
    adjoint: Operator | None
    rule = None
    definite = False

    def method(self, operator: Operator, b: Tree, tol: Array, max_evals: Array) -> Loop:
        return gmres(operator, b, tol, max_evals, self.adjoint)

    def init(self, x: Tree) -> SweepState:
        return self.begin(None, x, tree.norm(x))._replace(direction=x)

    def begin(self, _: Any, residual: Tree, norm: Array) -> SweepState:
        limits = jnp.finfo(norm.dtype)
        unit = jnp.clip(norm / tree.count(residual) ** 0.5, limits.tiny, 1 / limits.tiny)
        scaled = tree.cast_like(tree.scale(1 / unit, residual), residual)
        return self._at(self._loop(scaled).init(), scaled, unit, tree.dot(scaled, scaled))

    def advance(self, state: SweepState, w: Tree, active: Array) -> tuple[SweepState, Outcome]:
        old, like = state.rule, state.residual
        w = tree.cast_like(tree.scale(tree.count(w) ** -0.5, w), w)
        new, _ = self._loop(w).step(old)
        residual, along = self._read(old, new, like)
        # A method that can go no further claims the answer. If that is false, it earns a strike.
        square = jnp.where(new.ended, 0 * tree.dot(w, w), tree.dot(residual, residual))
        quotient = jnp.fmin(tree.norm(w), 1 / tree.norm(along)) + jnp.finfo(square.dtype).tiny
        change = jnp.where(active, jnp.sqrt(square) - jnp.sqrt(state.square), 0) / state.unit
        spent = jnp.where(active, new.num_evals - old.num_evals, 1)
        moved = self._at(new, tree.cast_like(residual, like), state.unit, square)
        return moved, Outcome(active, 0 * change, change, quotient, spent)

    def _loop(self, v: Tree) -> Loop:
        """A loop that begins from the residual ``v``, or steps with the product ``v``."""
        zero = jnp.zeros((), tree.scalar_dtype(v))
        return self.method(lambda _: v, jax.tree.map(jnp.negative, v), zero, zero)

    def _at(self, inner: Any, residual: Tree, unit: Array, square: Array) -> SweepState:
        # As long as the first residual, so that the refinement sees how M stretches that.
        aim = tree.cast_like(tree.scale(tree.count(residual) ** 0.5, self._aim(inner)), residual)
        vectors, zero = (inner.x, residual, self.in_x(aim)), jnp.zeros_like(unit)
        lowest = Lowest(inner.x, zero, zero, square)
        return SweepState(*vectors, unit, square, square, zero, lowest, zero, inner, jnp.int32(0))

    def _aim(self, inner: Any) -> Tree:
        return tree.scale(1 / tree.norm(inner.direction), inner.direction)

    def _read(self, old: Any, new: Any, residual: Tree) -> tuple[Tree, Tree]:
        """The new residual, and the last direction, scaled so that its product has length 1."""
        return tree.scale(-1, new.r), stacks.row(new.directions, old.filled)


class Minres(Gmres):
    method = staticmethod(minres)

    def _aim(self, inner: Any) -> Tree:
        return inner.basis[0]

    def _read(self, old: Any, new: Any, residual: Tree) -> tuple[Tree, Tree]:
        kept = tree.scale(new.sines[0] ** 2, residual)
        return tree.axpy(-new.residual * new.cosines[0], new.basis[0], kept), new.directions[0]
