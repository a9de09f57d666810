"""Variables whose slope does not respond to a nudge: redundant ones, or those on a plateau.

A trip would take them along with any symmetry, which hides what they do. So they get a trial of
their own. It shrinks them all by one factor, under which a dead rectifier stays dead.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods.geometry import Geometry
from jaxbb._solution import Point
from jaxbb._stopping.trips import Trips
from jaxbb._tree import Tree


def is_probed(geometry: Geometry) -> bool:
    """Whether variables can move alone, and the slopes tell all that they do."""
    return geometry.prox is None or geometry.is_box


def find(move: Tree, energies: Tree, energy: Array, size: Array) -> Tree:
    """Those that a nudge of this ``size`` moved for a mere rounding of their share of energy."""
    least = tree.epsilon(move) / max(tree.count(move), 1) * energy * size**2
    return jax.tree.map(lambda s, e: (s != 0) & (e <= least.astype(e.dtype)), move, energies)


def probe(trips: Trips, answer: Point, x: Tree, grad: Tree) -> Tree:
    """The trial that follows a nudge to ``x``."""
    move, change = tree.subtract((x, grad), (answer.x, answer.grad))
    inert = find(move, tree.magnitudes(tree.multiply(change, move)), trips.energy, trips.size)
    # A long step may have gone any distance into a tail. Zero itself is often outside the domain.
    shrink = tree.epsilon(x)
    return jax.tree.map(lambda v, chosen: jnp.where(chosen, shrink * v, v), x, inert)


def is_plateau(rise: Array, gap: Array, noise: Array) -> Array:
    """Whether the probe's ``rise`` is no parabola's, as that of a merely weak variable would be.

    ``gap`` is how far the trapezoid rule misses it: by all of it or more, after a plateau.
    """
    return ~(gap <= jnp.abs(rise) / 4 + noise)
