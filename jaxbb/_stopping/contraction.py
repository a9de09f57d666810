"""The trips of a fixed point, which may be far off in a direction that barely contracts.

Rounding hides the residual of such an error, and no step explores it. So every variable is nudged,
and the iteration must come back. What stays behind is stretched, as in a power iteration, until it
returns or is many times ``x``. Out there a slow direction has a residual that points back, and a
free one, such as the scale of Sinkhorn's vectors, has none. The trips of a minimum go by values,
which would take two more solves to say less.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._runtime import lazy
from jaxbb._solution import Point, Status, first_status
from jaxbb._stopping.target import Target
from jaxbb._stopping.trips import STRICT, WIDE
from jaxbb._tolerances import tight_for
from jaxbb._tree import Tree

# The last jump is so long that x itself adds little to the rounding. Where the map bends on the
# way, two shortenings make it a wide one.
_SHRINK = 0.2
_FAR = WIDE / _SHRINK**2
_ALONG = 0.7  # the cosine of 45 degrees
_NOTABLE = 0.1  # a share of a displacement, far above what a slow step or round-off makes of it


def drift(eps: float) -> float:
    """The steady residual that rounding may leave along a free direction.

    It is the misfit of two sums that should agree. Only float64 can afford a wide margin.
    """
    return max(6 * eps, 7e-15)


def nudged(x: Tree, target: Target) -> Tree:
    """Towards zero, which keeps positive numbers and probabilities so."""
    return tree.axpy(-target.nudge, tree.multiply(tree.irregular(x), x), x)


class Place(NamedTuple):
    """How a trial differs from the answer, relative to the answer's scales."""

    distance: Array
    residual: Array
    rate: Array  # at which the residual leads back, if it points that way; else 0

    def is_bent(self, turns_signs: Array, target: Target) -> Array:
        """Whether a jump, beyond ``x``'s own size or its signs, has left the small residuals."""
        return ((self.distance > 1) | turns_signs) & (self.residual > target.loose * self.distance)


class Outcome(NamedTuple):
    """What the iteration says of a trial."""

    accepted: Array
    settled: Array  # whether it would end here, were there no trips
    steady: Array  # whether a run of plain steps ends here, and no longer changes the residual
    blocked: Array  # whether the trial is a jump that cannot be used
    lost: Array  # whether the iteration has left the domain by itself


class Trip(NamedTuple):
    weights: Tree  # the reciprocals of the answer's scales
    noise: Array  # its residual
    allowed: Array  # the distance that counts as a return; 0 until there is an answer
    is_last: Array
    faint: Array  # the furthest distance with a pull so faint that noise would hide it at the blur

    @property
    def is_away(self) -> Array:
        return self.allowed > 0

    def aim(self, target: Target) -> Target:
        """What the search aims at. Only rounding tells a free direction, whatever the ``xtol``."""
        tightest = jnp.minimum(target.tight, tight_for(target.eps))
        return target._replace(tight=jnp.where(self.is_last, tightest, target.tight))

    def place(self, answer: Point, x: Tree, residual: Tree) -> Place:
        def measure() -> Place:
            changes = tree.subtract((answer.x, residual), (x, answer.grad))
            way, pull = (tree.multiply(self.weights, v) for v in changes)
            cosine = tree.cosine(way, pull)
            rate = jnp.where(cosine > _ALONG, cosine * tree.length(pull) / tree.length(way), 0)
            return Place(tree.max_abs(way), tree.max_abs(pull), rate)

        return lazy.when(self.is_away, measure, Place(self.faint, self.faint, self.faint), x)

    def after(self, place: Place, outcome: Outcome, target: Target) -> tuple["Trip", Array, Array]:
        """The trip, the status, and the factor on the displacement if there is a jump; else 0."""
        distance, residual = place.distance, jnp.maximum(place.residual, self.noise)
        faint = outcome.accepted & (residual * target.blur <= self.noise * distance)
        # What one plain step would undo, such as a variable of pure round-off, is not slow.
        furthest = jnp.where(place.residual > _NOTABLE * distance, 0, self.faint)
        crept = outcome.accepted & (distance < furthest / 2)
        pulled = faint & outcome.steady & self.is_last & (place.rate > drift(target.eps))
        # Nor is what runs out of the domain, which was repelled.
        passes = (distance <= self.allowed) | outcome.lost | outcome.settled & self.is_last
        status = first_status((crept | pulled, Status.PRECISION_LIMIT), (passes, Status.CONVERGED))

        ends = (outcome.settled | outcome.steady) & ~self.is_last
        stays = distance > _NOTABLE * target.nudge
        # The nudge was inward, so the last jump is outward.
        factor = jnp.where(ends, jnp.where(stays, -_FAR / distance, 1 / target.nudge), 0)
        allowed = jnp.minimum(self.allowed / target.nudge, target.blur)
        following = self._replace(allowed=allowed, is_last=stays, faint=jnp.zeros_like(distance))
        same = self._replace(faint=jnp.maximum(furthest, jnp.where(faint, distance, 0)))
        trip = tree.where(ends, following, same)
        return trip, status, jnp.where(outcome.blocked, _SHRINK, factor)


def init_trip(x: Tree) -> Trip:
    zero = jnp.zeros((), tree.scalar_dtype(x))
    return Trip(tree.zeros_like(tree.magnitudes(x)), zero, zero, jnp.array(False), zero)


def first_trip(weights: Tree, residual: Array, target: Target) -> Trip:
    zero = jnp.zeros_like(residual)
    allowed = zero + STRICT * target.nudge
    return Trip(weights, jnp.maximum(residual, target.eps), allowed, jnp.array(False), zero)
