"""Anderson's extrapolation (type II), in the norm that the variables' own sizes give.

With the last changes of ``g`` as the rows of ``G``, and those of ``F = g(x) - x`` as the rows of
``Y``, the point ``g - G'v`` has about the residual ``F - Y'v``. It is a combination of values of
``g``, so it keeps whatever sums the map keeps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbb import _stacks as stacks
from jaxbb import _tree as tree
from jaxbb._linalg.gram import diagonal, solve_gram
from jaxbb._linalg.spread import even_floor
from jaxbb._tree import Tree

_MEMORY = 8  # each pair costs two vectors, and adds to the rounding of the normal equations
_PLACES = np.arange(_MEMORY, dtype="int32")


class Memory(NamedTuple):
    images: Tree  # G, in a ring
    changes: Tree  # Y, in units
    newest: Array
    gram: Array  # Y Y', which is zero for forgotten rows
    peaks: Tree  # about the largest that each variable has been
    units: Tree  # 0 for a variable that has always been zero


def init_memory(x: Tree) -> Memory:
    rows, zeros = stacks.zeros(_MEMORY, x), tree.zeros_like(tree.magnitudes(x))
    gram = jnp.zeros((_MEMORY, _MEMORY), tree.scalar_dtype(x))
    return Memory(rows, rows, jnp.int32(0), gram, zeros, zeros)


def in_units(v: Tree, units: Tree) -> Tree:
    return jax.tree.map(
        lambda a, u: jnp.where(u > 0, a / u.astype(a.dtype), 0), tree.widen(v), units
    )


def record(old: Memory, image_change: Tree, y: Tree, accept: Array) -> Memory:
    """``y`` is in units."""
    place = jnp.where(accept, (old.newest + 1) % _MEMORY, old.newest)

    def write(stack: Tree, new: Tree) -> Tree:
        return stacks.with_row(stack, place, tree.where(accept, new, stacks.row(stack, place)))

    images, changes, here = write(old.images, image_change), write(old.changes, y), place == _PLACES
    column = jnp.where(here | _is_known(old), stacks.products(changes, y), 0)
    gram = jnp.where(here[:, None], column[None, :], old.gram)
    gram = jnp.where(accept, jnp.where(here[None, :], column[:, None], gram), old.gram)
    return old._replace(images=images, changes=changes, newest=place, gram=gram)


def forget(old: Memory, everything: Array) -> Memory:
    return old._replace(gram=jnp.where(everything, 0, old.gram))


def outgrows(memory: Memory, sizes: Tree) -> Array:
    return tree.any_true(jax.tree.map(lambda a, unit: a > 2 * unit, sizes, memory.units))


def with_new_units(old: Memory, sizes: Tree) -> Memory:
    peaks = jax.tree.map(jnp.maximum, old.peaks, sizes)
    floor, known = even_floor(peaks), _is_known(old)
    units = jax.tree.map(lambda peak: peak + floor.astype(peak.dtype), peaks)
    factors = jax.tree.map(lambda a: a[None], in_units(old.units, units))
    changes = tree.multiply(factors, old.changes)

    def fill(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, gram = carry
        products = stacks.products(changes, stacks.row(changes, k))
        return k + 1, jnp.where((k == _PLACES)[:, None], products[None], gram)

    _, gram = lax.while_loop(lambda carry: carry[0] < _MEMORY, fill, (jnp.int32(0), old.gram))
    gram = jnp.where(known[:, None] & known[None, :], gram, 0)
    return old._replace(changes=changes, gram=gram, peaks=peaks, units=units)


def extrapolation(memory: Memory, residual: Tree) -> Tree:
    """``-G'v``, for a residual in units."""
    weights = solve_gram(memory.gram, stacks.products(memory.changes, residual), memory.newest)
    return stacks.combination(-jnp.where(_is_known(memory), weights, 0), memory.images)


def _is_known(memory: Memory) -> Array:
    return diagonal(memory.gram) > 0
