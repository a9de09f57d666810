"""A user's objective, traced once into a function that gives value, gradient and aux."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._packing import Packing
from jaxbb._runtime.forward_mode import lacks_reverse_mode, with_forward_mode
from jaxbb._runtime.internals import Traced, trace
from jaxbb._settings import is_numeric, is_traced
from jaxbb._tree import Tree


def trace_objective(
    fun: Callable, x: Tree, args: tuple, has_aux: bool, value_and_grad: bool, packing: Packing
) -> Traced:
    def evaluate(x: Tree) -> tuple[Array, Tree, Any]:
        x = packing.unpack(x)
        if value_and_grad:
            expected = "((value, aux), gradient)" if has_aux else "(value, gradient)"
            output, grad = unpack(fun(x, *args), "value_and_grad", expected)
            value, aux = _value_and_aux(output, has_aux)
            grad = tree.require_like(grad, x, "With value_and_grad=True, the gradient from fun")
        else:
            (value, aux), grad = _differentiate(lambda x: _value_and_aux(fun(x, *args), has_aux), x)
        return value, tree.conj(packing.pack(grad)), aux

    return trace(evaluate, x)


def _differentiate(function: Callable, x: Tree) -> Any:
    try:
        return jax.value_and_grad(function, has_aux=True)(x)
    except ValueError as error:
        if not lacks_reverse_mode(error):
            raise
    return jax.value_and_grad(with_forward_mode(trace(function, x)), has_aux=True)(x)


def unpack(output: Any, flag: str, expected: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            f"With {flag}=True, fun must return {expected}, but it returned "
            f"{jax.tree.map(jax.typeof, output)}."
        )
    return output[0], output[1]


def _value_and_aux(output: Any, has_aux: bool) -> tuple[Array, Any]:
    value, aux = unpack(output, "has_aux", "(value, aux)") if has_aux else (output, None)
    for leaf in jax.tree.leaves(aux):
        if not is_numeric(leaf):
            raise TypeError(f"aux must hold only arrays and numbers, but fun put {leaf!r} in it.")
    if isinstance(value, tuple | list):
        raise TypeError(
            "fun must return a scalar, but it returned a tuple. Pass has_aux=True if that is "
            "(value, aux), or value_and_grad=True if it is (value, gradient)."
        )
    if not is_numeric(value):
        cure = " Is its `return` missing?" if value is None else ""
        raise TypeError(f"fun must return a scalar, but it returned {value!r}.{cure}")
    if jnp.shape(value):
        raise TypeError(
            f"fun must return a scalar, but it returned an array of shape {jnp.shape(value)}. Sum "
            "it; or use jaxbb.find_root to make it zero, or jax.vmap for separate problems."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(
            "fun must return a real scalar, not a complex one. Take jnp.real or jnp.abs."
        )
    dtype = jnp.result_type(value)
    floating = jnp.issubdtype(dtype, jnp.floating)
    if is_traced(value) and not floating:
        raise TypeError(
            f"fun must return a float, but it returned {dtype}, whose gradient is zero everywhere. "
            "Minimize a smooth loss in place of a count."
        )
    return jnp.asarray(value, dtype if floating else float), aux
