"""All that leans on `jax.extend` and `jax.interpreters`, which change between releases of JAX."""

from jaxbb._runtime.internals.jaxprs import (
    Traced,
    collectives,
    has_effects,
    largest_intermediate,
    linear_solve,
    trace,
    type_of,
    uses,
    varying_of,
    zeros_of,
)
from jaxbb._runtime.internals.kernels import as_one_kernel, fits_one_kernel, with_scalar_kernels

__all__ = [
    "Traced",
    "as_one_kernel",
    "collectives",
    "fits_one_kernel",
    "has_effects",
    "largest_intermediate",
    "linear_solve",
    "trace",
    "type_of",
    "uses",
    "varying_of",
    "with_scalar_kernels",
    "zeros_of",
]
