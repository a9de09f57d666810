"""Many solves of one family, each from its own start, in its own units and on its own data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxbb


class Solves(NamedTuple):
    x: np.ndarray  # without the units
    success: np.ndarray
    status: np.ndarray
    a: np.ndarray
    targets: np.ndarray


def solve_all(fun, n, *, count=100, targets=(0.5, 4), **options):
    """Minimizes ``fun(x, a, target)`` over ``n`` unknowns; ``a`` is normal, with ``4 n`` rows."""
    rng = np.random.default_rng(n)
    units, starts = 10 ** rng.uniform(-3, 3, (count, n)), rng.uniform(0.1, 2, (count, n))
    data = rng.normal(size=(count, 4 * n, n)), rng.uniform(*targets, (count, n))

    def solve(units, start, *data):
        sol = jaxbb.minimize(lambda x: fun(x / units, *data), start * units, **options)
        return sol.x / units, sol.success, sol.status

    drawn = map(jnp.asarray, (units, starts, *data))
    return Solves(*jax.device_get(jax.vmap(solve)(*drawn)), *data)
