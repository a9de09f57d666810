"""Derivatives of a solution, from the condition that defines it and not from the iteration.

Where there is no derivative, a problem turns every nonzero tangent or cotangent into NaN and lets
zeros pass, so it spoils only the results that depend on it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxbb import _tree as tree
from jaxbb._core.solution import Solution, Status, has_status
from jaxbb._tree import Tree


class Outputs(NamedTuple):
    """The fields of a solution that have derivatives."""

    x: Tree
    value: Array
    grad: Tree
    aux: Any


@dataclasses.dataclass(frozen=True)
class Perturbation:
    """A direction in which the data of a problem changes."""

    rebuild: Callable[[list[Array]], Any]  # the condition, from the leaves that change
    leaves: list[Array]
    tangents: list[Array]

    def of(self, function: Callable, *moving: tuple[Tree, Tree]) -> Any:
        """The tangent of ``function(condition, *arguments)``, given (argument, tangent) pairs."""
        return jax.jvp(
            lambda leaves, *arguments: function(self.rebuild(leaves), *arguments),
            (self.leaves, *(argument for argument, _ in moving)),
            (self.tangents, *(tangent for _, tangent in moving)),
        )[1]

    def generic(self) -> "Perturbation":
        """One that moves the same leaves, and changes whatever depends on them."""
        return dataclasses.replace(self, tangents=tree.irregular(self.leaves))


class Condition(Protocol):
    """What makes ``x`` the solution. It is a pytree whose leaves are the data of the problem."""

    def nearly_holds(self, x: Tree) -> Array:
        """Whether a solve that round-off stopped at ``x`` is close enough to differentiate."""

    def tangents(self, x: Tree, change: Perturbation) -> tuple[Outputs, Array]:
        """The tangents of the outputs, and whether the derivative exists."""


def with_derivatives(solution: Solution, condition: Condition, x0: Tree) -> Solution:
    """``solution``, differentiable by all that ``condition`` holds.

    A solution does not depend on ``x0``, but the point where a solve failed does.
    """
    leaves, structure = jax.tree.flatten((condition, x0))

    @jax.custom_jvp
    def attach(outputs: Outputs, status: Array, leaves: list[Array]) -> Outputs:
        return outputs

    def attach_jvp(primals: tuple, tangents: tuple) -> tuple[Outputs, Outputs]:
        _, status, leaves = primals
        # Through `attach` again, so that this rule has derivatives of its own.
        outputs = attach(*primals)
        moving = {i: t for i, t in enumerate(tangents[2]) if _carries_change(t)}

        def rebuild(base: list[Array], changed: list[Array]) -> Condition:
            replaced = dict(zip(moving, changed, strict=False))
            return structure.unflatten([replaced.get(i, leaf) for i, leaf in enumerate(base)])[0]

        x, fixed = lax.stop_gradient((outputs.x, leaves))
        stalled = has_status(status, Status.PRECISION_LIMIT)
        solved = has_status(status, Status.CONVERGED) | stalled & rebuild(fixed, []).nearly_holds(x)
        x, leaves = _replace_failed(solved, (outputs.x, leaves))
        change = Perturbation(
            lambda changed: rebuild(leaves, changed),
            [leaves[i] for i in moving],
            [*moving.values()],
        )
        d_outputs, exists = rebuild(leaves, []).tangents(x, change)
        return outputs, _nan_unless(solved & exists, d_outputs, change.tangents)

    attach.defjvp(attach_jvp, symbolic_zeros=True)
    outputs = Outputs(solution.x, solution.value, solution.grad, solution.aux)
    return dataclasses.replace(solution, **attach(outputs, solution.status, leaves)._asdict())


def _carries_change(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.inexact)


def _nan_where_nonzero(values: Tree) -> Tree:
    """A map that JAX takes for linear, and that is its own transpose."""

    def spoil(_: Any, values: Tree) -> Tree:
        return jax.tree.map(lambda v: jnp.where(v == 0, v, jnp.nan), values)

    return lax.custom_linear_solve(lambda values: values, values, spoil, spoil)


def _nan_unless(ok: Array, d_outputs: Outputs, d_inputs: list[Array]) -> Outputs:
    """``d_outputs`` if ``ok``, else a map from the inputs that links each of them to each output."""
    leaves, structure = jax.tree.flatten(d_outputs)
    floats = {i: leaf for i, leaf in enumerate(leaves) if _carries_change(leaf)}
    if not d_inputs:
        return d_outputs
    spoilt = tree.total(jax.tree.map(jnp.real, _nan_where_nonzero(d_inputs)))
    spoilt = jnp.where(ok, 0, spoilt)
    for i, leaf in floats.items():
        failure = _nan_where_nonzero(jnp.broadcast_to(spoilt.astype(leaf.dtype), leaf.shape))
        leaves[i] = jnp.where(ok, leaf, failure)
    return structure.unflatten(leaves)


@custom_vmap
def _borrow(solved: Array, data: Tree) -> Tree:
    return data


@_borrow.def_vmap
def _borrow_in_batch(size: int, batched: list, solved: Array, data: Tree) -> tuple[Tree, Tree]:
    solved_varies, data_varies = batched
    if not solved_varies or size == 0:
        return data, data_varies
    # A masked sum and not an index, which a sharded batch would refuse.
    donor = solved & (jnp.cumsum(solved.astype("int32")) == 1)
    keep = solved | ~solved.any()

    def fill(rows: Array, varies: bool) -> Array:
        if not varies or not jnp.issubdtype(rows.dtype, jnp.inexact):
            return rows
        along = (slice(None),) + (None,) * (rows.ndim - 1)
        borrowed = jnp.sum(jnp.where(donor[along], rows, 0), axis=0, keepdims=True)
        return jnp.where(keep[along], rows, borrowed)

    return _borrow(solved.any(), jax.tree.map(fill, data, data_varies)), data_varies


@jax.custom_jvp
def _replace_failed(solved: Array, data: Tree) -> Tree:
    """Under `jax.vmap`, give each failed problem the data of a solved one.

    Its zero cotangents then meet no NaN on their way into the sum for a shared parameter. Masking
    that sum instead would need a copy of the parameter for each problem.
    """
    return _borrow(solved, data)


_replace_failed.defjvp(lambda primals, tangents: (_replace_failed(*primals), tangents[1]))
