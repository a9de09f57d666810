"""When an iteration for a fixed point has stalled, and when it has arrived.

The error of each variable is estimated as its residual times the largest ``|s| / |y|`` nearby,
which is about ``1 / (1 - rate)``. Directions in which the map does not contract at all, such as the
scale of Sinkhorn's vectors, do not count: no step explores them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods.fixed_point.anderson import in_units
from jaxbb._solution import Status, first_status
from jaxbb._stopping.contraction import drift
from jaxbb._stopping.target import Target
from jaxbb._tolerances import LEAST_SCALE, tight_for, tight_tolerance
from jaxbb._tree import Tree

# Evaluations without progress: enough to fill Anderson's memory twice, or a few at round-off.
_PATIENCE, _IDLE_PATIENCE = 20, 4
_FIRST_PAUSE = 4  # short, since it doubles with each stall


class Pace(NamedTuple):
    mark: Array  # the norm that last counted as progress
    since: Array  # the evaluations since then, apart from a pause's
    pause: Array  # the length of the last run of plain steps
    plain: Array  # how many of them remain

    def updated(self, norm: Array) -> "Pace":
        improved = norm < 0.9 * self.mark
        since = jnp.where(improved, 0, self.since + (self.plain == 0).astype("int32"))
        mark = jnp.where(improved, norm, self.mark)
        return Pace(mark, since, self.pause, jnp.maximum(self.plain - 1, 0))

    @property
    def is_stalled(self) -> Array:
        return self.since > _PATIENCE + self.pause

    @property
    def ends_pause(self) -> Array:
        return self.plain == 1

    def paused(self) -> "Pace":
        pause = 2 * jnp.minimum(self.pause, 2**24)
        return init_pace(self.mark)._replace(pause=pause, plain=pause)


def init_pace(like: Array) -> Pace:
    return Pace(jnp.full_like(like, jnp.inf), jnp.int32(0), jnp.int32(_FIRST_PAUSE), jnp.int32(0))


class Residual(NamedTuple):
    """Its largest entry, relative to two scales of the variables."""

    strict: Array  # each one's own size
    lenient: Array  # or its unit, which excuses one near zero once round-off holds the iteration up
    weights: Tree  # the reciprocals of the lenient scales


def measure(x: Tree, image: Tree, units: Tree) -> Residual:
    sizes, residual = tree.magnitudes(image), tree.subtract(image, x)
    largest = tree.largest(sizes)

    def own(size: Array, unit: Array) -> Array:
        # A variable that tends to zero has no size of its own, and takes one from its past.
        floor = LEAST_SCALE * jnp.minimum(unit, 1)
        return jnp.where(size <= tight_tolerance(x) * floor, floor, size)

    def shared(own: Array, unit: Array) -> Array:
        return jnp.maximum(own, jnp.minimum(unit, largest.astype(unit.dtype)))

    scales = jax.tree.map(own, sizes, units)
    wide = jax.tree.map(shared, scales, units)
    strict, lenient = (tree.max_abs(in_units(residual, each)) for each in (scales, wide))
    return Residual(strict, lenient, in_units(tree.real_ones(x), wide))


def judge(
    residual: Residual,
    longest: Array,
    erratic: Array,
    pace: Pace,
    tol: Array | None,
    target: Target,
) -> Array:
    """The status that the search suggests. Whether it meets a ``tol`` is for the caller to see."""
    (strict, lenient, _), eps = residual, target.eps
    # A slow direction shows in no secant while faster ones dominate. So the slowest that rounding
    # lets a default solve resolve is presumed.
    presumed = tight_for(eps) / (4 * eps)
    accurate = (jnp.maximum(2 * longest, presumed) * strict <= target.tight) & (longest > 0)
    rounded = (strict == 0) | (lenient <= 3 * eps) & (pace.since >= _IDLE_PATIENCE)
    # What plain steps leave is noise if it is erratic, and a slow drift if it is steady.
    held = pace.ends_pause & (lenient <= jnp.where(erratic, 64 * eps, drift(eps)))
    noisy = pace.ends_pause & erratic & (lenient <= target.loose)
    resolved = longest * jnp.maximum(lenient, eps) <= target.blur
    converged = (accurate | rounded | held | noisy) & resolved
    ends = (strict == 0) | held
    return first_status(
        (converged & (tol is None), Status.CONVERGED),
        (ends & (longest * eps > 0.02) & (eps < 1e-4), Status.PLATEAU),
        (ends, Status.PRECISION_LIMIT),
    )
