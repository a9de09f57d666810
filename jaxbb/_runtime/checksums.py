"""A number that changes with the data of a problem, and is the same in every process."""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._runtime import sharding
from jaxbb._runtime.stand_ins import StandIn, is_dynamic


def checksum(problem: Any, x: Any) -> Array:
    """Of the arrays and the functions in ``problem``."""
    arrays, text = list[Any](), ""
    for leaf in jax.tree.leaves(problem):
        if isinstance(leaf, StandIn):
            numbers, arithmetic = leaf.contents()
            arrays, text = arrays + numbers, text + arithmetic
        elif is_dynamic(leaf):
            arrays.append(leaf)
    total = sharding.vary(jnp.uint32(zlib.crc32(text.encode())), sharding.varying_axes(x))
    for array in arrays:
        total = _mix(total + sharding.fill_like(_of_array(array), total))
    return total


def _of_array(array: Any) -> Array:
    # XLA would otherwise work through a large constant while it compiles.
    array = lax.optimization_barrier(lax.stop_gradient(jnp.asarray(array)))
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if jnp.iscomplexobj(array):
        return _mix(_of_array(array.real)) + _of_array(array.imag)
    if array.dtype.itemsize < 4:
        array = array.astype("float32")
    words = lax.bitcast_convert_type(array, "uint32")
    return jnp.sum(_mix(words + tree.positions(words) * np.uint32(2654435761)), dtype="uint32")


def _mix(words: Array) -> Array:
    for factor in (2246822519, 3266489917):
        words = (words ^ (words >> np.uint32(15))) * np.uint32(factor)
    return words
