"""Restarted GMRES, in the adaptive simpler form of Jiránek, Rozložník and Gutknecht (2008).

It keeps directions ``Z`` whose products ``C = A Z`` are orthonormal, so that each step takes one
product, updates ``x`` at once and needs no Hessenberg matrix.

Any direction will do, and along ``A'r`` it takes the steps of conjugate gradients on the normal
equations, which solve an orthogonal system at once. See van der Vorst and Vuik (1994), GMRESR: a
family of nested GMRES methods.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _stacks as stacks
from jaxbb import _tree as tree
from jaxbb._linalg.flat import real_count
from jaxbb._linalg.krylov import Operator
from jaxbb._runtime import lazy
from jaxbb._runtime.loop import Loop
from jaxbb._tree import Tree

# A cycle is as long as this many stored numbers allow, within these limits.
_NUMBERS = 2**17
_SHORTEST, _LONGEST = 20, 256


class _Turn(NamedTuple):
    """Some cycles along one kind of direction."""

    normal: Array  # whether that is A'r
    began: Array  # the count of products, and r'r, at its start
    square: Array
    rival: Array  # the gain per product in the turn before


class _State(NamedTuple):
    x: Tree
    r: Tree
    square: Array  # r'r
    direction: Tree  # the next to multiply
    moved: Tree  # the change of x in this cycle
    directions: Tree
    products: Tree
    filled: Array
    ended: Array
    num_evals: Array
    turn: Any = None  # a `_Turn`, if there is an adjoint


def gmres(
    operator: Operator, b: Tree, tol: Array, max_evals: Array, adjoint: Operator | None = None
) -> Loop:
    """A `krylov.Method` for any operator that is linear over the real numbers.

    Given the ``adjoint``, it turns to the normal equations for as long as they gain more.
    """
    unknowns = real_count(b)
    length = min(unknowns + 1, max(_SHORTEST, min(_NUMBERS // unknowns, _LONGEST)))
    eps = tree.epsilon(b)

    def init() -> _State:
        r, rows, zero = tree.widen(b), stacks.zeros(length, b), jnp.int32(0)
        square, origin = tree.dot(r, r), tree.zeros_like(r)
        ended = ~(square > tol**2)
        turn = adjoint and _Turn(jnp.array(False), zero, square, square + jnp.inf)
        return _State(origin, r, square, r, origin, rows, rows, zero, ended, zero, turn)

    def step(state: _State) -> tuple[_State, None]:
        z = tree.cast_like(tree.scale(1 / tree.norm(state.direction), state.direction), b)
        c = tree.widen(operator(z))
        before, weights = tree.norm(c), jnp.zeros(length, tol.dtype)
        for _ in range(2):  # Gram-Schmidt keeps orthogonality only if it is done twice
            overlaps = stacks.products(state.products, c)
            overlaps = jnp.where(jnp.arange(length, dtype="int32") < state.filled, overlaps, 0)
            c = tree.subtract(c, stacks.combination(overlaps, state.products))
            weights += overlaps
        after = tree.norm(c)
        independent = after > 4 * eps * before
        z = tree.subtract(z, stacks.combination(weights, state.directions))
        z, c = tree.where(independent, tree.scale(1 / after, (z, c)), tree.zeros_like((z, c)))
        alpha = tree.dot(c, state.r)
        r, moved = tree.axpy(-alpha, c, state.r), tree.axpy(alpha, z, state.moved)
        square = tree.dot(r, r)

        restarts = (state.filled + 1 == length) | ~independent
        # After a step that gained little, the residual is nearly in the span already.
        stagnates = (square > 0.8 * state.square) & ((state.filled > 0) | (state.num_evals == 0))
        # A cycle begins with the last one's whole move, which keeps restarts from zigzagging.
        direction = tree.where(restarts, moved, tree.where(stagnates, c, r))
        stuck = (~independent & (state.filled <= 1)) | ~(tree.max_abs(direction) > 0)
        new = _State(
            x=tree.axpy(alpha, z, state.x),
            r=r,
            square=square,
            direction=direction,
            moved=tree.where(restarts, tree.zeros_like(moved), moved),
            directions=stacks.with_row(state.directions, state.filled, z),
            products=stacks.with_row(state.products, state.filled, c),
            filled=jnp.where(restarts, 0, state.filled + 1),
            ended=stuck | ~(square > tol**2),
            num_evals=state.num_evals + 1,
        )
        return new if adjoint is None else steer(new, state.turn, z, adjoint), None

    def steer(state: _State, turn: _Turn, last: Tree, adjoint: Operator) -> _State:
        spent = (state.num_evals - turn.began).astype(tol.dtype)
        gain = jnp.log(turn.square / state.square) / spent
        changes = (state.filled == 0) & (gain < turn.rival / 2)
        turn = tree.where(changes, _Turn(~turn.normal, state.num_evals, state.square, gain), turn)
        # Such steps need only be conjugate to the last, so a restart from that loses nothing.
        last = tree.where(turn.normal & (tree.max_abs(last) > 0), last, state.direction)
        pulls = turn.normal & (state.filled > 0) & ~state.ended
        pulled = lazy.when(pulls, lambda: adjoint(state.r), last, b)
        num_evals = state.num_evals + pulls.astype("int32")
        return state._replace(direction=pulled, num_evals=num_evals, turn=turn)

    def finish(state: _State) -> tuple[Tree, Array]:
        return tree.cast_like(state.x, b), state.ended

    return Loop(init, step, lambda s: s.ended | (s.num_evals >= max_evals), finish)
