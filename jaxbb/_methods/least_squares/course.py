"""How a fit tells a tail or a valley from a minimum, by the way that it came."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb._linalg.arrays import branch, norm, reciprocal
from jaxbb._methods.least_squares.problem import Jacobian, Linearization

# The share of the residuals' slope along a step that is left at its end. A tail leaves 1/e or less.
_STEADY, _FADED = 0.98, 0.6


class Course(NamedTuple):
    x: Array  # where the fit would be without the latest steps that look like a tail's
    change: Array  # the least |J s| at the end of one of them
    stride: Array  # the length of the last of them
    size: Array  # where the value last fell by a notable share of its whole fall
    first_size: Array
    first_noise: Array

    def after(
        self,
        jacobian: Jacobian,
        old: Linearization,
        at: Linearization,
        columns: Array,
        starting: Array,
    ) -> "Course":
        """``columns`` are the longest so far, which keep their meaning in a tail."""
        first = jnp.where(starting, at.size, self.first_size)
        last, now = ((size * reciprocal(first)) ** 2 for size in (self.size, at.size))
        notable = starting | (last - now > 1e-5 * (1 - now))

        step = at.x - old.x
        long = _exceeds(step, 0.01, at.x, _typical(at.x, columns), columns) & ~starting

        def measure() -> list[Array]:
            changes = [jacobian.times(end, step) * end.size for end in (old, at)]
            return [*changes, norm(columns * step)]

        before, after, stride = branch(long, measure, [jnp.ones_like(at.size)] * 3)
        # A straight valley is long and gains little too, but keeps its slope.
        steady = after > _STEADY * before
        # Far out, errors in other directions hide a tail's slope, but its steps stay as long.
        slows = (after > _FADED * before) & (stride <= 0.7 * self.stride)
        x = self.x + jnp.where(steady, step, 0)
        change = jnp.where(steady, self.change, jnp.minimum(self.change, after))
        anew = starting | notable & long & slows
        return Course(
            jnp.where(anew, at.x, x),
            jnp.where(anew, jnp.inf, change),
            jnp.where(anew, jnp.inf, jnp.where(steady, self.stride, stride)),
            jnp.where(notable, at.size, self.size),
            first,
            jnp.where(starting, at.noise, self.first_noise),
        )

    def has_run_off(self, at: Linearization, columns: Array, faded: Array) -> Array:
        # What a tail leaves of the residuals is about what its last step changed.
        vanished = 100 * jnp.maximum(at.size, at.noise) < self.change
        # A variable that a bound holds, or has switched off, can go no further.
        # One whose effect has faded as it grew is in a tail, however weak it was beside the others.
        x, others = jnp.where(at.live, at.x, 0), jnp.where(faded, 0, _typical(self.x, columns))
        return _exceeds(x, 1.3, self.x, others, columns) & ~vanished

    def has_lost_digits(self, at: Linearization, eps: float) -> Array:
        """Whether the terms of the residuals have grown so far that they mostly cancel."""
        return at.noise * eps**0.7 > self.first_noise


def _typical(x: Array, columns: Array) -> Array:
    """A variable's effect on the residuals."""
    return norm(columns * x) / len(x) ** 0.5


def _exceeds(v: Array, factor: float, own: Array, typical: Array, columns: Array) -> Array:
    """Whether an entry's effect is over ``factor`` times both its ``own`` and a ``typical`` one."""
    return jnp.any(columns * jnp.abs(v) > factor * jnp.maximum(columns * jnp.abs(own), typical))
