"""A second opinion on a descent that stalled, or ended where the Jacobian is singular.

A minimum, a saddle, a plateau and a redundant parameter can all look alike there. But a redundant
parameter is so everywhere, so far points are probed first: if a variable with no effect has one
there, or the rank is higher, this is a plateau. Then all variables are displaced a little and the
descent runs again. From a saddle it goes lower, and only to an isolated minimum does it come back,
from each of two sides.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._linalg.arrays import reciprocal
from jaxbb._methods.least_squares.problem import Linearization
from jaxbb._solution import Status, has_status

# The stages in order: none, eight probes, and twice a displacement and the descent from it.
_NONE, _DISPLACED, _DISPLACED_AGAIN = 0, 9, 11
_FAR = 1e3  # for a variable with no effect, its square and fourth power
_DISPLACEMENT = 0.03  # of a variable's size
_RESOLVED = 0.01  # of a variable's size; a pivot of mere rounding leaves about all of it
_RETURN = 0.03  # of its displacement


class Check(NamedTuple):
    stage: Array
    status: Array  # unless a descent comes back or goes lower
    x: Array  # where the first descent ended
    size: Array
    dead: Array  # the variables with no effect
    length: Array  # of each variable's displacement

    @property
    def active(self) -> Array:
        return self.stage != _NONE

    @property
    def probing(self) -> Array:
        return self.active & (self.stage < _DISPLACED)

    @property
    def displacing(self) -> Array:
        return (self.stage == _DISPLACED) | (self.stage == _DISPLACED_AGAIN)

    def point(self, start: Array, bounds: tuple[Array, Array] | None) -> Array:
        """Where to evaluate while probing or displacing."""
        # At the start; nearby; then down and up: all together, by turns, and by turns in pairs.
        index, probe = tree.positions(self.x).astype("int32"), self.stage - 3
        flipped = index & jnp.where(probe < 2, 0, jnp.where(probe < 4, 1, 2)) != 0
        base, far = jnp.where(self.x == 0, 1, self.x), jnp.full_like(self.x, _FAR)
        far = jnp.where(self.dead, jnp.where(probe < 2, far**4, far**2), far)
        far = jnp.where(flipped != (probe & 1 == 1), base * far, base / far)
        far = jnp.where(
            probe == -2, start, jnp.where(probe == -1, base * tree.irregular(base), far)
        )
        probed = jnp.where(jnp.where(jnp.any(self.dead), self.dead, self.length > 0), far, self.x)

        up = jnp.where(self.stage == _DISPLACED, index & 1 == 0, index % 3 == 2)
        above, below = self.x + self.length, self.x - self.length
        if bounds is not None:
            up = jnp.where(up, above <= bounds[1], below < bounds[0])
        return jnp.where(self.probing, probed, jnp.where(up, above, below))

    def is_beaten(self, by: Linearization) -> Array:
        return self.active & (self.size - by.size > 1e-4 * self.size + by.noise)

    def after(self, at: Linearization, new: Linearization, beaten: Array) -> "Check":
        """Once ``new`` has been evaluated. While probing, ``at`` is still at ``x``."""
        # Where the residuals have underflowed to zero, a change that is nearly as small is none.
        floor = jnp.where(at.size == 0, jnp.finfo(at.size.dtype).tiny ** 0.5, at.most_noise)
        changed = jnp.isfinite(new.size) & (jnp.abs(new.size - self.size) > floor)
        # A column that has cancelled is rounding, which looks independent but resolves nothing.
        resolved = new.live & (new.error <= _RESOLVED * jnp.maximum(abs(new.x), abs(at.x)))
        fuller = (new.most_nullity < at.nullity) & jnp.all(resolved | ~at.live)
        plateau = self.probing & jnp.where(jnp.any(self.dead), changed, fuller)
        stage = jnp.where(self.probing | self.displacing, self.stage + 1, self.stage)
        return self._replace(
            stage=jnp.where(beaten, _NONE, stage),
            status=jnp.where(plateau, Status.PLATEAU.value, self.status),
        )

    def conclude(
        self, at: Linearization, ended: Array, blocked: Array
    ) -> tuple["Check", Array, Array]:
        """If a descent from a displacement has ``ended``: whether that is all, and with success."""
        ended &= self.active & ~self.probing & ~self.displacing
        # A single flat direction gets about 1 / sqrt(n) of the displacement.
        share = _RETURN * min(max(3 / len(self.x) ** 0.5, 0.03), 1)
        near = jnp.all(jnp.abs(at.x - self.x) <= share * self.length)
        # The edge of the domain stops every descent at the same place.
        back = ended & near & ~blocked & ~has_status(self.status, Status.NONFINITE)
        again = back & (self.stage < _DISPLACED_AGAIN)
        stage = jnp.where(again, _DISPLACED_AGAIN, self.stage)
        return self._replace(stage=stage), ended & ~again, back & ~again


def start_check(
    at: Linearization, status: Array, dead: Array, largest: Array, exact: Array
) -> Check:
    """``largest`` is the largest that each variable has been. An ``exact`` fit is a minimum."""
    length = _DISPLACEMENT * jnp.where(largest > 0, largest, 1)
    # No further than changes the residuals by their own size, which may leave the basin.
    limit = jnp.maximum(at.size, 1e3 * at.noise) * reciprocal(at.columns)
    length = jnp.where(limit > 0, jnp.minimum(length, limit), length) * tree.irregular(at.x)
    stage = jnp.where(jnp.any(dead) | (at.nullity > 0) & ~exact, _NONE + 1, _DISPLACED).astype(
        "int32"
    )
    return Check(stage, status, at.x, at.size, dead, jnp.where(at.free, length, 0))
