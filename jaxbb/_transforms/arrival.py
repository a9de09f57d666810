"""What the parameters show of the later links of a chain, which may block or delay an update."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods.geometry import Geometry
from jaxbb._methods.search_state import StepperState
from jaxbb._runtime import lazy
from jaxbb._transforms.leafwise import per_leaf
from jaxbb._tree import Tree

# A move of more roundings than this is not lost by itself.
_ROUNDINGS = 4
# While an update is overdue, this share of a gradient step is sent after it. That adds little to an
# update that was held back, and gives a new secant pair if it was dropped.
_NUDGE = 1 / 256
# A step shorter than this share of the gradient step was only such a nudge, or was cut as short.
_SLIVER = 1 / 32


def is_blocked(s: Array, move: Array, x: Array) -> Array:
    """The entries of a leaf that stayed in place, though they were sent as far as ``move``."""
    return (s == 0) & (jnp.abs(move) > _rounding(x))


def unblocked(vector: Tree, s: Tree, move: Tree, x: Tree) -> Tree:
    return jax.tree.map(lambda v, *rest: jnp.where(is_blocked(*rest), 0, v), vector, s, move, x)


def blocked_as_unchanged(old: StepperState, x: Tree, gradient: Tree, scales: Array) -> StepperState:
    """``old`` with the new gradient in the blocked entries, which a secant pair must leave out."""
    sent = tree.multiply(per_leaf(old.step * scales, x), old.gradient)
    blocked = jax.tree.map(is_blocked, tree.subtract(x, old.x), sent, x)
    return old._replace(gradient=jax.tree.map(jnp.where, blocked, gradient, old.gradient))


def _rounding(x: Array) -> Array:
    return _ROUNDINGS * tree.epsilon(x) * jnp.abs(tree.widen(x))


class Arrival(NamedTuple):
    """Where the last update found the parameters."""

    distance: Array  # squared, from the accepted ones; 0 if it accepted them
    whole: Array  # whether the last step that arrived was more than a sliver

    # The stored state has one spare number, whose sign serves for the flag.
    @classmethod
    def unpack(cls, number: Array) -> "Arrival":
        return cls(jnp.abs(number), jnp.signbit(number))

    def pack(self) -> Array:
        return jnp.where(self.whole, -self.distance, self.distance)

    def after(self, accept: Array, ss: Array, sv: Array) -> "Arrival":
        """``ss`` and ``sv`` are the step's products with itself and with the gradient step."""
        asked = jnp.where(self.distance > 0, self.distance, jnp.abs(sv))
        moved = jnp.abs(ss - self.distance)
        whole = jnp.where(moved > 0, moved > _SLIVER * asked, self.whole)
        return Arrival(jnp.where(accept | ~jnp.isfinite(ss), 0, ss), whole)

    def is_pinned(self, ss: Array, sv: Array) -> Array:
        """Whether retries do not bring the parameters back, however short the step has become."""
        unmoved = ~self.whole & (jnp.abs(ss - self.distance) < _SLIVER * self.distance)
        # A link with momentum keeps them drifting, and the step must not shrink to underflow.
        return jnp.abs(sv) < jnp.where(unmoved, _SLIVER**3 * ss, _SLIVER**4 * ss)

    def is_overdue(self, ss: Array, zz: Array, ww: Array) -> Array:
        """Whether nothing has moved since, so that there is nothing new to judge."""
        same_loss = zz <= jnp.finfo(zz.dtype).eps * ww
        return self.whole & (ss == self.distance) & ((ss > 0) | same_loss)


def nudge_share(
    overdue: Array, geometry: Geometry, old: StepperState, x: Tree, gradient: Tree, scales: Array
) -> Array:
    """The share of the gradient step to send after an overdue update; 0 if rounding explains it."""

    def roundings(move: Array, a: Array) -> Array:
        # An entry that is held at 0 has no rounding, and must not make every step look long.
        usual = (_ROUNDINGS * tree.epsilon(a) * old.size / tree.count(x) ** 0.5).astype(
            old.step.dtype
        )
        lost = jnp.where(a == 0, usual, _rounding(a).astype(usual.dtype))
        return jnp.abs(move).astype(usual.dtype) / jnp.maximum(lost, jnp.finfo(usual.dtype).tiny)

    def share() -> Array:
        residual = geometry.residual(x, gradient, old.step)
        moves = tree.multiply(per_leaf(old.step * scales, x), residual)
        most = tree.largest(jax.tree.map(roundings, moves, x)).astype(old.step.dtype)
        # At least one entry must be able to move. A retry may be long where this step is short.
        least = jnp.where(most > 0, 1 / (_ROUNDINGS * most), 0)
        return jnp.where((most > 1) | old.retried, jnp.maximum(least, _NUDGE), 0)

    return jnp.where(overdue, lazy.when_long(overdue, share, old.step, x), 0)
