"""What products with random vectors tell of a Jacobian that is never formed."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbb import _tree as tree
from jaxbb._linalg.arrays import plain_norm, reciprocal, while_loop

# A few products show whether the columns are alike. Each one's own norm takes many.
_FEW_PROBES, _MANY_PROBES = 4, 24
# The variance of the logarithm of a norm that the few probes estimate, with room to spare.
_SAMPLING_VARIANCE = 0.3


class Probe(NamedTuple):
    """What was seen when the columns were last estimated."""

    sample: Array  # the first random product
    rounding: Array  # the norm of its errors, for columns and a vector of length 1


def refresh(transposed: Callable, r: Array, columns: Array, probe: Probe) -> tuple[Array, Probe]:
    """The norms of the columns, estimated again if one product shows that they have changed."""
    sample = transposed(_random(r, 0))
    drift = plain_norm((sample - probe.sample) * reciprocal(columns))
    now, then = jnp.abs(sample), jnp.abs(probe.sample)
    jumped = (now < then / 100) | (now > 100 * columns)
    return while_loop(
        lambda carry: carry[0],
        lambda carry: (~carry[0], *_estimate(transposed, r, sample, carry[0])),
        (~(drift < 0.5 * len(columns) ** 0.5) | jnp.any(jumped), columns, probe),
    )[1:]


def _random(like: Array, seed: Array | int) -> Array:
    """Entries of mean 0 and variance 1 with no pattern, the same on every call."""
    mixed = tree.positions(like) + jnp.asarray(seed + 1).astype("uint32") * np.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        mixed = (mixed ^ (mixed >> 16)) * np.uint32(multiplier)
    uniform = ((mixed >> 16).astype("int32").astype(like.dtype) - 32767.5) * (3**0.5 / 32768)
    # Signs give the steadier estimate, but a few of them can cancel in a difference.
    return jnp.where(seed < _FEW_PROBES, uniform, jnp.sign(uniform))


def _estimate(transposed: Callable, r: Array, first: Array, now: Array) -> tuple[Array, Probe]:
    columns = _column_norms(transposed, r, first, now)
    # The same product at another scale differs by its rounding alone.
    factor = jnp.where(now, 1.37, 1).astype(r.dtype)
    error = (transposed(factor * _random(r, 0)) / factor - first) * reciprocal(columns)
    least = float(jnp.finfo(r.dtype).eps) * min(len(first), len(r)) ** 0.5
    return columns, Probe(first, jnp.fmax(1.3 * plain_norm(error), least) / len(r) ** 0.5)


def _column_norms(transposed: Callable, r: Array, first: Array, now: Array) -> Array:
    """Estimates, from products with random vectors. They scale exactly as the variables' units.

    The work depends on ``now``, so that XLA does not lift it out of the loop that it is in.
    """

    def sample(total: Array, start: int, stop: Array) -> Array:
        def add(carry: tuple) -> tuple:
            return carry[0] + 1, carry[1] + jnp.abs(transposed(_random(r, carry[0])))

        return while_loop(lambda carry: carry[0] < stop, add, (jnp.int32(start), total))[1]

    total = sample(jnp.abs(first), 1, jnp.where(now, _FEW_PROBES, 0))
    live = (total > 0).astype(total.dtype)
    logs = jnp.log(jnp.where(total > 0, total, 1))
    share = reciprocal(jnp.sum(live))
    mean = jnp.sum(logs) * share
    even = jnp.sum(live * (logs - mean) ** 2) * share < _SAMPLING_VARIANCE
    count = jnp.where(even, _FEW_PROBES, _MANY_PROBES)
    total = sample(total, _FEW_PROBES, count)
    # Where the columns differ by no more than their estimates do, one number serves better.
    pooled = even & (logs < mean + 2) & (logs > mean - 4.5) & (total > 0)
    return jnp.where(pooled, jnp.exp(mean), total) * (1.25 / count.astype(total.dtype))
