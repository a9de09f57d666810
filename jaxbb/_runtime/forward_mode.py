"""Both modes of differentiation for a function that JAX gives only one.

A `jax.custom_vjp` has no forward mode, which is then the transpose of its reverse mode. Where that
cannot be transposed, as with ``odeint``, and where a `lax.while_loop` has no reverse mode, the
Jacobian is formed in the mode that there is.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxbb._limits import check_memory
from jaxbb._runtime.internals import Traced, trace, uses
from jaxbb._runtime.internals.jaxprs import jaxpr_or_refusal
from jaxbb._tolerances import full_precision

Flat = Callable[[list[Array]], list[Array]]
Some = dict[int, Array]  # leaves by their position

# How many rows or columns of a Jacobian are computed side by side.
_WIDTH = 64
_ONLY_ONCE = (
    "Reverse-mode differentiation of fun works only once, and this needs second derivatives. If "
    "fun calls diffrax.diffeqsolve, give that adjoint=ForwardMode()."
)
_REVERSIBLE: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def carries_change(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.inexact)


def lacks_reverse_mode(error: Any) -> bool:
    return isinstance(error, ValueError) and "Reverse-mode differentiation" in str(error)


def is_differentiable(function: Traced, x: Any) -> bool:
    """Whether the first result of ``function(x)`` has a derivative in either mode."""

    def differentiate(x: Any) -> Any:
        if not uses(function, "custom_vjp_call"):
            return jax.jvp(lambda x: function(x)[0], (x,), (x,))
        result, pull = jax.vjp(lambda x: function(x)[0], x)
        return pull(result)

    return not isinstance(jaxpr_or_refusal(differentiate, x), Exception)


def with_forward_mode(function: Traced) -> Callable:
    """``function``, fit for both modes by its arguments and by the arrays that it holds."""
    has_rule = uses(function, "custom_vjp_call")
    if not has_rule and not uses(function, "while"):
        return function

    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten((function, args))

        def flat(leaves: list[Array]) -> list[Array]:
            traced, args = jax.tree.unflatten(structure, leaves)
            return jax.tree.leaves(traced(*args))

        if not has_rule and function.jaxpr not in _REVERSIBLE:
            _REVERSIBLE[function.jaxpr] = _is_reversible(flat, leaves)
        if not has_rule and _REVERSIBLE[function.jaxpr]:
            return function(*args)
        push = _by_transposition if has_rule else functools.partial(_by_jacobian, forward=True)
        return function.out_tree.unflatten(_with_rule(flat, push)(leaves))

    return call


def _is_reversible(flat: Flat, leaves: list[Array]) -> bool:
    def pull_back(leaves: list[Array]) -> Any:
        floats, pull, _ = jax.vjp(_restrict(flat, leaves), _floats(leaves), has_aux=True)
        return pull(floats)

    return not lacks_reverse_mode(jaxpr_or_refusal(pull_back, list(map(jax.typeof, leaves))))


def _floats(leaves: list[Any]) -> Some:
    return {i: leaf for i, leaf in enumerate(leaves) if carries_change(leaf)}


def _restrict(flat: Flat, leaves: list[Array]) -> Callable[[Some], tuple[Some, list[Array]]]:
    """``flat`` as a function of some leaves. It returns its floats, and all its outputs."""

    def of_some(changed: Some) -> tuple[Some, list[Array]]:
        outputs = flat([changed.get(i, leaf) for i, leaf in enumerate(leaves)])
        return _floats(outputs), outputs

    return of_some


def _with_rule(flat: Flat, push: Callable) -> Callable:
    def rule(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Any]]:
        outputs, pushed = push(flat, primals[0], _floats(tangents[0]))
        return outputs, [
            pushed[i] if i in pushed else np.zeros(out.shape, jax.dtypes.float0)
            for i, out in enumerate(outputs)
        ]

    function = jax.custom_jvp(flat)
    function.defjvp(rule, symbolic_zeros=True)
    return function


def _by_transposition(flat: Flat, leaves: list[Array], moving: Some) -> tuple[list[Array], Some]:
    def reverse(leaves: list[Array]) -> Any:
        return jax.vjp(_restrict(flat, leaves), {i: leaves[i] for i in moving}, has_aux=True)

    # The forward rule of a custom_vjp often calls it again, which matters at the next order.
    floats, pull, outputs = with_forward_mode(trace(reverse, leaves))(leaves)
    try:
        return outputs, jax.linear_transpose(pull, floats)((moving,))[0]
    except (NotImplementedError, ValueError):
        pass
    try:
        return _by_jacobian(flat, leaves, moving, forward=False)
    except ValueError as error:
        if lacks_reverse_mode(error):
            raise ValueError(_ONLY_ONCE) from error
        raise


def _by_jacobian(
    flat: Flat, leaves: list[Array], moving: Some, forward: bool
) -> tuple[list[Array], Some]:
    def jacobian(leaves: list[Array]) -> tuple[Array, list[Array]]:
        point, unravel = _as_real_vector({i: leaves[i] for i in moving})

        def of_vector(v: Array) -> Array:
            return _as_real_vector(_restrict(flat, leaves)(unravel(v))[0])[0]

        value = jax.eval_shape(of_vector, point)
        cure = "JAX has only one mode for it: differentiate by fewer numbers, or use lax.scan."
        check_memory("The Jacobian of fun", point.nbytes * value.size, (point, value), cure)
        if forward:
            return _on_basis(lambda v: jax.jvp(of_vector, (point,), (v,))[1], point).T, flat(leaves)
        value, pull = jax.vjp(of_vector, point)
        return _on_basis(lambda v: pull(v)[0], value), flat(leaves)

    matrix, outputs = with_forward_mode(trace(jacobian, leaves))(leaves)
    value, unravel = _as_real_vector(_floats(outputs))
    change = _as_real_vector(moving)[0].astype(matrix.dtype)
    product = jnp.dot(matrix, change, precision=full_precision(jnp.result_type(matrix, change)))
    return outputs, unravel(product.astype(value.dtype))


def _on_basis(linear: Callable[[Array], Array], like: Array) -> Array:
    indices = jnp.arange(like.size)
    return lax.map(lambda i: linear(jnp.zeros_like(like).at[i].set(1)), indices, batch_size=_WIDTH)


def _as_real_vector(some: Some) -> tuple[Array, Callable[[Array], Some]]:
    parts = {i: (v.real, v.imag) if jnp.iscomplexobj(v) else (v,) for i, v in some.items()}
    with jax.numpy_dtype_promotion("standard"):
        vector, unravel = ravel_pytree(parts)
    return vector, lambda v: {i: lax.complex(*p) if p[1:] else p[0] for i, p in unravel(v).items()}
