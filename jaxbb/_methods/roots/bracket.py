"""A way out of flat tails, where a residual says nothing of the distance to its root.

Each variable swings ever further from its start until its own equation changes sign, and then
bisects. With one equation that finds the root, and with weakly coupled ones a good start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._tree import Tree

# Ten swings to each side reach 6,000 times the start's size. The bisections then gain six digits.
_SWINGS, _BISECTIONS = 30, 20


class Bracket(NamedTuple):
    """Real offsets from the start, in units of its size. ``far`` is 0 until the sign changes."""

    near: Tree
    far: Tree
    signs: Tree  # of the residual at the start
    number: Array  # of the next trial, of which the first is the start; -1 unless under way

    @property
    def active(self) -> Array:
        return (self.number >= 0) & (self.number <= _SWINGS + _BISECTIONS)

    def after(self, residual: Tree, tried: Array, begins: Array) -> "Bracket":
        """After an evaluation, which may be the one that it ``tried``."""
        signs, offsets = (
            jax.tree.map(lambda v: jnp.sign(v.real), tree.widen(residual)),
            self._offsets(),
        )
        crossed = jax.tree.map(lambda a, b: (a * b < 0.5) & (a != 0), self.signs, signs)
        near = jax.tree.map(
            lambda c, t, near, far: jnp.where(~c & (far != 0), t, near), crossed, offsets, *self[:2]
        )
        narrowed = near, jax.tree.map(jnp.where, crossed, offsets, self.far), self.signs
        new = tree.where(self.number == 0, (*self[:2], signs), narrowed)
        number = jnp.where(begins, 0, self.number + tried.astype("int32"))
        return Bracket._make((*tree.where(tried, new, self[:3]), number))

    def point(self, x0: Tree) -> Tree:
        """The next trial; or at the end, the middle of each bracket."""

        def move(start: Array, offset: Array) -> Array:
            return start + jnp.where(start == 0, 1, start) * offset.astype(start.dtype)

        return tree.cast_like(jax.tree.map(move, tree.widen(x0), self._offsets()), x0)

    def _offsets(self) -> Tree:
        def offset(near: Array, far: Array) -> Array:
            turn, side = (
                lax.div(count, jnp.int32(3)).astype(near.dtype),
                lax.rem(count, jnp.int32(3)),
            )
            swing = jnp.where(side == 0, -0.3, 0.3) * 3**turn
            # Every third closes in on zero, where a domain often ends.
            swing = jnp.where(side == 2, 0.04 / 4**turn - 1, swing)
            # The last trials leave the rest at the start, so that the brackets close without them.
            swing = jnp.where((count >= 0) & (count < _SWINGS), swing, 0)
            return jnp.where(far != 0, (near + far) / 2, swing)

        count = self.number - 1
        return jax.tree.map(offset, self.near, self.far)


def init_bracket(x: Tree) -> Bracket:
    zeros = jax.tree.map(lambda v: jnp.zeros_like(v.real), tree.widen(x))
    return Bracket(zeros, zeros, zeros, jnp.int32(-1))
