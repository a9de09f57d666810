"""Variables at zero, which have no size of their own and take one from the map's response."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._stopping.target import Target
from jaxbb._tolerances import LEAST_SCALE
from jaxbb._tree import Tree


def shown_sizes(sizes: Tree, beyond: Tree, nudging: Array, target: Target) -> Tree:
    """``beyond`` is what a bound cut off the image, or the image's response to a nudge.

    It may be that of a steep start, so it shows no more than the largest size.
    """
    shown = tree.scale(jnp.where(nudging, 1 / target.nudge, 1), tree.magnitudes(beyond))
    most = tree.largest(sizes)
    return jax.tree.map(lambda own, v: jnp.clip(v, own, most.astype(own.dtype)), sizes, shown)


def noisy_sizes(sizes: Tree, x: Tree, image: Tree, upset: Array) -> Tree:
    """A variable that is only the others' round-off takes their size, once it has ``upset`` them.

    That shows as a stall, or as a plain step that undoes many digits.
    """
    largest, eps = tree.max_abs(image), tree.epsilon(x)

    def size(own: Array, residual: Array) -> Array:
        common = largest.astype(own.dtype)
        noise = upset & (own <= 64 * eps * common) & (jnp.abs(residual) > own / 20)
        return jnp.where(noise, common, own)

    return jax.tree.map(size, sizes, tree.subtract(image, x))


class Excess(NamedTuple):
    """How far the map leads beyond the bounds."""

    last: Tree
    reach: Tree  # how much the map changes as the variables move by their sizes

    def reach_after(self, change: Tree, moved: Array, size: Array, largest: Array) -> Tree:
        """After a step of length ``moved`` from an ``x`` of this ``size``, both in units.

        A long one may have come down a steep slope, so it shows no more than the ``largest`` entry.
        """
        size = jnp.maximum(size, LEAST_SCALE)
        seen = tree.scale(jnp.where(moved > 0, size / moved, 0), tree.magnitudes(change))
        most = jnp.where(moved <= size / 100, jnp.inf, largest)
        return jax.tree.map(
            lambda old, new: jnp.minimum(jnp.fmax(old, new), most.astype(old.dtype)),
            *(self.reach, seen),
        )

    def is_real(self, sizes: Tree, tight: Array) -> Array:
        """Whether it is more than an error of ``x`` within the target would explain."""
        allowed = tree.scale(tight, tree.add(sizes, self.reach))
        return tree.any_true(jax.tree.map(lambda e, most: abs(e) > most, self.last, allowed))
