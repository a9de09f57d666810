"""The derivative of a problem that has none.

It turns every nonzero tangent or cotangent into NaN and lets zeros pass, at any order, so it spoils
only the results that depend on it. Between its two ends runs a count of the nonzero entries, which
is finite and so can be multiplied by zero.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxbb import _tree as tree
from jaxbb._runtime import sharding
from jaxbb._runtime.batch import any_in_batch
from jaxbb._runtime.forward_mode import carries_change
from jaxbb._runtime.internals import linear_solve
from jaxbb._tree import Tree


def nan_unless(ok: Array, d_outputs: Tree, inputs: list[Array], d_inputs: list[Array]) -> Tree:
    """``d_outputs`` if ``ok``, else a map that links each of the inputs to each output."""
    if not d_inputs:
        return d_outputs
    count = _failed(ok, inputs) * _count_nonzero(d_inputs)

    def guard(leaf: Array) -> Array:
        if not carries_change(leaf):
            return leaf
        return jnp.where(ok, leaf, _mark_nonzero(sharding.fill_like(count, leaf), jnp.nan, 1))

    return jax.tree.map(guard, d_outputs)


def _mark_nonzero(values: Array, forward: float, backward: float) -> Array:
    """A map that JAX takes for linear. It writes ``forward``, and its transpose ``backward``."""
    return linear_solve(
        lambda v: v,
        values,
        lambda v: jnp.where(v == 0, v, forward),
        lambda v: jnp.where(v == 0, v, backward),
    )


def _count_nonzero(tangents: list[Array]) -> Array:
    marks = [jnp.real(_mark_nonzero(t, 1, jnp.nan)) for t in tangents if carries_change(t)]
    return tree.total(marks).astype("float32")


@jax.custom_jvp
def _failed(ok: Array, inputs: list[Array]) -> Array:
    """1 unless ``ok``. It depends on the inputs, or the next order would be a plausible zero."""
    return (~ok).astype("float32")


def _failed_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    failed = _failed(*primals)
    return failed, failed * sharding.fill_like(_count_nonzero(tangents[1]), failed)


_failed.defjvp(_failed_jvp, symbolic_zeros=True)


@custom_vmap
def _borrow(solved: Array, data: Tree) -> Tree:
    return data


@_borrow.def_vmap
def _borrow_in_batch(size: int, batched: list, solved: Array, data: Tree) -> tuple[Tree, Tree]:
    solved_varies, data_varies = batched
    if not solved_varies or size == 0:
        return data, data_varies
    # A masked sum and not an index, which a sharded batch would refuse.
    rank = jnp.where(solved, tree.positions(solved) + 1, 0)
    donor = solved & (rank == rank.max())
    keep = solved | ~solved.any()

    def fill(rows: Array, varies: bool) -> Array:
        if not varies or jnp.issubdtype(rows.dtype, jax.dtypes.extended):
            return rows
        along = (slice(None),) + (None,) * (rows.ndim - 1)
        borrowed = jnp.where(donor[along], rows, jnp.zeros_like(rows))
        borrowed = jnp.sum(borrowed, axis=0, keepdims=True).astype(rows.dtype)
        return jnp.where(keep[along], rows, borrowed)

    return _borrow(solved.any(), jax.tree.map(fill, data, data_varies)), data_varies


@jax.custom_jvp
def replace_failed(solved: Array, data: Tree) -> Tree:
    """Under `jax.vmap`, give each failed problem the data of a solved one.

    Its zero cotangents then meet no NaN on their way into the sum for a shared parameter. Masking
    that sum instead would need a copy of the parameter for each problem.
    """
    return _borrow(solved, data)


replace_failed.defjvp(lambda primals, tangents: (replace_failed(*primals), tangents[1]))


def if_any_solved(solved: Array, tangents: list[Array]) -> list[Array]:
    """Where all problems failed, none can lend its data. Their NaNs then stop here."""
    some = any_in_batch(solved).astype("float32")
    return [jnp.where(sharding.fill_like(some, t.real) > 0, t, 0) for t in tangents]
