"""Conjugate residuals, for symmetric systems that are positive semidefinite."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._linalg.krylov import Method, Operator
from jaxbb._runtime.loop import Loop
from jaxbb._tree import Tree


class _State(NamedTuple):
    x: Tree
    r: Tree
    z: Tree  # the preconditioned residual; None without a preconditioner
    p: Tree
    ap: Tree
    rho: Array  # z'Az of the previous step
    square: Array  # r'r
    largest: Array  # the largest Rayleigh quotient seen
    ended: Array
    num_evals: Array


def conjugate_residuals(precondition: Operator | None = None) -> Method:
    """Unlike CG it stays put once only a flat direction is left."""

    def method(operator: Operator, b: Tree, tol: Array, max_evals: Array) -> Loop:
        def init() -> _State:
            zero, z = tree.zeros_like(b), None if precondition is None else precondition(b)
            square, nought = tree.dot(b, b), jnp.zeros_like(tol)
            ended = ~(square > tol**2)
            return _State(zero, b, z, zero, zero, 1 + nought, square, nought, ended, jnp.int32(0))

        def step(state: _State) -> tuple[_State, None]:
            z = state.r if precondition is None else state.z
            az = operator(z)
            rho = tree.dot(z, az)
            quotient = jnp.abs(rho) / (state.square if precondition is None else tree.dot(z, z))
            p, ap = tree.axpy(rho / state.rho, state.p, z), tree.axpy(rho / state.rho, state.ap, az)
            q = ap if precondition is None else precondition(ap)
            alpha = rho / tree.dot(ap, q)
            flat = ~(quotient > 4 * tree.epsilon(b) * state.largest) | ~jnp.isfinite(alpha)
            alpha = jnp.where(flat, 0, alpha)
            r = tree.axpy(-alpha, ap, state.r)
            square = tree.dot(r, r)
            return _State(
                x=tree.axpy(alpha, p, state.x),
                r=r,
                z=None if precondition is None else tree.axpy(-alpha, q, z),
                p=p,
                ap=ap,
                rho=rho,
                square=square,
                largest=jnp.maximum(state.largest, quotient),
                ended=flat | ~(square > tol**2),
                num_evals=state.num_evals + 1,
            ), None

        return Loop(
            init, step, lambda s: s.ended | (s.num_evals >= max_evals), lambda s: (s.x, s.ended)
        )

    return method
