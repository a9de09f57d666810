"""When a search for a root has stalled.

The acceleration is greedy, and can sink into a hollow of ``|F|`` that plain DF-SANE would bounce
out of. So attempts alternate: accelerated from the start, plain from the start, and then both
from the best point, with ever more patience. The first is repeated in two cases. If it got
nowhere, it starts again from a bracket. If it fell fast and then stuck, as rounding can make it do
near a singular root, it starts again with other first steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Evaluations without progress. A plain search goes uphill for long, and short steps achieve least.
_PATIENCE, _PLAIN_PATIENCE, _IDLE_PATIENCE = 40, 400, 20
# Retries must leave most of the default budget: their number, the longest first attempt that earns
# any, and the length of each.
_RETRIES, _SHORT, _RETRY_LENGTH = 16, 1500, 150
_FAR, _DEEP = 1e-3, 2e-5  # the shares of the first residual that tell the two cases apart


class Attempt(NamedTuple):
    number: Array
    retries: Array  # of the first
    serial: Array  # how many have stalled
    mark: Array  # the norm that last counted as progress
    took: Array  # the evaluations until then
    since: Array  # and since then
    idle: Array  # those of them made while the step was too short to matter
    blocked: Array  # and those that were not finite

    @property
    def accelerates(self) -> Array:
        return self.number % 2 == 0

    def is_stalled(self, unknowns: int) -> Array:
        """Progress may have to cross a grid first; and a plain search's comes in rare bursts."""
        rounds = 1 + self.number // 2
        accelerated = (_PATIENCE + min(unknowns // 4, 1000)) * rounds + self.took // 2
        plain = _PLAIN_PATIENCE * rounds + 8 * self.took
        stalled = self.since > jnp.where(self.accelerates, accelerated, plain)
        # A retry is only worth its cost while it is quick.
        slow = (self.since > _PATIENCE // 2) | (self.took > _RETRY_LENGTH)
        return jnp.where((self.number == 0) & (self.retries > 0), slow, stalled)

    def is_negligible(self, length: Array, size: Array, eps: float) -> Array:
        """Once both searches have stalled, the function may be noisier than its dtype."""
        fraction = jnp.where(self.number < 2, eps**0.75, eps**0.5).astype(size.dtype)
        return length <= fraction * size

    @property
    def _idle_patience(self) -> Array:
        return _IDLE_PATIENCE + self.took // 4

    @property
    def is_held_up(self) -> Array:
        """Whether round-off seems to be what stops it."""
        return self.idle > self._idle_patience

    @property
    def is_advancing(self) -> Array:
        return self.since <= self._idle_patience

    @property
    def is_blocked(self) -> Array:
        return 4 * self.blocked > self.since

    def renewed(self) -> "Attempt":
        """The same attempt, from another point."""
        fresh = begin_attempt(self.mark)
        return fresh._replace(number=self.number, retries=self.retries, serial=self.serial)


def begin_attempt(like: Array) -> Attempt:
    zero = jnp.int32(0)
    return Attempt(zero, zero, zero, jnp.full_like(like, jnp.inf), zero, zero, zero, zero)


def next_attempt(old: Attempt, least: Array, first: Array) -> tuple[Attempt, Array]:
    """The next, and whether to bracket first. ``least`` and ``first`` are norms."""
    fall = least / first
    # An attempt that did not fall deep will hardly do better next time, and uses up half of them.
    cost = jnp.where(old.mark <= _DEEP * first, 1, _RETRIES // 2)
    brackets = (old.serial == 0) & ~(fall <= _FAR)
    quick = (fall <= _FAR) & ((old.took < _SHORT) | (old.retries > 0))
    retries = (old.number == 0) & quick & (old.retries < _RETRIES)
    return old.renewed()._replace(
        number=old.number + (~brackets & ~retries).astype("int32"),
        retries=old.retries + jnp.where(retries, cost, 0).astype("int32"),
        serial=old.serial + 1,
    ), brackets


def update_attempt(attempt: Attempt, norm: Array, negligible: Array) -> Attempt:
    """``norm`` is that of the trial's residual, or NaN."""
    improved, since = norm < 0.9 * attempt.mark, attempt.since + 1
    return attempt._replace(
        mark=jnp.where(improved, norm, attempt.mark),
        took=jnp.where(improved, attempt.took + since, attempt.took),
        since=jnp.where(improved, 0, since),
        idle=jnp.where(improved, 0, attempt.idle + negligible.astype("int32")),
        blocked=jnp.where(improved, 0, attempt.blocked + jnp.isnan(norm).astype("int32")),
    )
