"""`lax.split` into many parts, for which a CPU compiles one kernel for each size and not each part.

XLA compiles equal kernels once. Like parts differ only in where they start, so that is hidden from
it. What reads them is then alike too, such as the layers of a network.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxbb import _tree as tree
from jaxbb._tolerances import FEW

# Up to this many parts, their own kernels are soon compiled.
_SEVERAL = 8

_split_p = Primitive("jaxbb_split")
_split_p.multiple_results = True


def split(array: Array, sizes: tuple[int, ...]) -> list[Array]:
    """Along the last axis. Not by plain slices, whose derivative is a pad for each."""
    if len(sizes) == 1:
        return [array]
    # A solve of few unknowns is one kernel, which runs faster for knowing the starts.
    alike = len(sizes) > _SEVERAL and sum(sizes) > FEW
    return (_split_p.bind if alike else _plainly)(array, sizes=sizes, axis=array.ndim - 1)


def entries(vector: Array) -> list[Array]:
    """The scalars in ``vector``."""
    parts = _split_p.bind if len(vector) > _SEVERAL else _plainly
    return [jnp.squeeze(part) for part in parts(vector, sizes=(1,) * len(vector), axis=0)]


def _plainly(array: Array, sizes: tuple[int, ...], axis: int) -> list[Array]:
    return list(lax.split(array, sizes, axis))


def _from_hidden_starts(array: Array, sizes: tuple[int, ...], axis: int) -> list[Array]:
    pairs = [np.array([start, 0], "int32") for start in np.cumsum([0, *sizes[:-1]])]
    # JAX 0.10 fuses constants through a barrier, but not through a reduction with many results.
    starts = lax.reduce(lax.optimization_barrier(pairs), [np.int32(0)] * len(sizes), tree.add, (0,))
    part = functools.partial(lax.dynamic_slice_in_dim, axis=axis, allow_negative_indices=False)
    return [part(array, start, size) for start, size in zip(starts, sizes, strict=True)]


def _transpose(parts: list[Any], _: Any, sizes: tuple[int, ...], axis: int) -> list[Array]:
    return [jnp.concatenate([ad.instantiate_zeros(part) for part in parts], axis)]


def _batch(arrays: list[Array], axes: list[int], sizes: tuple[int, ...], axis: int) -> tuple:
    rows = jnp.moveaxis(arrays[0], axes[0], 0)
    return _split_p.bind(rows, sizes=sizes, axis=axis + 1), [0] * len(sizes)


_split_p.def_impl(_plainly)
_split_p.def_effectful_abstract_eval(lax.split_p.abstract_eval)
ad.deflinear2(_split_p, _transpose)
batching.primitive_batchers[_split_p] = _batch
mlir.register_lowering(_split_p, mlir.lower_fun(_plainly))
mlir.register_lowering(_split_p, mlir.lower_fun(_from_hidden_starts), platform="cpu")
