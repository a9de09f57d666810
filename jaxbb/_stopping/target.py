"""How accurate an answer must be, relative to its scales."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbb._tolerances import loose_for, tight_for


class Target(NamedTuple):
    eps: float
    noise: float  # the error of F, as the relative change of x that would make it
    tight: Any  # what a search aims at
    loose: Any  # what will do once it makes no more progress
    nudge: Any  # the first displacement: far above rounding, yet where F is about linear
    blur: Any  # the most that round-off may leave between two answers
    allowed: Any = 0.0  # the distance between them that a user's xtol allows


def make_target(eps: float, dtype: np.dtype, xtol: Array | None) -> Target:
    """``eps`` is that of the coarsest leaf, and ``dtype`` that of the solver's scalars."""
    loose, nudge = loose_for(eps), eps**0.28
    if xtol is None:
        return Target(eps, eps, tight_for(eps), loose, nudge, nudge / 2)
    xtol = jnp.maximum(jnp.asarray(xtol).astype(dtype), eps)
    # A nudge stands well clear of the error allowed, but one of over 1% costs more than the solve.
    wide = jnp.maximum(jnp.minimum(1000 * xtol, 0.01), jnp.minimum(20 * xtol, 0.2))
    wide = jnp.maximum(wide, min(1e4 * eps, nudge))
    # A search only estimates its error, so it aims lower.
    blur = jnp.maximum(nudge / 2, xtol)
    return Target(eps, eps, xtol / 10, jnp.maximum(loose, xtol), wide, blur, xtol / 2)
