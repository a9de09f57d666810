"""Dense and sparse matrices, checked and turned into products."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbb._conversions import as_numbers, overflows
from jaxbb._settings import is_numeric, is_traced
from jaxbb._tolerances import full_precision


def prepare_matrix(a: Any, hermitian: bool) -> Any:
    """A dense array, or a JAX sparse matrix, that is square and not known to break its promise."""
    if isinstance(a, list | tuple):
        a = jnp.asarray(a) if is_traced(a) else np.asarray(a)
    a = as_numbers(a, "a") if not hasattr(a, "todense") else a
    from_scipy = hasattr(a, "tocoo")
    if not (is_numeric(a) or from_scipy or hasattr(a, "todense")):
        raise TypeError(
            f"a must be an array, a JAX or SciPy sparse matrix, or a function that multiplies by "
            f"the matrix, not {type(a).__name__}."
        )
    shape = np.shape(a)
    if len(shape) != 2:
        raise ValueError(
            f"a must be a matrix, but has shape {shape}. For a stack of matrices use jax.vmap; "
            "for a diagonal d pass the function lambda x: d * x."
        )
    if shape[0] != shape[1]:
        raise ValueError(
            f"a must be square, but has shape {shape}. For least squares pass the function "
            "lambda x: a.T @ (a @ x), with a.T @ b for b."
        )
    if from_scipy:
        a = _sparse().BCSR.from_scipy_sparse(_without_long_integers(a.tocsr()))
    elif isinstance(a, np.ndarray):
        a = np.asarray(a)  # an np.matrix turns vectors into rows
    if hermitian and all(_is_readable(leaf) for leaf in jax.tree.leaves(a)):
        _check_hermitian(a)
    return a


def prepare_vector(v: Any, name: str, a: Any) -> Any:
    if isinstance(v, list | tuple):
        v = jnp.asarray(v) if is_traced(v) else np.asarray(v)
    if not is_numeric(v := as_numbers(v, name)):
        raise TypeError(
            f"With a matrix for a, {name} must be one array, not {type(v).__name__}. For a pytree, "
            "pass a function as a."
        )
    if np.shape(v) != a.shape[:1]:
        raise ValueError(
            f"{name} must have shape {a.shape[:1]} to go with a, but has shape {np.shape(v)}. For "
            "several right-hand sides use jax.vmap."
        )
    return v


def multiply(a: Any, x: Array) -> Array:
    if not isinstance(a, jax.Array):
        return _with_dtype(a, x.dtype) @ x
    sharding = jax.typeof(x).sharding
    placed = sharding if sharding.mesh.explicit_axes else None
    # With rounded factors the residual would not be the true one.
    return jnp.dot(a.astype(x.dtype), x, precision=full_precision(x.dtype), out_sharding=placed)


def _without_long_integers(a: Any) -> Any:
    return a.astype(float) if overflows(a.data) else a


def _with_dtype(a: Any, dtype: np.dtype) -> Any:
    # In every sparse format the entries are the first leaf, and indices the others.
    (entries, *indices), structure = jax.tree.flatten(a)
    return jax.tree.unflatten(structure, [entries.astype(dtype), *indices])


def _sparse() -> Any:
    # Imported only when needed, as it is slow to load.
    from jax.experimental import sparse

    return sparse


def _is_readable(leaf: Any) -> bool:
    return not is_traced(leaf) and getattr(leaf, "is_fully_addressable", True)


def _check_hermitian(a: Any) -> None:
    """Compare both products with one random vector, which is far cheaper than a transpose."""
    dtype = jax.dtypes.canonicalize_dtype(a.dtype)
    eps = float(jnp.finfo(dtype if jnp.issubdtype(dtype, jnp.inexact) else "float32").eps)
    v = np.random.default_rng(0).standard_normal(a.shape[0], "float32")
    with np.errstate(all="ignore"):
        right, left = _both_products(a, v)
        gap = np.max(np.abs(right - np.conj(left)), initial=0)
        # Below float32's precision a difference is the rounding of whatever computed the matrix.
        asymmetric = gap > max(eps**0.5, 1e-6) * np.max(np.abs(right), initial=0)
    if asymmetric:
        raise ValueError(
            'a is not symmetric (or Hermitian). Pass assume_a="gen"; or, if only rounding made it '
            "so, pass (a + a.conj().T) / 2."
        )


def _both_products(a: Any, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if is_numeric(a):
        dense = np.asarray(a)
        dense = dense.astype("float32") if dense.dtype.itemsize < 4 else dense
        return dense @ v, v @ dense
    with jax.ensure_compile_time_eval():
        right, left = _sparse_products(a, v)
    return np.asarray(right), np.asarray(left)


@jax.jit
def _sparse_products(a: Any, v: Array) -> tuple[Array, Array]:
    v = v.astype(a.dtype if jnp.issubdtype(a.dtype, jnp.inexact) else v.dtype)
    right, transpose = jax.vjp(lambda v: multiply(a, v), v)
    return right, transpose(v)[0]
