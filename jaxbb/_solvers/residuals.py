"""A user's residual function, traced once into a function between real vectors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._limits import check_memory, size_in_bytes
from jaxbb._linalg.flat import flatten, unflatten
from jaxbb._runtime import sharding
from jaxbb._runtime.internals import Traced, trace
from jaxbb._settings import is_numeric
from jaxbb._solvers.objective import unpack
from jaxbb._tree import Tree


def trace_residuals(
    fun: Callable, x: Tree, args: tuple, has_aux: bool, settings: Any = ()
) -> tuple[Traced, Array, float]:
    """The function, ``x`` as its vector, and the epsilon of the coarsest dtype involved."""

    def evaluate(x: Tree) -> tuple[Tree, Any]:
        output = fun(x, *args)
        residuals, aux = (
            unpack(output, "has_aux", "(residuals, aux)") if has_aux else (output, None)
        )
        for leaf in jax.tree.leaves(aux):
            if not is_numeric(leaf):
                raise TypeError(f"aux must hold only arrays and numbers, not {leaf!r}.")
        return _checked(residuals), aux

    x = sharding.vary_with(x, lambda x: (evaluate(x)[0], settings))
    traced = trace(evaluate, x)
    both = x, traced.output_types()[0]
    dtype = tree.scalar_dtype(both)

    def between_vectors(vector: Array) -> tuple[Array, Any]:
        residuals, aux = traced(unflatten(vector, x))
        return flatten(residuals, dtype), aux

    vector = flatten(x, dtype)
    return trace(between_vectors, vector), vector, tree.epsilon(both)


def check_jacobian(option: str, residuals: Traced, x: Array, cure: str) -> None:
    """Refuse to form a Jacobian, with a square factor beside it, that would not fit in memory."""
    r = residuals.output_types()[0]
    needed = size_in_bytes(jax.ShapeDtypeStruct((x.size, r.size + x.size), x.dtype))
    check_memory(option, needed, (x, r), cure)


def _checked(residuals: Tree) -> Tree:
    leaves = jax.tree.leaves(residuals)
    for leaf in leaves:
        if not is_numeric(leaf) or not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            found = jnp.result_type(leaf) if is_numeric(leaf) else repr(leaf)
            raise TypeError(
                f"fun must return residuals that are floats, not {found}. If it returns "
                "(residuals, aux), pass has_aux=True."
            )
    if not any(jnp.size(leaf) for leaf in leaves):
        cure = " Is its `return` missing?" if residuals is None else ""
        raise ValueError(f"fun returned no residuals, so there is nothing to fit.{cure}")
    return jax.tree.map(jnp.asarray, residuals)
