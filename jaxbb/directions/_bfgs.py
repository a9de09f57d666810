"""Dense BFGS, for few unknowns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._linalg.arrays import product
from jaxbb._settings import settings
from jaxbb._stored import stored
from jaxbb._tree import Tree
from jaxbb.directions._conjugacy import conjugated, fit_one_quadratic
from jaxbb.rules._base import Secant, usable

# The most by which one pair enlarges all of H, and the growth along a step without curvature.
_MOST_SCALING, _FLAT_GROWTH = 8.0, 4.0


@stored
class BfgsState(NamedTuple):
    factor: Array  # Z, with H = step * Z Z'. Its condition number is the root of H's
    inverse: Array  # of Z
    step: Array  # the short BB step of the newest pair; 0 before the first
    s: Tree  # the newest pair, scaled to s'y = 1; or zeros
    y: Tree


@settings
class bfgs:
    """BFGS with every pair kept, scaled by BB steps. It takes ``2 n^2`` numbers.

    The move is ``-H g``. ``H`` starts as the short BB step ``s'y / y'y``. Before each BFGS update
    it is multiplied by the short step in its own metric, ``s'y / y'Hy``, clipped to [1, 8]: the
    update shrinks an ``H`` that is too large quickly, but enlarges one slowly. A pair that fits one
    quadratic with the last is first made conjugate to it, in place of an exact line search. Where
    ``s'y <= 0``, ``H`` grows fourfold along ``s``. ``H`` is held as a product ``Z Z'``, which stays
    positive definite in float32.

    Examples:
        >>> import jax.numpy as jnp, jaxbb
        >>> valley = lambda x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> bool(jaxbb.minimize(valley, jnp.array([-1.2, 1.0]), direction="bfgs").success)
        True

    References:
        Nocedal and Wright (2006), Numerical Optimization, chapter 6.
    """

    def init(self, x: Tree) -> BfgsState:
        dtype = tree.scalar_dtype(x)
        factor, inverse = (jnp.eye(len(_flatten(x)), dtype=dtype) for _ in range(2))
        step = jnp.zeros((), dtype)
        return BfgsState(factor, inverse, step, tree.zeros_like(x), tree.zeros_like(x))

    def update(self, state: BfgsState, pair: Secant) -> BfgsState:
        fresh = state.step == 0
        step = jnp.where(fresh, pair.short, state.step)
        unit = lax.rsqrt(pair.sy)
        s, y = tree.scale(jnp.where(usable(unit), unit, 1), (pair.s, pair.y))
        overlaps = tree.dot(s, state.y), tree.dot(y, state.s)
        fits = usable(unit) & fit_one_quadratic(*overlaps)
        newest, _, _ = conjugated((s, y), (state.s, state.y), *overlaps, fits)
        # In units in which H = Z Z'.
        s, y = _flatten(newest[0]) * lax.rsqrt(step), _flatten(newest[1]) * jnp.sqrt(step)
        v, w = _times(state.inverse, s), _times(y, state.factor)
        length, scaling = jnp.sqrt(jnp.sum(v * v)), 1 / jnp.sum(w * w)
        moved = usable(length)
        curved = moved & usable(unit) & usable(scaling)
        v = jnp.where(moved, v / length, 0)
        row = _times(v, state.inverse)

        grown = jnp.sqrt(jnp.clip(scaling, 1, _MOST_SCALING))
        root = _FLAT_GROWTH**0.5
        grown = jnp.where(curved, grown, 1)
        added = jnp.where(curved, v - grown * w, v * jnp.where(moved, (root - 1) / length, 0))
        added_row = jnp.where(curved, y - row / grown, (1 / root - 1) * row)
        new_step = jnp.where(curved, pair.short, step)
        shift = jnp.sqrt(step) * lax.rsqrt(new_step)
        factor = shift * (grown * state.factor + jnp.where(moved, s, 0)[:, None] * added[None])
        inverse = state.inverse * (1 / (grown * shift)) + (v / shift)[:, None] * added_row[None]
        # A step that rounding swallowed must be longer next time.
        new_step = jnp.where(moved, new_step, _FLAT_GROWTH * step)
        newest = tree.where(curved, newest, tree.zeros_like(newest))
        learnt = BfgsState(factor, inverse, new_step, *newest)
        learnt = tree.where((curved | ~fresh) & usable(new_step), learnt, state)
        anew = self.init(pair.s)._replace(step=pair.short)
        return tree.where(curved & ~_is_sound(w, y, 1) | ~jnp.isfinite(length), anew, learnt)

    def metric(self, state: BfgsState) -> Tree:
        """The inverse of the diagonal of ``H``'s inverse, over the step."""
        entries = 1 / jnp.sum(state.inverse**2, axis=0)
        return _unflatten(jnp.where(usable(entries), entries, 1), jax.tree.map(jnp.real, state.s))

    def rescale(self, state: BfgsState, pair: Secant) -> Secant:
        """``H`` satisfies the secant equation, so in its metric both BB steps are its own."""
        step = jnp.where(state.step == 0, _FLAT_GROWTH * pair.step, state.step)
        return pair._replace(long=step, short=step)

    def apply(self, state: BfgsState, gradient: Tree, step: Array) -> Tree:
        flat = _flatten(gradient)
        move = _times(state.factor, _times(flat, state.factor))
        return _unflatten(jnp.where(_is_sound(move, flat, 2), move, flat), gradient)


def from_pairs(stored: tuple) -> BfgsState:
    """The state after the pairs that format 1 stores: newest first, scaled to ``s'y = 1``."""
    pairs = stored[0]
    state = bfgs().init(pairs[0][0])
    for s, y in pairs[::-1]:
        sy = tree.dot(s, y)
        short = sy / tree.dot(y, y)
        pair = Secant(short, short, tree.dot(s, s), sy, short, jnp.int32(1), sy < 0, s, y, s)
        state = tree.where(sy > 0, bfgs().update(state, pair), state)
    return state


def _is_sound(image: Array, vector: Array, factors: int) -> Array:
    """Whether ``Z`` stretched a vector by no more than the dtype can resolve."""
    most = float(jnp.finfo(vector.dtype).eps) ** (-1.25 * factors)
    return jnp.sum(jnp.abs(image)) / most <= jnp.sum(jnp.abs(vector))


def _times(a: Array, b: Array) -> Array:
    """The product of a matrix and a vector, in either order."""
    # Under vmap on a CPU, a short dot is slower than a sum.
    if len(a) > 12:
        return product(a, b)
    return jnp.sum(a * b[None], axis=1) if a.ndim == 2 else jnp.sum(a[:, None] * b, axis=0)


def _flatten(vector: Tree) -> Array:
    """All the real parts, then the imaginary parts of the complex leaves."""
    leaves, dtype = jax.tree.leaves(vector), tree.scalar_dtype(vector)
    parts = [v.real for v in leaves] + [v.imag for v in leaves if jnp.iscomplexobj(v)]
    return jnp.concatenate([jnp.zeros(0, dtype), *(v.astype(dtype).ravel() for v in parts)])


def _unflatten(flat: Array, like: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(like)
    filled, real, imaginary = [], 0, tree.count(like)
    for leaf in leaves:
        part, real = flat[real : real + leaf.size], real + leaf.size
        if jnp.iscomplexobj(leaf):
            part = lax.complex(part, flat[imaginary : imaginary + leaf.size])
            imaginary += leaf.size
        filled.append(part.reshape(leaf.shape).astype(leaf.dtype))
    return jax.tree.unflatten(structure, filled)
